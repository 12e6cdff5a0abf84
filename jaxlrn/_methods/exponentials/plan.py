"""The order of the stepwise regression: when to add a term, drop one, start again or settle.

A round ends with r poles. The first adds terms to nothing. After a round that beats the record, the
next adds two poles more and drops two. After one that does not, the next starts from nothing.
"""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._loop.status import first_of, is_
from jaxlrn._results.rounding import ACCURACY

_SURPRISE = 1.1  # an objective that rises by this factor with the weights' cap calls for new rounds


class Action(IntEnum):
    ADD = 0
    DROP = 1
    SETTLE = 2  # fit the best poles so far to the tolerance


class Room(NamedTuple):
    r: Array
    most: Array  # poles, on the way
    restarts: Array


class StepwisePlan(NamedTuple):
    """The next stage."""

    action: Array
    size: Array  # how many poles it starts with
    aim: Array  # how many the round is on its way to
    failures: Array  # rounds in a row that gained nothing
    record: Array  # the objective that a round has to beat

    @property
    def single(self) -> Array:
        """Is there room to add or drop only one pole, and not a conjugate pair?"""
        return abs(self.aim - self.size) == 1

    @property
    def settles(self) -> Array:
        return is_(self.action, Action.SETTLE)


def first_plan(room: Room, infinity: Array) -> StepwisePlan:
    return StepwisePlan(
        first_of(otherwise=Action.ADD), jnp.int32(0), room.r, jnp.int32(0), infinity
    )


def next_plan(
    plan: StepwisePlan, room: Room, count: Array, objective: Array, *, enough: Array
) -> StepwisePlan:
    """After a stage that left `count` poles. With `enough`, no further round starts."""
    ended = plan.settles | ((count == room.r) & (plan.aim == room.r))
    gained = objective < (1 - ACCURACY) * plan.record
    again = jnp.where(plan.settles, objective > _SURPRISE * plan.record, gained)
    failures = jnp.where(ended, jnp.where(again, 0, plan.failures + 1), plan.failures)
    record = jnp.where(plan.settles | (ended & again), objective, plan.record)

    count = jnp.where(ended & ~again, 0, count)
    aim = jnp.where(ended & again, room.most, jnp.where(count == plan.aim, room.r, plan.aim))
    over = enough | (failures > room.restarts) | (plan.settles & ~again) | (count == aim)
    action = first_of((over, Action.SETTLE), (count < aim, Action.ADD), otherwise=Action.DROP)
    return StepwisePlan(action, count, aim, failures, record)
