"""The lower bound that a tangent gives, at any point and so at any stop.

A strongly convex objective lies above its tangent plus modulus / 2 * |y - x|**2. The least value
of that within the limits is at a truncation of x - gradient / modulus. A normal n at a point c of
the set adds <n, y - c>, which is nowhere positive in the set.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import TOTAL_ROUNDING, totals
from jaxlrn._methods.convex import lagrangian
from jaxlrn._methods.convex.lagrangian import Multiplier
from jaxlrn._methods.convex.problem import Problem, Tangent
from jaxlrn._results.rounding import COMPUTED, SHARED


class Minorant(NamedTuple):
    """value + |y - x + g|**2 - |g|**2, in units in which the modulus is 2."""

    value: Array  # rounded down
    g: Array
    x: Array


def minorant(
    problem: Problem, tangent: Tangent, scale: Array, noise: Array, multiplier: Multiplier | None
) -> Minorant:
    """`noise` is the error that the objective's values have shown."""
    x, value, gradient = tangent
    shift = -TOTAL_ROUNDING * problem.eps * problem.ridge / 2 * x**2 + 0 * gradient  # keeps NaN
    if multiplier is not None:
        y, (normal, weight) = lagrangian.nearest(problem, x, multiplier)
        # A rounded projection tilts the normal, in the entries that it moves.
        tilt = jnp.where(normal == 0, 0, (weight * abs(x) + abs(normal)) * abs(y))
        shift += normal * (x - y) - COMPUTED * problem.eps * tilt
        gradient += normal
    shift, energy = totals(shift, (scale * x) ** 2)
    error = SHARED * rounding(problem, value, energy) + COMPUTED * noise
    unit = jnp.sqrt(problem.modulus / 2)
    return Minorant(value + shift - error, gradient / (2 * unit), unit * x)


def rounding(problem: Problem, value: Array, energy: Array) -> Array:
    """One eps of the value, and of each term of a residual that it is the square of."""
    return problem.eps * (abs(value) + jnp.sqrt(abs(value)) * jnp.sqrt(energy))


def lower_bound(problem: Problem, minorant: Minorant) -> Array:
    """-inf if nothing follows, as with a modulus of 0."""
    value, g, x = minorant
    layout = problem.layout
    bound = value - sum(layout.map("shortfall", g, layout.blocks(x), problem.limits))
    return jnp.where(jnp.isfinite(bound), bound, -jnp.inf)
