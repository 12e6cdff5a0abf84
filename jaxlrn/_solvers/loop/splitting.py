"""Douglas-Rachford splitting: one plain iteration, with acceleration and step control around it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._batching import branch
from jaxlrn._numerics import PyTree, divide, graft, nan_unless, select
from jaxlrn._search.types import Split
from jaxlrn._solvers.loop import anderson, driver, trees
from jaxlrn._solvers.loop.implicit import implicit_zero
from jaxlrn._solvers.loop.point import Point, Sizes, is_balanced, is_close, sizes_of
from jaxlrn._solvers.loop.settings import Settings
from jaxlrn._solvers.loop.step_size import Rule


class Estimate(NamedTuple):
    """The first prox, perhaps approximated from what earlier iterations remember."""

    x: PyTree
    split: Split
    exact: Array
    broken: Array  # it cannot be computed, now or later
    memory: PyTree


class Splitting(NamedTuple):
    """A problem, as the loop sees it."""

    first: Callable[[PyTree, Array], PyTree]  # (z, step): X, with its derivative
    estimate: Callable[[PyTree, Array, PyTree, Array], Estimate]  # (z, step, memory, be exact?)
    second: Callable[[PyTree, PyTree, Array], PyTree]  # (x, z, step): Y
    memory: PyTree = None
    # A length of Y, for `rtol` to refer to where X is longer. No offset in the data enters it.
    scale: Callable[[PyTree], Array] | None = None
    # Is a point a solution although its subgradients do not measurably cancel?
    is_solution: Callable[[Point, Sizes], Array] | None = None


class Trace(NamedTuple):
    """One entry for each iteration, in arrays of length `max_iter`.

    Past the last iteration, `residual`, t, s and k are -1.
    """

    residual: Array
    t: Array
    s: Array
    k: Array
    full: Array  # the prox was exact, not estimated from a tracked subspace


class State(NamedTuple):
    point: Point
    sizes: Sizes
    memory: PyTree
    history: anderson.History | None
    pace: Any
    factor: Array  # on the step, for the next iteration
    confirm: Array  # the next iteration must be exact
    exact: Array  # this one was
    converged: Array
    failed: Array
    broken: Array
    trace: Trace | None

    @property
    def valid(self) -> Array:
        return ~self.failed & ~self.broken


def iterate(
    splitting: Splitting,
    z0: PyTree,
    step: Array,
    settings: Settings,
    *,
    rule: Rule | None,
    warm: bool = False,
    limit: Array | int | None = None,
) -> tuple[State, Array]:
    """The last state and the iterations taken.

    `warm` says that z0 is the caller's, which a rough first estimate would spoil.
    """
    limit = settings.max_iter if limit is None else limit

    def advance(state: State, count: Array) -> tuple[State, driver.Report]:
        exact = (state.confirm | (count + 1 >= limit)) & ~_is_done(state) & (count < limit)
        z, step, history = _next(state, settings.relaxation, guess=~exact)
        estimate = splitting.estimate(z, step, state.memory, exact)
        point = Point(z, estimate.x, splitting.second(estimate.x, z, step), step)
        scale = None if splitting.scale is None else splitting.scale(point.y)
        sizes = sizes_of(point, scale, settings)
        guessed = jnp.array(False) if history is None else history.leap > 0
        failed = ~settings.valid | (~jnp.isfinite(sizes.residual + sizes.size) & ~guessed)
        close = _has_arrived(splitting, point, sizes) & ~failed & ~estimate.broken
        pace, factor = state.pace, state.factor
        if rule is not None:
            pace, factor = _reviewed(rule, state, point, sizes, history)
        state = State(
            point=point,
            sizes=sizes,
            memory=estimate.memory,
            history=history,
            pace=pace,
            factor=jnp.where(close, 1, factor),
            confirm=close,
            exact=estimate.exact,
            converged=close & estimate.exact,
            failed=failed,
            broken=estimate.broken,
            trace=_recorded(
                state.trace, count, Trace(sizes.residual, *estimate.split, estimate.exact)
            ),
        )
        return state, driver.Report(_is_done(state), divide(sizes.residual, sizes.size, jnp.inf))

    zero, no = jnp.zeros((), step.dtype), jnp.array(False)
    start = State(
        point=Point(z0, z0, z0, step),
        sizes=Sizes(*[zero] * len(Sizes._fields)),
        memory=splitting.memory,
        history=anderson.start(z0, zero) if settings.accelerate else None,
        pace=None if rule is None else rule.start(zero),
        factor=zero + 1,
        confirm=jnp.array(warm),
        exact=no,
        converged=no,
        failed=no,
        broken=no,
        trace=_blank_trace(settings.max_iter, zero) if settings.trace else None,
    )
    return driver.run(advance, start, limit=limit, progress=settings.bar(), like=(z0, step))


def with_derivative(splitting: Splitting, point: Point, valid: Array) -> Point:
    """The point with the derivatives of a fixed point, or NaN."""
    step = point.step

    def evaluate(z: PyTree) -> Point:
        x = splitting.first(z, step)
        return Point(z, x, splitting.second(x, z, step), step)

    z = implicit_zero(lambda z: evaluate(z).mismatch, point.z)
    parts = graft(point[:3], evaluate(z)[:3])
    z, x, y = trees.times(parts, nan_unless(valid, step))
    return Point(z, x, y, step)


def resumable(point: Point, relaxation: Array, step: Array) -> PyTree:
    """The next Z, for a solve that starts with `step`."""
    return trees.add_multiple(point.restepped(step / point.step), relaxation, point.mismatch)


def reflection(x: PyTree, z: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: 2 * a - b, x, z)


def _next(
    state: State, relaxation: Array, *, guess: Array
) -> tuple[PyTree, Array, anderson.History | None]:
    point, history, changed = state.point, state.history, state.factor != 1
    mismatch = point.mismatch
    z = trees.add_multiple(point.z, relaxation, mismatch)
    z = select(changed, point.restepped(state.factor), z)
    if history is not None:
        rejected = _is_rejected(history, state.sizes)
        z, history = anderson.advance(
            history, z, mismatch, state.sizes.residual, rejected, guess & ~changed
        )
        history = anderson.forget(history, changed)
    return z, state.factor * point.step, history


def _is_rejected(history: anderson.History, sizes: Sizes) -> Array:
    return anderson.is_rejected(history, sizes.residual, sizes.size + sizes.pull)


def _reviewed(
    rule: Rule, last: State, point: Point, sizes: Sizes, history: anderson.History | None
) -> tuple[Any, Array]:
    """A guess that is about to be dropped says nothing about the step."""
    reviewed = rule.review(last.pace, last.point, point, sizes)
    if history is None:
        return reviewed
    return select(_is_rejected(history, sizes), (last.pace, jnp.ones_like(point.step)), reviewed)


def _has_arrived(splitting: Splitting, point: Point, sizes: Sizes) -> Array:
    close, balanced, is_solution = is_close(sizes), is_balanced(sizes), splitting.is_solution
    if is_solution is not None:
        balanced |= branch(close & ~balanced, lambda: is_solution(point, sizes), lambda: balanced)
    return close & balanced


def _is_done(state: State) -> Array:
    return state.converged | state.failed | state.broken


def _blank_trace(length: int, zero: Array) -> Trace:
    unset = jnp.int32(-1)
    blank = Trace(residual=zero - 1, t=unset, s=unset, k=unset, full=jnp.array(False))
    return jax.tree.map(lambda value: lax.broadcast(value, (length,)), blank)


def _recorded(trace: Trace | None, index: Array, entry: Trace) -> Trace | None:
    if trace is None:
        return None
    return jax.tree.map(lambda log, value: log.at[index].set(value), trace, entry)
