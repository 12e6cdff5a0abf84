"""A constraint, by the augmented Lagrangian of Hestenes and Powell. None stands for none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import totals
from jaxlrn._methods.convex.problem import Problem, Tangent, join
from jaxlrn._results.rounding import ACCURACY, SHARED

FEASIBLE = ACCURACY / SHARED  # the relative distance up to which a point counts as in the set


class Multiplier(NamedTuple):
    normal: Array  # to the set
    weight: Array  # on the squared distance from it


def nearest(problem: Problem, x: Array, multiplier: Multiplier) -> tuple[Array, Multiplier]:
    """The point of the set to which x is drawn, and the next multiplier: a normal there."""
    y = problem.project(shifted := x + multiplier.normal / multiplier.weight)
    return y, multiplier._replace(normal=multiplier.weight * (shifted - y))


def augmented(problem: Problem, tangent: Tangent, multiplier: Multiplier | None) -> Tangent:
    if multiplier is None:
        return tangent
    y, following = nearest(problem, tangent.x, multiplier)
    penalty = jnp.sum((multiplier.normal + following.normal) * (tangent.x - y)) / 2
    return Tangent(tangent.x, tangent.value + penalty, tangent.gradient + following.normal)


def distance(problem: Problem, x: Array, y: Array, held: Array | float = 0.0) -> Array:
    """From x to a point y of the set, relative to their length without the intercepts.

    If y is 0, which has every rank, the measure is the step that the set `held` back.
    """
    counted = ~problem.layout.spread(problem.layout.intercepts) | (x != y)
    away, size, held = totals((x - y) ** 2, jnp.where(counted, y, 0) ** 2, held**2 + 0 * x)
    return jnp.where(away == 0, 0, jnp.sqrt(away / (jnp.where(size > 0, size, held) + away)))


def settled(problem: Problem, x: Array, feasible: Array) -> Tangent:
    """The tangent at the nearest point of the set. A vector keeps its zeros if it can."""
    zeros = join(kind.zeros(block) for kind, block in problem.layout.leaves(x))
    y = problem.project(x)
    # If a push against them keeps the zeros, as on a simplex, the result is the nearest that does.
    pushed = problem.project(jnp.where(zeros, -x.size * y, x))
    y = jnp.where(jnp.all(~zeros | (pushed == 0)) & feasible, pushed, y)
    return problem.tangent(jnp.where(zeros & feasible, 0, y))
