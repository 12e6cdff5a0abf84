"""A constraint, by the augmented Lagrangian of Hestenes and Powell. None stands for none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._methods.convex.problem import Problem, Tangent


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
