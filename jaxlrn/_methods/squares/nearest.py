"""The matrix of rank at most r in a convex set that has the least weighted squares.

The loss splits at its least weight. The first prox takes least |X|^2 / 2, whose convex envelope on
rank r is the squared norm. The second acts on two copies of X: one pays for the weight above the
least, and the other stays in the set. That is Douglas-Rachford in a product space (Spingarn).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import CAREFUL_RUN, totals
from jaxlrn._gauges.frobenius import Frobenius
from jaxlrn._lift.tracking import Tracker
from jaxlrn._loop import splitting, trees
from jaxlrn._loop.settings import Settings
from jaxlrn._loop.splitting import Point
from jaxlrn._loop.step_size import Balanced
from jaxlrn._methods.squares import low_rank
from jaxlrn._methods.squares.spectrum import distance_to_rank
from jaxlrn._methods.weighted import RTOL_SCALE
from jaxlrn._numerics import divide, epsilon, scaled, squares
from jaxlrn._operators.equations import squared_penalty
from jaxlrn._operators.operator import Operator
from jaxlrn._results.rounding import ACCURACY, COMPUTED, SHARED

ROUGH = 1e-4  # an `rtol` that settles the objective, though not yet x
_RELAXED_ITERATIONS = 100  # at most, for a bound and a start
# The relaxation sees the rank only through the least weight. Under this share of the typical one
# its bound is far off, so it gets fewer iterations in proportion.
_FAINT = 0.1
_SVD_ROUNDING = 2  # eps of the norm, in the distance to rank r
_SUM_ROUNDING = 16  # eps of the terms' magnitudes

Copies = tuple[Array, ...]


class Nearest(NamedTuple):
    """A pytree. The copies come times their `scales`, so that together they are as long as X."""

    target: Array  # near 1
    least: Array
    excess: Array | None  # the weights, less the least; None if they are equal
    project: Callable[[Array], Array] | None  # a pytree too
    unavoidable: Array  # the part of the squared objective that no X changes
    # In place of `excess`, one of at most 1. A gradient step takes it, and no copy (Davis and Yin)
    mild_excess: Array | None = None

    @property
    def weights(self) -> Array:
        return self.least if self._extra is None else self.least + self._extra

    @property
    def scales(self) -> tuple[Any, ...]:
        """Under equal weights the loss's copy has none, and so slows nothing."""
        if self.excess is None or self.project is None:
            return (1.0,)
        half = jnp.where(totals(self.excess, maxima=1)[0] > 0, 0.5, jnp.zeros_like(self.least))
        return jnp.sqrt(half), jnp.sqrt(1 - half)

    def copies(self, x: Array) -> Copies:
        return tuple(scaled(x, scale) for scale in self.scales)

    def merged(self, z: Copies) -> Array:
        parts = [scaled(part, scale) for part, scale in zip(z, self.scales, strict=True)]
        return sum(parts[1:], parts[0])

    def as_splitting(
        self, tracker: Tracker, r: Array, *, convex: Array | bool
    ) -> splitting.Splitting:
        """`convex` may be traced, if no derivative is taken."""
        truncate = None if isinstance(convex, bool) else ~convex
        penalty = low_rank.Penalty(Operator(squared_penalty, convex=convex is not False), tracker)
        plain = low_rank.splitting_of(penalty, Frobenius(), r, self.least, self.target, truncate)

        def estimate(z: Copies, *arguments: Any) -> splitting.Estimate:
            found = plain.estimate(self.merged(z), *arguments)
            return found._replace(x=self.copies(found.x))

        return plain._replace(
            first=lambda z, step: self.copies(plain.first(self.merged(z), step)),
            estimate=estimate,
            second=self._second,
            scale=lambda point: RTOL_SCALE * self.tolerance_scale(point),
        )

    def with_derivative(self, point: Point, r: Array, tracker: Tracker, valid: Array) -> Point:
        """Of a fixed point of the non-convex iteration."""

        def proxes(data: tuple[Nearest, Array]) -> splitting.Splitting:
            return data[0].as_splitting(tracker, data[1], convex=False)

        return splitting.with_derivative(proxes, (self, r), point, valid)

    def resting_at(self, x: Array, gradient: Array, step: Array) -> Point:
        """The point that is fixed if x is a solution on which the set does not press."""
        copies = self.copies(x)
        z = self.copies(x + scaled(self.target, step * self.least))
        if self._extra is not None:
            scale = divide(self._extra, self.weights) * divide(step, self._loss_scale)
            z = (z[0] - scaled(gradient, scale), *z[1:])
        return Point(z, copies, copies, step)

    def errors(self, point: Point) -> Array:
        """Y less the target. Where a weight is heavy, far more accurate than that difference."""
        plain = scaled(point.y[-1], 1 / self.scales[-1]) - self.target
        if self.excess is None:
            return plain
        own = self._loss_errors(2 * point.x[0] - point.z[0], point.step)
        return jnp.where(self._loss_scale > 0, scaled(own, divide(1, self._loss_scale)), plain)

    def objective(self, point: Point) -> Array:
        return jnp.sqrt(self._sums(point)[0] + self.unavoidable)

    def tolerance_scale(self, point: Point) -> Array:
        """How far X can move before the objective changes by about its own size."""
        energy, slope = self._sums(point)
        energy += self.unavoidable
        return divide(energy, jnp.sqrt(slope + self.unavoidable))

    def lower_bound(self, point: Point, r: Array, tracker: Tracker) -> Array:
        """The dual objective, which holds anywhere, less what rounding can add.

        The set lies behind any of its normals, and the excess loss over any of its tangents.
        """
        target, eps = self.target, epsilon(r)
        slope, normal, y, conjugate = *[jnp.zeros_like(target)] * 3, jnp.zeros_like(target.real)
        if self._extra is not None:
            errors = self.errors(point)
            slope, conjugate = scaled(errors, self._extra), self._extra * squares(errors)
        if self.project is not None:
            y, normal = self._normal(point, self.project)
        inverse = divide(1, self.least)
        shifted = target - scaled(slope + normal, inverse)
        tail = distance_to_rank(shifted, r, tracker)
        gains, losses, *energies = totals(
            2 * (jnp.conj(normal) * (target - y)).real,
            inverse * squares(slope + normal) + conjugate,
            *map(squares, (shifted, normal, y, slope, target)),
            run=CAREFUL_RUN,
        )

        of_shifted, of_normal, of_y, of_slope, of_target = map(jnp.sqrt, energies)
        kept = self.least * jnp.maximum(tail - _SVD_ROUNDING * eps * of_shifted, 0) ** 2
        # Rounding moves the set's edge and the data, and the sums' is lost in their difference.
        doubt = 2 * (of_normal * of_y + of_slope * of_target)
        doubt += _SUM_ROUNDING * (kept + abs(gains) + losses + self.unavoidable)
        gain = jnp.where(inverse > 0, jnp.fmax(kept + gains - losses, 0), 0)
        root = jnp.sqrt(jnp.fmax(gain + self.unavoidable - eps * jnp.where(gain > 0, doubt, 0), 0))
        return jnp.maximum(
            root * (1 - 2 * COMPUTED * eps) - eps * jnp.sqrt(self.least) * of_target, 0
        )

    @property
    def rounding(self) -> Array:
        return epsilon(self.least) * trees.lengths(self.target, near_one=True)[0]

    @property
    def relaxed_iterations(self) -> Array:
        return (_RELAXED_ITERATIONS * jnp.minimum(self.least / _FAINT, 1)).astype(jnp.int32)

    @property
    def _extra(self) -> Array | None:
        return self.mild_excess if self.excess is None else self.excess

    @property
    def _loss_scale(self) -> Array:
        return self.scales[0] * jnp.ones_like(self.least)

    def _sums(self, point: Point) -> tuple[Array, ...]:
        """The weighted squares, and the squared length of their gradient."""
        weighted = self.weights * squares(self.errors(point))
        return totals(weighted, self.weights * weighted)

    def _second(self, reflected: Copies, x: Copies, step: Array) -> Copies:
        parts = []
        if self.excess is not None:
            parts.append(
                scaled(self.target, self._loss_scale) + self._loss_errors(reflected[0], step)
            )
        if self.project is not None:
            parts.append(
                scaled(self.project(self._free(reflected[-1], x[-1], step)), self.scales[-1])
            )
        return tuple(parts) or (self._free(reflected[0], x[0], step),)

    def _loss_errors(self, reflected: Array, step: Array) -> Array:
        """The prox of the excess loss, less the target."""
        excess = 0.0 if self.excess is None else self.excess
        away = reflected + scaled(self.target, self._loss_scale * (step * self.least - 1))
        return scaled(away, 1 / (1 + divide(step, self._loss_scale**2) * excess))

    def _free(self, reflected: Array, x: Array, step: Array) -> Array:
        """Where the set's copy would go, were there no set."""
        free = scaled(reflected, 1 / self.scales[-1]) + scaled(self.target, step * self.least)
        if self.mild_excess is None:
            return free
        return free - scaled(x - self.target, step * self.mild_excess)

    def _normal(self, point: Point, project: Callable[[Array], Array]) -> tuple[Array, Array]:
        """A point of the set, and a normal there."""
        scale = self.scales[-1]
        y = scaled(point.y[-1], 1 / scale)
        normal = self._free(2 * point.x[-1] - point.z[-1], point.x[-1], point.step) - y
        # Projected again from far out, or the rounding of Y would count as part of the normal.
        stretch = jnp.maximum(divide(*trees.lengths(y, normal, near_one=True)), 1)
        far = y + scaled(normal, stretch)
        y = project(far)
        return y, scaled(far - y, scale**2 / (stretch * point.step))


def relax(
    problem: Nearest,
    start: Point,
    r: Array,
    tracker: Tracker,
    settings: Settings,
    limit: Array | int,
) -> tuple[splitting.End, Array]:
    """A rough solve of the convex relaxation, and its bound."""
    end = splitting.iterate(
        problem.as_splitting(tracker, r, convex=True),
        start.z,
        start.step,
        replace(settings, rtol=jnp.maximum(settings.rtol, ROUGH)),
        rule=Balanced(knows_units=True),
        limit=jnp.minimum(limit, problem.relaxed_iterations),
    )
    usable = end.valid & (end.iterations > 0)
    return end, jnp.where(usable, problem.lower_bound(end.point, r, tracker), 0)


def rank_tolerance(objective: Array, rounding: Array, stopping: Array) -> Array:
    """How far from rank r an answer may be, given how near the two proxes had to come."""
    roundings = jnp.where(objective <= SHARED * rounding, SHARED, COMPUTED).astype(rounding.dtype)
    return jnp.minimum(RTOL_SCALE * stopping, ACCURACY * objective) + roundings * rounding


def eckart_young(x: Array, r: Array) -> Array:
    """A lower bound on the distance to rank r."""
    eps, (size,) = epsilon(r), trees.lengths(x, near_one=True)
    tail = distance_to_rank(x, r, Tracker(0)) * (1 - 2 * COMPUTED * eps)
    return jnp.maximum(tail - (1 + _SVD_ROUNDING) * eps * size, 0)
