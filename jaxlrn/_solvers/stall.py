"""Shorten a step that is too long for the detail that remains.

Data of low rank plus a small remainder, such as rounding, stall the iteration: X stands
still, and the dual variable creeps by residual / step until the remainder passes the
prox's threshold. A step nearer the remainder's size ends that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_WINDOW = 20
_SLOW = 0.9  # a window that leaves more of the residual than this is slow
_STILL = 0.1  # X stands still if less of the residual than this would move it
_CUT = 0.1
# The least step, over the residual and over the tolerance. A step as short as the
# tolerance would meet it without getting anywhere.
_OVER_RESIDUAL, _OVER_TOLERANCE = 10, 100


class Pace(NamedTuple):
    factor: Array  # on the step
    best: Array  # the least residual so far
    earlier: Array  # the same, a window ago
    moving: Array  # the share of the best residual that moved X


def start(zero: Array) -> Pace:
    return Pace(zero + 1, zero + jnp.inf, zero + jnp.inf, zero + 1)


def update(
    pace: Pace, steps: Array, residual: Array, moving: Array, tolerance: Array, step: Array
) -> Pace:
    best, review = jnp.fmin(pace.best, residual), steps % _WINDOW == 0
    moving = jnp.where(residual < pace.best, moving, pace.moving)
    stalled = review & (best > _SLOW * pace.earlier) & (moving < _STILL)
    least = jnp.maximum(_OVER_RESIDUAL * best, _OVER_TOLERANCE * tolerance)
    factor = jnp.where(stalled & (_CUT * pace.factor * step >= least), _CUT, jnp.ones_like(step))
    return Pace(factor * pace.factor, best, jnp.where(review, best, pace.earlier), moving)
