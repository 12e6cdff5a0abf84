"""L-BFGS with a diagonal preconditioner, and one evaluation in each turn of the loop.

The matrix is in the compact form of Byrd, Nocedal and Schnabel. Where values drown in rounding,
the line search trusts slopes, as Hager and Zhang's does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import totals
from jaxlrn._loop.driver import Report, run
from jaxlrn._loop.progress import Progress
from jaxlrn._loop.status import Status, first_of, is_
from jaxlrn._methods.convex.problem import DOUBT, Tangent
from jaxlrn._numerics import divide, matmul, select
from jaxlrn._results.rounding import COMPUTED

_PAIRS, _STRIDE = 20, 6
_UPHILL = 0.8  # a step may end on a slope of this share of the one that it went down
_SHORTEST, _LONGEST = 0.1, 0.5  # a step that failed is cut to a share between these
_STRETCH = 4  # after a step that met no curvature
# So many steps in a row without a gain end the fit. It has converged only if the gradient is
# small too: then a unit step would gain at most `_SLACK` times the tolerance.
_IDLE, _SLACK, _STALLED = 5, 1e4, 100


class Evaluation(NamedTuple):
    value: Array
    gradient: Array
    curvature: Array  # an estimate of the Hessian's diagonal
    energy: Array  # how large the terms of the value are
    size: Array  # the squared length of the point, against which rtol is measured
    climb: Array  # of the objective, from the last good point
    objective: Tangent  # of the caller's own function, at the caller's x
    refuted: Array  # it is not convex


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array
    eps: Array

    def gain(self, at: Evaluation) -> Array:
        """A gain that counts as none. A constant in the loss cannot raise it above the size's."""
        return self.rtol**2 * jnp.minimum(abs(at.value), at.size) + self.rounding(at) + self.atol

    def rounding(self, at: Evaluation) -> Array:
        """What the rounding of the point can add to the least value."""
        return (COMPUTED * self.eps) ** 2 * (abs(at.value) + at.energy)


class _Line(NamedTuple):
    """What a step has shown of the function along it."""

    rise: Array
    slope: Array  # at its start
    growth: Array  # of the slope
    bend: Array  # the squared change of the gradient, over the curvature
    length: Array  # the squared step, times the curvature


class _Memory(NamedTuple):
    steps: Array
    changes: Array  # of the gradient
    products: Array  # of each step with its change
    inverse: Array  # of the triangle of products of each step with all changes from its own on
    unit: Array  # the factor on the preconditioner
    slot: Array  # for the next pair


class Descent(NamedTuple):
    point: Array
    at: Evaluation
    steepness: Array  # its squared gradient, over the curvature
    step: Array  # to try next
    share: Array  # of the quasi-Newton step that it is
    memory: _Memory
    idle: Array  # steps in a row without a gain
    noise: Array  # the largest error of a value that they have shown
    status: Array


def descend(
    evaluate: Callable[[Array, Tangent], Evaluation],
    point: Array,
    before: Tangent,
    admits: Callable[[Evaluation], Array],
    tolerance: Tolerance,
    *,
    limit: Array,
    progress: Progress | None,
    like: Any,
) -> tuple[Descent, Array]:
    """`evaluate` also gets the objective of the last good point, which at first is `before`.

    The status is NOT_FINITE unless the first evaluation is finite and the caller `admits` it.
    """

    def advance(state: Descent, count: Array) -> tuple[Descent, Report]:
        old, step, first = state.at, state.step, count == 0
        new = evaluate(state.point + step, old.objective)
        change = new.gradient - old.gradient
        bend, steepness = (divide(g**2, new.curvature) for g in (change, new.gradient))
        terms = old.gradient * step, change * step, bend, new.curvature * step**2
        *sums, steepness = totals(*terms, steepness)
        trial = _Line(new.value - old.value, *sums)
        finite = jnp.isfinite(new.value + new.energy + trial.bend)
        accepted = finite & jnp.where(first, admits(new), _descends(trial, new))
        curved = accepted & (trial.growth > 0) & (trial.bend > 0)

        point, at, steepness = select(accepted, (state.point + step, new, steepness), state[:3])
        memory = _remember(state.memory, step, change, trial, curved)
        share = jnp.where(curved | ~(trial.slope < 0), 1, state.share * _resizing(trial, accepted))
        idle = jnp.where(_gains_nothing(trial, at, tolerance) & ~first, state.idle + 1, 0)
        error = jnp.where(accepted, abs(trial.rise - trial.slope - trial.growth / 2), 0)
        status = first_of(
            (first & ~accepted, Status.NOT_FINITE),
            otherwise=_stop(idle, steepness <= _SLACK * tolerance.gain(at)),
        )
        state = Descent(
            point=point,
            at=at._replace(refuted=old.refuted | new.refuted),
            steepness=steepness,
            step=share * _direction(memory, at),
            share=share,
            memory=memory,
            idle=idle,
            noise=jnp.where(idle > 0, jnp.maximum(state.noise, error), 0),
            status=status,
        )
        return state, Report(~is_(status, Status.UNFINISHED), abs(trial.slope / at.value))

    zero, zeros, none = jnp.zeros((), point.dtype), jnp.zeros_like(point), jnp.int32(0)
    pairs, square = (jnp.zeros((_PAIRS, size), point.dtype) for size in (point.size, _PAIRS))
    memory = _Memory(pairs, pairs, square[0], square, zero + 1, none)
    nowhere = Evaluation(zero + jnp.inf, zeros, zeros, zero, zero, zero, before, jnp.array(False))
    start = Descent(point, nowhere, zero, zeros, zero + 1, memory, none, zero, none)
    return run(advance, start, limit=limit, progress=progress, like=like, stride=_STRIDE)


def _descends(trial: _Line, end: Evaluation) -> Array:
    """The approximate Wolfe condition."""
    doubt = DOUBT * (abs(end.value) + end.energy)
    gentle = trial.slope + trial.growth <= -_UPHILL * trial.slope
    return (trial.rise < -doubt) | (trial.rise <= doubt) & gentle


def _resizing(trial: _Line, accepted: Array) -> Array:
    """A failed step is cut to where the secant of its slope is 0."""
    cut = jnp.clip(-trial.slope / trial.growth, _SHORTEST, _LONGEST)
    return jnp.where(accepted, _STRETCH, jnp.where(trial.growth > 0, cut, _SHORTEST))


def _gains_nothing(trial: _Line, at: Evaluation, tolerance: Tolerance) -> Array:
    """Along a direction that the loss ignores, the rounding of the gradient gains without end."""
    phantom = COMPUTED * tolerance.eps * jnp.sqrt(abs(at.value)) * jnp.sqrt(trial.length)
    return abs(trial.slope) <= tolerance.gain(at) + phantom


def _stop(idle: Array, level: Array) -> Array:
    cases = ((idle >= _IDLE) & level, Status.CONVERGED), (idle >= _STALLED, Status.STALLED)
    return first_of(*cases, otherwise=Status.UNFINISHED)


def _remember(memory: _Memory, step: Array, change: Array, trial: _Line, curved: Array) -> _Memory:
    """A step that met no curvature empties its slot."""
    step, change, product = (jnp.where(curved, part, 0) for part in (step, change, trial.growth))
    steps = memory.steps.at[memory.slot].set(step)
    here = jnp.arange(_PAIRS, dtype=jnp.int32) == memory.slot
    inverse = jnp.where(here[:, None] | here[None], 0, memory.inverse)
    column = divide(jnp.where(here, 1, -matmul(inverse, matmul(steps, change))), product)
    return _Memory(
        steps=steps,
        changes=memory.changes.at[memory.slot].set(change),
        products=jnp.where(here, product, memory.products),
        inverse=jnp.where(here[None], column[:, None], inverse),
        unit=jnp.where(curved, trial.growth / trial.bend, memory.unit),
        slot=jnp.where(curved, (memory.slot + 1) % _PAIRS, memory.slot),
    )


def _direction(memory: _Memory, at: Evaluation) -> Array:
    steps, changes, products, inverse, unit, _ = memory
    along = matmul(inverse, matmul(steps, at.gradient))
    rest = divide(unit, at.curvature) * (at.gradient - matmul(along, changes))
    return matmul(matmul(changes, rest) - products * along, inverse, steps) - rest
