"""L-BFGS with a diagonal preconditioner, and one evaluation in each turn of the loop.

The matrix is in the compact form of Byrd, Nocedal and Schnabel. Where values drown in rounding,
the line search trusts slopes, as Hager and Zhang's does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.control import choose, scalar_block
from jaxlrn._backend.sums import totals
from jaxlrn._loop.driver import Report, run
from jaxlrn._loop.progress import Progress
from jaxlrn._loop.status import Status, first_of, is_
from jaxlrn._methods.convex.problem import DOUBT
from jaxlrn._numerics import divide, matmul, select
from jaxlrn._results.rounding import COMPUTED

_PAIRS = 20
_UPHILL = 0.8  # a step may end on a slope of this share of the one that it went down
_SHORTEST, _LONGEST = 0.1, 0.5  # a step that failed is cut to a share between these
_STRETCH = 4  # after a step that met no curvature
# So many steps in a row without a gain end the fit. It has converged only if the gradient is
# small too: then a unit step would gain at most `_SLACK` times the tolerance.
_QUIET, _SLACK = 5, 1e4
# In a narrow valley, gains under the rounding can add up to much. Then this many must not.
_LONG = 100


class Sample(NamedTuple):
    value: Array
    gradient: Array
    curvature: Array  # an estimate of the Hessian's diagonal
    energy: Array  # how large the terms of the value are
    extra: Any


class Tolerance(NamedTuple):
    rtol: Array
    atol: Array
    eps: Array

    def gain(self, value: Array, energy: Array) -> Array:
        """A gain that counts as none. An offset can inflate the value, or the energy."""
        relative = self.rtol**2 * jnp.minimum(abs(value), energy)
        return relative + self.rounding(value, energy) + self.atol

    def rounding(self, value: Array, energy: Array) -> Array:
        """What the rounding of the point can add to the least value."""
        return (COMPUTED * self.eps) ** 2 * (abs(value) + energy)


class _Memory(NamedTuple):
    steps: Array
    changes: Array  # of the gradient
    products: Array  # of each step with its change
    inverse: Array  # of the triangle of products of each step with all changes from its own on


class _Line(NamedTuple):
    step: Array  # the share of the direction to try
    unit: Array  # the factor on the preconditioner
    slot: Array  # in the memory, for the next pair
    quiet: Array  # steps in a row without a gain,
    anchor: Array  # and the value before them
    noise: Array  # the largest error of a value that quiet steps have shown
    status: Array


class State(NamedTuple):
    point: Array
    sample: Sample
    direction: Array
    memory: _Memory
    line: _Line
    warned: Array


def descend(
    evaluate: Callable[[Array, Any], tuple[Sample, Callable[[], Array]]],
    point: Array,
    extra: Any,
    tolerance: Tolerance,
    *,
    limit: Array,
    progress: Progress | None,
    like: Any,
) -> tuple[State, Array]:
    """`evaluate(point, extra of the last good sample)` gives a sample, and a scalar warning.

    The status is NOT_FINITE if the first sample is.
    """

    def advance(state: State, count: Array) -> tuple[State, Report]:
        old, step = state.sample, state.line.step * state.direction
        new, warning = evaluate(state.point + step, old.extra)
        change = new.gradient - old.gradient
        terms = old.gradient * step, change * step, change**2, new.gradient**2, old.gradient**2
        sums = totals(*terms[:2], *(divide(term, new.curvature) for term in terms[2:]))
        line, accepted, curved, gain = scalar_block(
            lambda: _search(state.line, old, new, sums, tolerance, first=count == 0)
        )
        warned = scalar_block(lambda: state.warned | warning())
        point, sample = choose(accepted, (state.point + step, new), (state.point, old))
        pair = (jnp.where(curved, part, 0) for part in (step, change, sums[1]))
        memory = _remember(state.memory, state.line.slot, *pair, trusted=sums[0] <= 0)
        direction = _direction(memory, sample.gradient, divide(line.unit, sample.curvature))
        done = ~is_(line.status, Status.UNFINISHED)
        return State(point, sample, direction, memory, line, warned), Report(done, gain)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, point.dtype)

    size, one, none = point.size, zeros() + 1, jnp.int32(0)
    start = State(
        point,
        Sample(zeros() + jnp.inf, zeros(size), zeros(size), zeros(), extra),
        direction=zeros(size),
        memory=_Memory(
            zeros(_PAIRS, size), zeros(_PAIRS, size), zeros(_PAIRS), zeros(_PAIRS, _PAIRS)
        ),
        line=_Line(one, one, none, none, zeros(), zeros(), first_of(otherwise=Status.UNFINISHED)),
        warned=jnp.array(False),
    )
    return run(advance, start, limit=limit, progress=progress, like=like)


def _search(
    line: _Line,
    old: Sample,
    new: Sample,
    sums: tuple[Array, ...],
    tolerance: Tolerance,
    *,
    first: Array,
) -> tuple[_Line, Array, Array, Array]:
    """The next line search, whether the step is taken and met curvature, and its relative gain."""
    slope, growth, changed, steepness, last_steepness = sums
    rise, doubt = new.value - old.value, DOUBT * (abs(new.value) + new.energy)
    finite = jnp.isfinite(new.value + new.energy + steepness)
    gentle = (rise <= doubt) & (slope + growth <= -_UPHILL * slope)
    accepted = finite & (first | (rise < -doubt) | gentle)
    curved = accepted & (growth > 0) & (changed > 0)
    cut = jnp.where(
        finite & (growth > 0), jnp.clip(-slope / growth, _SHORTEST, _LONGEST), _SHORTEST
    )
    step = jnp.where(accepted, _STRETCH, cut) * line.step
    step = jnp.where(curved | first | ~(slope < 0), 1, step)

    value, energy = select(accepted, (new.value, new.energy), (old.value, old.energy))
    # Long steps show that the curvature, and so the energy, is less than the scale has it.
    energy /= jnp.maximum(line.unit * line.step, 1)
    least, rounding = tolerance.gain(value, energy), tolerance.rounding(value, energy)
    coarse = (_LONG * rounding > tolerance.rtol * abs(value)) & (rounding < abs(value))
    idle = jnp.where(coarse, value >= line.anchor - least, abs(slope) <= least) & ~first
    quiet = jnp.where(idle, line.quiet + 1, 0)
    level = jnp.where(accepted, steepness, last_steepness) <= _SLACK * least
    error = jnp.where(finite & ~first, abs(rise - slope - growth / 2), 0)
    following = _Line(
        step=step,
        unit=jnp.where(curved, growth / changed, line.unit),
        slot=jnp.where(curved, (line.slot + 1) % _PAIRS, line.slot),
        quiet=quiet,
        anchor=jnp.where(idle, line.anchor, value),
        noise=jnp.where(abs(slope) <= least, jnp.maximum(line.noise, error), 0),
        status=first_of(
            (first & ~finite, Status.NOT_FINITE),
            ((quiet >= jnp.where(coarse, _LONG, _QUIET)) & level, Status.CONVERGED),
            (quiet >= _LONG, Status.STALLED),
            otherwise=Status.UNFINISHED,
        ),
    )
    return following, accepted, curved, abs(slope / value)


def _remember(
    memory: _Memory, slot: Array, step: Array, change: Array, product: Array, *, trusted: Array
) -> _Memory:
    """A pair of zeros empties the slot. A memory that led uphill is not `trusted`, and goes."""
    here = jnp.arange(_PAIRS, dtype=slot.dtype) == slot
    steps, changes = (
        lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)
        for rows, row in ((memory.steps, step), (memory.changes, change))
    )
    inverse = jnp.where(here[:, None] | here[None] | ~trusted, 0, memory.inverse)
    column = divide(jnp.where(here, 1, -matmul(inverse, matmul(steps, change))), product)
    inverse = jnp.where(here[None], column[:, None], inverse)
    return _Memory(steps, changes, jnp.where(here, product, memory.products), inverse)


def _direction(memory: _Memory, gradient: Array, preconditioner: Array) -> Array:
    steps, changes, products, inverse = memory
    along = matmul(inverse, matmul(steps, gradient))
    rest = preconditioner * (gradient - matmul(along, changes))
    return matmul(matmul(changes, rest) - products * along, inverse, steps) - rest
