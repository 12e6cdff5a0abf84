"""The nearest matrix of rank at most r in a convex set: its splitting, and a bound on it.

The loss is the sum of w |X - N|^2 / 2, with weights from `least` to 1. The first prox takes
least |X|^2 / 2, whose envelope on rank r is the squared norm. The rest is convex and smooth, and
enters the second as a gradient step (Davis and Yin).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._equations import squared_penalty
from jaxlrn._gauges.frobenius import Frobenius
from jaxlrn._lift.tracking import Tracker
from jaxlrn._numerics import divide, epsilon, hermitian_part, power, scaled, squares
from jaxlrn._operator import Operator
from jaxlrn._solvers.loop import splitting, trees
from jaxlrn._solvers.loop.point import Point
from jaxlrn._solvers.problems import low_rank
from jaxlrn._solvers.results import verdict

_SCALE = 10  # times the objective: what `rtol` refers to, where X is longer
_SVD_ROUNDING = 2  # of the norm, in the distance to rank r


def penalty_of(tracker: Tracker, *, convex: bool) -> low_rank.Penalty:
    return low_rank.Penalty(Operator(squared_penalty, convex=convex), Frobenius(), tracker)


class Nearest(NamedTuple):
    target: Array  # N, near 1
    project: Callable[[Array], Array]
    unavoidable: Array  # the part of the squared objective that no X changes
    weights: Array | None = None
    least: Array | float = 1.0

    def objective(self, x: Array) -> Array:
        errors = squares(x - self.target)
        total = jnp.sum(errors if self.weights is None else self.weights * errors)
        return power(total + self.unavoidable, 0.5)

    def split(self, penalty: low_rank.Penalty, r: Array) -> splitting.Splitting:
        return low_rank.split(
            penalty,
            r,
            self.least * jnp.ones_like(r),
            second=lambda x, z, step: self.project(self._descended(x, z, step)),
            scale=lambda y: _SCALE * self.objective(y),
            like=self.target,
        )

    def normal(self, point: Point) -> Array:
        """A normal to the set at Y."""
        return scaled(self._descended(point.x, point.z, point.step) - point.y, 1 / point.step)

    def lower_bound(self, point: Point, r: Array, tracker: Tracker) -> Array:
        """True from any point: the set lies behind its normal, and the smooth part over its tangent."""
        # Projected again from far out, or the rounding of Y would count as part of the normal.
        normal = self.normal(point)
        stretch = jnp.maximum(divide(trees.length(point.y), trees.length(normal)), 1)
        far = point.y + scaled(normal, stretch)
        y = self.project(far)
        normal = scaled(far - y, 1 / stretch)
        inverse, slope, smooth = divide(1, self.least * jnp.ones_like(r)), self._slope(point.x), 0.0
        if self.weights is not None:
            smooth = jnp.sum((self.weights - self.least) * squares(point.x - self.target))
        shifted = self.target - scaled(slope + normal, inverse)
        tail = distance_to_rank(shifted, r, tracker)
        tail = jnp.maximum(tail - _SVD_ROUNDING * epsilon(r) * trees.length(shifted), 0)
        gains = self.least * tail**2 + 2 * jnp.sum(jnp.conj(normal) * (self.target - y)).real
        losses = inverse * low_rank.energy(slope + normal) + smooth
        # Y's rounding moves the set's edge, and the sums' rounding is lost in their difference.
        doubt = 2 * trees.length(normal) * trees.length(y) + 16 * (abs(gains) + losses)
        gain = jnp.where(inverse > 0, gains - losses - epsilon(r) * doubt, 0)
        bound = power(jnp.maximum(gain, 0) + self.unavoidable, 0.5)
        return jnp.maximum(bound * (1 - 8 * epsilon(r)) - self.rounding, 0)

    @property
    def rounding(self) -> Array:
        return epsilon(self.target) * self.objective(jnp.zeros_like(self.target))

    def _slope(self, x: Array) -> Array:
        if self.weights is None:
            return jnp.zeros_like(x)
        return scaled(x - self.target, self.weights - self.least)

    def _descended(self, x: Array, z: Array, step: Array) -> Array:
        descent = scaled(self.target, self.least * jnp.ones_like(step)) - self._slope(x)
        return splitting.reflection(x, z) + scaled(descent, step)


def distance_to_rank(x: Array, r: Array, tracker: Tracker) -> Array:
    """To the matrices of rank r that have the tracker's symmetry. A fractional r counts in part."""
    part = hermitian_part(x) if tracker.hermitian else x
    sigma = low_rank.singular_values(part, hermitian=tracker.hermitian, psd=tracker.psd)
    beyond = jnp.clip(jnp.arange(1, sigma.size + 1, dtype=r.dtype) - r, 0, 1)
    beyond = jnp.where(sigma < 0, 1, beyond)
    return power(jnp.sum(beyond * sigma**2) + low_rank.energy(x - part), 0.5)


def rank_tolerance(objective: Array, rounding: Array, stopping: Array) -> Array:
    """How far from rank r an answer may be, given how near the two proxes had to come."""
    computed = jnp.where(objective <= verdict.EXACT * rounding, verdict.EXACT, verdict.COMPUTED)
    allowed = jnp.minimum(10 * stopping, verdict.ACCURACY * objective)
    return allowed + computed.astype(rounding.dtype) * rounding
