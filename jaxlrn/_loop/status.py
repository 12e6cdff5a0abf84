"""Why a solve ended."""

from enum import IntEnum

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(IntEnum):
    """Results store these numbers, so they never change."""

    UNFINISHED = 0  # still running, or out of iterations
    CONVERGED = 1
    NOT_FINITE = 2  # NaN or infinity came up, as it does from a bad traced argument
    INFEASIBLE = 3  # nothing of rank r was found that meets the constraint
    RANK_OVER_MAX_RANK = 4  # the result broke the caller's promise
    R_OVER_MAX_RANK = 5  # a traced r was too large
    STALLED = 6  # no step gains anything, though the gradient is not small
    BAD_START = 7  # the loss or its gradient is not finite at x0
    OUTSIDE_DOMAIN = 8  # no point of rank r was found at which the loss is finite
    ILL_CONDITIONED = 9  # a Newton step promises a gain that the precision cannot reach
    NO_BETTER = 10  # under a constraint, the fit ended above its feasible start


class Obstacle(IntEnum):
    """What keeps the bound of `minimize` from its objective. These numbers never change either."""

    NO_MODULUS = 0  # there is no ridge, and no promise of strong convexity
    NOT_CONVEX = 1
    RELAXATION = 2  # its optimum is the bound
    ITERATIONS = 3
    CONDITION = 4  # the relaxation's iterates stopped raising the bound
    DROPPED = 5  # the search gave up a node
    NONE = 6
    ROUNDING = 7


def first_of(*cases: tuple[Array, IntEnum | Array], otherwise: IntEnum | Array) -> Array:
    """The status of the first case whose condition holds."""

    def code(status: IntEnum | Array) -> Array:
        return jnp.asarray(np.int32(status) if isinstance(status, IntEnum) else status)

    status = code(otherwise)
    for condition, reason in reversed(cases):
        status = jnp.where(condition, code(reason), status)
    return status


def is_(status: Array, reason: IntEnum) -> Array:
    return status == int(reason)
