"""The lower bound that a tangent gives, at any point and so at any stop.

A strongly convex objective lies above its tangent plus modulus / 2 * |y - x|**2. The least value
of that within the limits is at a truncation of x - gradient / modulus. A normal n at a point c of
the set adds <n, y - c>, which is nowhere positive in the set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import totals
from jaxlrn._methods.convex import lagrangian
from jaxlrn._methods.convex.lagrangian import Multiplier
from jaxlrn._methods.convex.problem import Problem, Tangent
from jaxlrn._methods.convex.pursuit import LocalFit
from jaxlrn._numerics import divide, select
from jaxlrn._results.rounding import ACCURACY, COMPUTED, SHARED

GAIN_ACCURACY = 1e-2  # a certificate also holds to this share of what the limited leaves gain
_PROVEN = 0.95  # of what the judge allows, whom no rounding may then leave in doubt
_REACH = 10  # of the proof in the intercepts without a ridge, over the fit's own lengths


class Minorant(NamedTuple):
    """value + |y - x + g|**2 - |g|**2, in units in which the modulus is 2."""

    value: Array  # rounded down
    g: Array
    x: Array

    def least(self, problem: Problem) -> Array:
        """Within the limits. It is -inf if nothing follows."""
        rows = zip(problem.layout.leaves(self.g, self.x), problem.limits, strict=True)
        bound = self.value - sum(kind.shortfall(g, x, limit) for (kind, g, x), limit in rows)
        return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)


class Incumbent(NamedTuple):
    """The fit that a proof starts from, and by which it measures."""

    fit: LocalFit
    baseline: Array  # the objective with the limited leaves at 0, or inf

    @property
    def allowance(self) -> Array:
        """About what rounding takes from a bound."""
        return (SHARED + 2 * COMPUTED) * self.fit.rounding

    def rounded_as(self, problem: Problem, x: Array, objective: Array) -> "Incumbent":
        """With the rounding of a better answer."""
        rounding = problem.rounding(objective, jnp.sum((self.fit.metric.raw * x) ** 2))
        return self._replace(fit=self.fit._replace(rounding=jnp.maximum(rounding, self.fit.noise)))

    def gain(self, objective: Array) -> Array:
        return jnp.fmax(self.baseline - objective, 0)

    def is_proven(self, objective: Array, bound: Array) -> Array:
        in_gain = GAIN_ACCURACY * self.gain(objective) + 2 * self.allowance
        allowed = jnp.minimum(ACCURACY * abs(objective), in_gain)
        return jnp.isfinite(objective) & (abs(objective - bound) <= _PROVEN * allowed)

    def minorant(
        self, problem: Problem, tangent: Tangent, multiplier: Multiplier | None
    ) -> Minorant:
        normal, shift = jnp.zeros_like(tangent.x), jnp.zeros_like(tangent.x)
        if multiplier is not None:
            y, (normal, weight) = lagrangian.nearest(problem, tangent.x, multiplier)
            # A rounded projection tilts the normal, in the entries that it moves.
            tilt = jnp.where(normal == 0, 0, (weight * abs(tangent.x) + abs(normal)) * abs(y))
            shift = normal * (tangent.x - y) - COMPUTED * problem.eps * tilt
        shift, energy = totals(shift, (self.fit.metric.raw * tangent.x) ** 2)
        rounding = problem.rounding(tangent.value, energy)
        error = SHARED * rounding + COMPUTED * jnp.maximum(rounding, self.fit.noise)
        if any(problem.layout.intercepts):
            tangent = self._levelled(problem, tangent, normal)
            tangent = self._within_reach(problem, tangent)
        else:
            tangent = tangent._replace(gradient=tangent.gradient + normal)
        x, value, gradient = tangent
        unit = jnp.sqrt(problem.modulus / 2)
        return Minorant(value + shift - error, divide(gradient, 2 * unit), unit * x)

    def _levelled(self, problem: Problem, near: Tangent, normal: Array) -> Tangent:
        """A mixture of tangents is a minorant. Two across the best intercepts cancel out there."""
        units = jnp.where(
            problem.layout.spread(problem.layout.intercepts), 1 / self.fit.metric.scale, 0
        )
        slope = units * (near.gradient + normal)
        far = problem.tangent(near.x - 2 * units * slope)
        far = select(jnp.isfinite(far.value + jnp.sum(far.gradient)), far, near)
        step, change = far.x - near.x, far.gradient - near.gradient
        along, bend, growth, pull = totals(
            slope * units * change, (units * change) ** 2, change * step, normal * step
        )
        share = jnp.clip(divide(-along, bend), 0, 1)
        value = near.value + share * (far.value - near.value + pull - (1 - share) * growth)
        return Tangent(near.x + share * step, value, near.gradient + normal + share * change)

    def _within_reach(self, problem: Problem, tangent: Tangent) -> Tangent:
        """Without a modulus, a slope bounds nothing at infinity. So it counts up to a radius."""
        (x, value, gradient), metric, centre = tangent, self.fit.metric, self.fit.tangent
        bare = problem.modulus == 0
        slope = jnp.where(bare, gradient, 0)
        gradient += metric.pulled(slope) - slope
        slope = jnp.where(bare, gradient, 0)
        lengths = totals(metric.sizes(centre.x), metric.steepness(centre.gradient))
        radius = _REACH * sum(map(jnp.sqrt, lengths))
        shift, steepness = totals(slope * metric.centred(centre.x - x), (slope / metric.scale) ** 2)
        return Tangent(x, value + shift - radius * jnp.sqrt(steepness), gradient - slope)
