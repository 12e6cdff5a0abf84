"""The matrix of rank at most r in a convex set that has the least weighted squares, as a splitting.

The loss splits at its least weight. The first prox takes least |X|^2 / 2, whose convex envelope on
rank r is the squared norm. The second acts on two copies of X: one pays for the weight above the
least, and the other stays in the set. That is Douglas-Rachford in a product space (Spingarn).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxlrn._backend.sums import totals
from jaxlrn._gauges.frobenius import Frobenius
from jaxlrn._lift.tracking import Tracker
from jaxlrn._loop import splitting
from jaxlrn._loop.splitting import ProxPoint
from jaxlrn._methods.hankel import nearest_hankel
from jaxlrn._methods.squares import low_rank
from jaxlrn._methods.weighted import RTOL_SCALE
from jaxlrn._numerics import divide, epsilon, scaled, squares
from jaxlrn._operators.equations import squared_penalty
from jaxlrn._operators.operator import Operator
from jaxlrn._results.rounding import ACCURACY, COMPUTED, SHARED


class Copies(NamedTuple):
    """A point of the product space. A copy that the problem does not need is None."""

    of_loss: Any
    of_set: Any


class Nearest(NamedTuple):
    """A pytree."""

    target: Array  # near 1
    least: Array
    excess: Array | None  # the weights, less the least; None if they are equal
    project: Callable[[Array], Array] | None  # a pytree too
    unavoidable: Array  # the part of the squared objective that no X changes
    # In place of `excess`, one of at most 1. A gradient step takes it, and no copy (Davis and Yin).
    mild_excess: Array | None = None

    @property
    def any_excess(self) -> Array | None:
        return self.mild_excess if self.excess is None else self.excess

    @property
    def weights(self) -> Array:
        return self.least if self.any_excess is None else self.least + self.any_excess

    @property
    def rounding(self) -> Array:
        return epsilon(self.least) * jnp.sqrt(totals(squares(self.target))[0])

    # The product space.

    @property
    def scales(self) -> Copies:
        """The copies come times these, so that together they are as long as X."""
        one = jnp.ones_like(self.least)
        if self.excess is None:
            return Copies(None, one)
        if self.project is None:
            return Copies(one, None)
        # Under equal weights the loss's copy has no share, and so slows nothing.
        share = jnp.where(jnp.any(self.excess > 0), one / 2, 0)
        return Copies(jnp.sqrt(share), jnp.sqrt(1 - share))

    def copies(self, x: Array) -> Copies:
        return jax.tree.map(lambda scale: scaled(x, scale), self.scales)

    def mean(self, z: Copies) -> Array:
        return jax.tree.reduce(jnp.add, jax.tree.map(scaled, z, self.scales))

    def resting_at(self, x: Array, gradient: Array, step: Array) -> ProxPoint:
        """The point that is fixed if x is a solution on which the set does not press."""
        z = self.copies(x + scaled(self.target, step * self.least))
        if self.any_excess is not None:
            pull = scaled(gradient, step * divide(self.any_excess, self.weights))
            if self.excess is None:
                z = z._replace(of_set=z.of_set - pull)
            else:
                z = z._replace(of_loss=z.of_loss - scaled(pull, divide(1, self.scales.of_loss)))
        return ProxPoint(z, self.copies(x), self.copies(x), step)

    # The two proxes.

    def as_splitting(self, tracker: Tracker, r: Array, convex: Array | bool) -> splitting.Splitting:
        """`convex` may be traced, if no derivative is taken."""
        truncate = None if isinstance(convex, bool) else ~convex
        penalty = low_rank.Penalty(Operator(squared_penalty, convex=convex is not False), tracker)
        plain = low_rank.splitting_of(penalty, Frobenius(), r, self.least, self.target, truncate)

        def estimate(z: Copies, *arguments: Any) -> splitting.Estimate:
            found = plain.estimate(self.mean(z), *arguments)
            return found._replace(x=self.copies(found.x))

        return plain._replace(
            first=lambda z, step: self.copies(plain.first(self.mean(z), step)),
            estimate=estimate,
            second=self._second_prox,
            scale=self._tolerance_scale,
        )

    def with_derivative(
        self, point: ProxPoint, r: Array, tracker: Tracker, valid: Array
    ) -> ProxPoint:
        """Of a fixed point of the non-convex iteration."""

        def proxes(data: tuple[Nearest, Array]) -> splitting.Splitting:
            return data[0].as_splitting(tracker, data[1], convex=False)

        return splitting.with_derivative(proxes, (self, r), point, valid)

    def _second_prox(self, reflected: Copies, x: Copies, step: Array) -> Copies:
        scales, of_loss, of_set = self.scales, None, None
        if scales.of_loss is not None:
            errors = self._excess_prox(reflected.of_loss, step)
            of_loss = scaled(self.target, scales.of_loss) + errors
        if scales.of_set is not None:
            free = self.unprojected(reflected.of_set, x.of_set, step)
            of_set = scaled(free if self.project is None else self.project(free), scales.of_set)
        return Copies(of_loss, of_set)

    def _excess_prox(self, reflected: Array, step: Array) -> Array:
        """The loss's copy, less the target."""
        scale, excess = self.scales.of_loss, cast(Array, self.excess)
        away = reflected + scaled(self.target, scale * (step * self.least - 1))
        return scaled(away, 1 / (1 + divide(step, scale**2) * excess))

    def unprojected(self, reflected: Array, x: Array, step: Array) -> Array:
        """Where the set's copy would go, were there no set."""
        free = scaled(reflected, 1 / self.scales.of_set) + scaled(self.target, step * self.least)
        if self.mild_excess is None:
            return free
        return free - scaled(x - self.target, step * self.mild_excess)

    # What a point says of the answer.

    def in_set(self, point: ProxPoint) -> Array:
        return scaled(point.y.of_set, 1 / self.scales.of_set)

    def errors(self, point: ProxPoint) -> Array:
        """Y less the target. Where a weight is heavy, far more accurate than that difference."""
        if self.excess is None:
            return self.in_set(point) - self.target
        scale, reflected = self.scales.of_loss, 2 * point.x.of_loss - point.z.of_loss
        own = scaled(self._excess_prox(reflected, point.step), divide(1, scale))
        if self.project is None:
            return own
        return jnp.where(scale > 0, own, self.in_set(point) - self.target)

    def objective(self, point: ProxPoint) -> Array:
        return jnp.sqrt(totals(self.weights * squares(self.errors(point)))[0] + self.unavoidable)

    def _tolerance_scale(self, point: ProxPoint) -> Array:
        """From how far X can move before the objective changes by about its own size."""
        weighted = self.weights * squares(self.errors(point))
        energy, slope = totals(weighted, self.weights * weighted)
        return RTOL_SCALE * divide(energy + self.unavoidable, jnp.sqrt(slope + self.unavoidable))

    def rank_tolerance(self, objective: Array, tolerance: Array) -> Array:
        """How far from rank r an answer may be, given how near the two proxes had to come."""
        rounding = self.rounding
        rounding = jnp.where(objective <= SHARED * rounding, SHARED * rounding, COMPUTED * rounding)
        return jnp.minimum(RTOL_SCALE * tolerance, ACCURACY * objective) + rounding


def among_hankel(h: Array) -> Nearest:
    target = nearest_hankel(h)
    (unavoidable,) = totals(squares(h - target))
    return Nearest(target, jnp.ones_like(unavoidable), None, Partial(nearest_hankel), unavoidable)
