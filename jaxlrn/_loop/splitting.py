"""Douglas-Rachford splitting (Lions and Mercier), with acceleration and step control around it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.control import branch
from jaxlrn._loop import anderson, driver, stopping, trees
from jaxlrn._loop.implicit import implicit_zero
from jaxlrn._loop.settings import Settings
from jaxlrn._loop.status import Status, first_of, is_
from jaxlrn._loop.step_size import Iteration, Rule
from jaxlrn._loop.stopping import Lengths
from jaxlrn._numerics import PyTree, divide, graft_lazily, nan_unless, select
from jaxlrn._search.types import Split


class Point(NamedTuple):
    """X is the first prox at Z, and Y the second at 2X - Z."""

    z: PyTree
    x: PyTree
    y: PyTree
    step: Array

    @property
    def dual(self) -> PyTree:
        return trees.times(trees.subtract(self.z, self.x), 1 / self.step)

    def restepped(self, factor: Array) -> PyTree:
        """The Z that has the same X and dual, for a step `factor` times as long."""
        return trees.add_multiple(self.z, factor - 1, trees.subtract(self.z, self.x))

    def following(self, relaxation: Array, factor: Array) -> PyTree:
        """The plain iteration's next Z, for a step `factor` times as long."""
        mismatch = trees.subtract(self.y, self.x)
        return trees.add_multiple(self.restepped(factor), relaxation, mismatch)


class Estimate(NamedTuple):
    """The first prox, perhaps approximated from what earlier iterations remember."""

    x: PyTree
    split: Split
    exact: Array
    broken: Array  # it cannot be computed, now or later, within the caller's `max_rank`
    memory: PyTree


class Splitting(NamedTuple):
    """A problem, as the loop sees it."""

    first: Callable[[PyTree, Array], PyTree]  # (z, step): X, with its derivative
    estimate: Callable[[PyTree, Array, PyTree, Array], Estimate]  # (z, step, memory, be exact?)
    second: Callable[[PyTree, PyTree, Array], PyTree]  # (2X - Z, X, step): Y
    memory: PyTree = None
    # A length for `rtol` to refer to where X is longer. No offset in the data enters it.
    scale: Callable[[Point], Array] | None = None
    # Given the tolerance: is a point a solution, though its subgradients do not visibly cancel?
    is_solution: Callable[[Point, Lengths, Array], Array] | None = None
    near_one: bool = True  # so that no square overflows


class Trace(NamedTuple):
    """One entry for each iteration, in arrays of length `max_iter`.

    Past the last iteration, `residual`, t, s and k are -1.
    """

    residual: Array
    t: Array
    s: Array
    k: Array
    full: Array  # the prox was exact, not estimated from a tracked subspace


class End(NamedTuple):
    point: Point
    lengths: Lengths
    tolerance: Array
    status: Array
    iterations: Array
    exact: Array  # the last prox was
    memory: PyTree
    trace: Trace | None

    @property
    def valid(self) -> Array:
        return is_(self.status, Status.UNFINISHED) | is_(self.status, Status.CONVERGED)


class _State(NamedTuple):
    z: PyTree
    x: PyTree
    image: PyTree  # where the plain iteration goes from the last accepted point
    step: Array
    factor: Array  # on the step, for `image`
    lengths: Lengths
    tolerance: Array
    residual: Array  # the last accepted one
    status: Array
    exact: Array
    confirm: Array  # the next iteration must be exact
    accepted: Array
    memory: PyTree
    history: anderson.History | None
    record: Any  # the step rule's
    trace: Trace | None


def iterate(
    splitting: Splitting,
    z0: PyTree,
    step: Array,
    settings: Settings,
    *,
    rule: Rule | None,
    warm: Array | bool = False,
    limit: Array | int | None = None,
) -> End:
    """`warm` says that z0 may be a solution, which a rough first estimate would spoil."""
    limit = settings.max_iter if limit is None else limit

    def advance(last: _State, count: Array) -> tuple[_State, driver.Report]:
        def plan() -> tuple[Array, Array]:
            running = is_(last.status, Status.UNFINISHED) & (count < limit)
            return (last.confirm | (count + 1 >= limit)) & running, last.factor * last.step

        z, (exact, step) = last.image, plan()
        if last.history is not None:
            z = anderson.extrapolate(last.history, z, allowed=~exact)
        first = splitting.estimate(z, step, last.memory, exact)
        state, point, done = _reviewed(splitting, last, z, first, step, settings, rule)
        state = _moved_on(last, state, point, settings.relaxation)
        if last.trace is not None:
            entry = Trace(state.lengths.residual, *first.split, first.exact)
            state = state._replace(trace=jax.tree.map(_setter(count), last.trace, entry))
        relative = divide(state.lengths.residual, state.lengths.size, jnp.inf)
        return state, driver.Report(done, relative)

    zero, unset = jnp.zeros((), step.dtype), jnp.int32(-1)
    blank = Trace(residual=zero - 1, t=unset, s=unset, k=unset, full=jnp.array(False))
    start = _State(
        z=z0,
        x=z0,
        image=z0,
        step=step,
        factor=zero + 1,
        lengths=Lengths._make([zero] * len(Lengths._fields)),
        tolerance=zero,
        residual=zero,
        status=first_of(otherwise=Status.UNFINISHED),
        exact=jnp.array(False),
        confirm=jnp.asarray(warm),
        accepted=jnp.array(False),
        memory=splitting.memory,
        history=anderson.start(z0, zero) if settings.accelerate else None,
        record=None if rule is None else rule.start(zero),
        trace=jax.tree.map(lambda v: lax.broadcast(v, (settings.max_iter,)), blank)
        if settings.trace
        else None,
    )
    end, count = driver.run(advance, start, limit=limit, progress=settings.bar(), like=(z0, step))
    point = lax.stop_gradient(_evaluated(splitting, end.z, end.x, end.step))
    return End(
        point, end.lengths, end.tolerance, end.status, count, end.exact, end.memory, end.trace
    )


def with_derivative(
    splitting_of: Callable[[PyTree], Splitting], data: PyTree, point: Point, valid: Array
) -> Point:
    """The point with the derivatives of a fixed point in the data, or NaN if it is not valid."""

    def moving(data: PyTree, z: PyTree, step: Array) -> PyTree:
        splitting = splitting_of(data)

        def at(z: PyTree) -> Point:
            return _evaluated(splitting, z, splitting.first(z, step), step)

        def mismatch(z: PyTree) -> PyTree:
            point = at(z)
            return trees.subtract(point.y, point.x)

        return at(implicit_zero(mismatch, z))[:3]

    point = lax.stop_gradient(point)
    parts = graft_lazily(point[:3], moving, data, point.z, point.step)
    z, x, y = trees.times(parts, nan_unless(valid, point.step))
    return Point(z, x, y, point.step)


def _evaluated(splitting: Splitting, z: PyTree, x: PyTree, step: Array) -> Point:
    return Point(z, x, splitting.second(jax.tree.map(lambda a, b: 2 * a - b, x, z), x, step), step)


def _reviewed(
    splitting: Splitting,
    last: _State,
    z: PyTree,
    first: Estimate,
    step: Array,
    settings: Settings,
    rule: Rule | None,
) -> tuple[_State, Point, Array]:
    """The new state but for its `image` and `history`, the new point, and: is the solve over?"""
    point, minus = _evaluated(splitting, z, first.x, step), trees.subtract
    shrinkage = minus(z, point.x)
    moves = minus(point.x, last.x), minus(shrinkage, minus(last.z, last.x)), minus(z, last.image)
    parts = minus(point.y, point.x), point.x, shrinkage, *moves
    lengths = Lengths(*trees.lengths(*parts, near_one=splitting.near_one))
    scale = lengths.size if splitting.scale is None else splitting.scale(point)

    tolerance = stopping.tolerance(lengths.size, scale, settings.rtol, settings.atol)
    close = stopping.is_close(lengths, tolerance)
    tolerance, close, balanced = tolerance, close, stopping.is_balanced(lengths, tolerance)
    if (is_solution := splitting.is_solution) is not None:
        doubt = close & ~balanced
        balanced |= branch(doubt, lambda: is_solution(point, lengths, tolerance), lambda: balanced)

    finite = settings.valid & jnp.isfinite(lengths.residual + lengths.size)
    arrived = close & balanced & finite & ~first.broken
    reach, distance = lengths.size + lengths.shrinkage, lengths.extrapolation
    poor = anderson.is_poor(distance, before=last.residual, after=lengths.residual, reach=reach)
    accepted = arrived | ~poor
    status = first_of(
        (accepted & ~finite, Status.NOT_FINITE),
        (first.broken, Status.RANK_OVER_MAX_RANK),
        (arrived & first.exact, Status.CONVERGED),
        otherwise=Status.UNFINISHED,
    )
    residual = jnp.where(accepted, lengths.residual, last.residual)
    counts = accepted & ~arrived & last.accepted & (last.factor == 1)
    status, done, arrived, accepted, counts, residual = (
        status,
        ~is_(status, Status.UNFINISHED),
        arrived,
        accepted,
        counts,
        residual,
    )
    record, factor = None, last.factor
    if rule is not None:
        record, factor = rule.review(last.record, Iteration(lengths, tolerance, step, counts))
    state = last._replace(
        z=z,
        x=point.x,
        step=step,
        factor=factor,
        lengths=lengths,
        tolerance=tolerance,
        residual=residual,
        status=status,
        exact=first.exact,
        confirm=arrived,
        accepted=accepted,
        memory=first.memory,
        record=record,
    )
    return state, point, done


def _moved_on(last: _State, state: _State, point: Point, relaxation: Array) -> _State:
    """Learn from the move; or, after a poor guess, go on from where it began."""
    lengths, accepted, history = state.lengths, state.accepted, last.history
    image = point.following(jnp.where(state.factor == 1, relaxation, 0), state.factor)

    def outcome() -> anderson.Outcome:
        longest = lengths.extrapolation + relaxation * lengths.residual
        return anderson.Outcome(longest, lengths.extrapolation > 0, accepted, state.factor != 1)

    if history is None:
        return state._replace(image=image)
    moves = trees.subtract(image, last.image), trees.subtract(point.y, point.x)
    history = anderson.record(history, *moves, outcome)
    image = select(accepted & anderson.is_written(history), image, last.image)
    return state._replace(image=image, history=history)


def _setter(index: Array) -> Callable[[Array, Array], Array]:
    return lambda log, value: lax.dynamic_update_index_in_dim(log, value, index, 0)
