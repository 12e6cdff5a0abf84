"""Douglas-Rachford splitting (Lions and Mercier).

    X = prox_f(Z),    Y = prox_g(2X - Z),    Z <- Z + relaxation * (Y - X)

An iteration evaluates a point, tests it (`stopping`), reviews the step (`step_size`), and moves on,
perhaps to an extrapolated Z (`anderson`).
"""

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
from jaxlrn._loop.step_size import Iteration, StepRule
from jaxlrn._loop.stopping import Lengths
from jaxlrn._numerics import PyTree, divide, graft_lazily, nan_unless, select
from jaxlrn._search.types import Split


class ProxPoint(NamedTuple):
    """X is the first prox at Z, and Y the second at 2X - Z."""

    z: PyTree
    x: PyTree
    y: PyTree
    step: Array

    @property
    def dual(self) -> PyTree:
        return trees.times(trees.subtract(self.z, self.x), 1 / self.step)

    def following(self, relaxation: Array, factor: Array) -> PyTree:
        """The plain iteration's next Z, for a step `factor` times as long."""
        same_dual = trees.add_multiple(self.z, factor - 1, trees.subtract(self.z, self.x))
        return trees.add_multiple(same_dual, relaxation, trees.subtract(self.y, self.x))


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
    scale: Callable[[ProxPoint], Array] | None = None
    needs_balance: bool = True  # if not, a point is a solution once X and Y agree
    # Given the tolerance: is a point a solution, though its subgradients do not visibly cancel?
    is_solution: Callable[[ProxPoint, Lengths, Array], Array] | None = None
    near_one: bool = True  # so that no square overflows

    def point(self, z: PyTree, x: PyTree, step: Array) -> ProxPoint:
        reflected = jax.tree.map(lambda x, z: 2 * x - z, x, z)
        return ProxPoint(z, x, self.second(reflected, x, step), step)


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
    point: ProxPoint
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


class _Test(NamedTuple):
    lengths: Lengths
    tolerance: Array
    arrived: Array  # the point is a solution, if its first prox was exact


class _SplittingState(NamedTuple):
    """What the last iteration left."""

    z: PyTree
    first: Estimate
    step: Array
    test: _Test
    status: Array
    accepted: Array  # Z was no poor guess
    image: PyTree  # where the plain iteration goes from the last accepted point,
    factor: Array  # under a step that is this many times as long
    record: Any  # the step rule's
    history: anderson.History | None
    trace: Trace | None


def iterate(
    splitting: Splitting,
    z0: PyTree,
    step: Array,
    settings: Settings,
    *,
    rule: StepRule,
    warm: Array | bool = False,
    limit: Array | int | None = None,
) -> End:
    """`warm` says that z0 may be a solution, which a rough first estimate would spoil."""
    limit = settings.max_iter if limit is None else limit

    def advance(last: _SplittingState, count: Array) -> tuple[_SplittingState, driver.Report]:
        # Only an exact prox may end the solve. A row of a `vmap` that has ended asks for none.
        running = is_(last.status, Status.UNFINISHED) & (count < limit)
        exact = running & (last.test.arrived | (count + 1 == limit))
        z, step, history = last.image, last.factor * last.step, last.history
        if history is not None:
            z = anderson.extrapolate(history, z, allowed=~exact)
        first = splitting.estimate(z, step, last.first.memory, exact)
        point = splitting.point(z, first.x, step)

        lengths = _lengths(point, last, near_one=splitting.near_one)
        test = _tested(splitting, point, lengths, settings)
        accepted = test.arrived | (True if history is None else anderson.accepts(history, lengths))
        status = first_of(
            (accepted & ~_is_finite(lengths, settings), Status.NOT_FINITE),
            (first.broken, Status.RANK_OVER_MAX_RANK),
            (test.arrived & first.exact, Status.CONVERGED),
            otherwise=Status.UNFINISHED,
        )

        regular = accepted & last.accepted & (last.factor == 1) & ~test.arrived
        record, factor = rule.review(last.record, Iteration(lengths, test.tolerance, step, regular))
        image = point.following(jnp.where(factor == 1, settings.relaxation, 0), factor)
        if history is not None:
            moves = trees.subtract(image, last.image), trees.subtract(point.y, point.x)
            outcome = anderson.StepOutcome(
                lengths, settings.relaxation, accepted, restart=factor != 1
            )
            history = anderson.record(history, *moves, outcome)
            image = select(accepted, image, last.image)

        trace = _logged(last.trace, count, Trace(lengths.residual, *first.split, first.exact))
        relative = divide(lengths.residual, lengths.size, jnp.inf)
        state = z, first, step, test, status, accepted, image, factor, record, history, trace
        return _SplittingState(*state), driver.Report(~is_(status, Status.UNFINISHED), relative)

    start = _start(z0, step, splitting.memory, settings, rule, warm)
    end, count = driver.run(advance, start, limit=limit, progress=settings.bar(), like=(z0, step))
    first, (lengths, tolerance, _) = end.first, end.test
    point = lax.stop_gradient(splitting.point(end.z, first.x, end.step))
    return End(point, lengths, tolerance, end.status, count, first.exact, first.memory, end.trace)


def with_derivative(
    splitting_of: Callable[[PyTree], Splitting], data: PyTree, point: ProxPoint, valid: Array
) -> ProxPoint:
    """The point with the derivatives of a fixed point in the data, or NaN if it is not valid."""

    def moving(data: PyTree, z: PyTree, step: Array) -> PyTree:
        splitting = splitting_of(data)

        def at(z: PyTree) -> ProxPoint:
            return splitting.point(z, splitting.first(z, step), step)

        def mismatch(z: PyTree) -> PyTree:
            point = at(z)
            return trees.subtract(point.y, point.x)

        return at(implicit_zero(mismatch, z))[:3]

    point = lax.stop_gradient(point)
    parts = graft_lazily(point[:3], moving, data, point.z, point.step)
    z, x, y = trees.times(parts, nan_unless(valid, point.step))
    return ProxPoint(z, x, y, point.step)


def _start(
    z0: PyTree, step: Array, memory: PyTree, settings: Settings, rule: StepRule, warm: Array | bool
) -> _SplittingState:
    zero, no, unset = jnp.zeros((), step.dtype), jnp.array(False), Split(*[jnp.int32(-1)] * 3)
    blank = Trace._make(jnp.full(settings.max_iter, entry) for entry in (zero - 1, *unset, no))
    return _SplittingState(
        z=z0,
        first=Estimate(z0, unset, no, no, memory),
        step=step,
        test=_Test(Lengths._make([zero] * len(Lengths._fields)), zero, jnp.asarray(warm)),
        status=first_of(otherwise=Status.UNFINISHED),
        accepted=no,
        image=z0,
        factor=zero + 1,
        record=rule.start(zero),
        history=anderson.start(z0, zero) if settings.accelerate else None,
        trace=blank if settings.trace else None,
    )


def _lengths(point: ProxPoint, last: _SplittingState, *, near_one: bool) -> Lengths:
    (z, x, y, _), minus = point, trees.subtract
    shrinkage, earlier = minus(z, x), minus(last.z, last.first.x)
    moves = minus(x, last.first.x), minus(shrinkage, earlier), minus(z, last.image)
    return Lengths(*trees.lengths(minus(y, x), x, shrinkage, *moves, near_one=near_one))


def _tested(splitting: Splitting, point: ProxPoint, lengths: Lengths, settings: Settings) -> _Test:
    scale = lengths.size if splitting.scale is None else splitting.scale(point)
    tolerance = stopping.tolerance(lengths.size, scale, settings.rtol, settings.atol)
    arrived = stopping.is_close(lengths, tolerance) & _is_finite(lengths, settings)
    if splitting.needs_balance:
        balanced = stopping.is_balanced(lengths, tolerance)
        if (is_solution := splitting.is_solution) is not None:
            doubt = arrived & ~balanced
            balanced |= branch(doubt, lambda: is_solution(point, lengths, tolerance), lambda: doubt)
        arrived &= balanced
    return _Test(lengths, tolerance, arrived)


def _is_finite(lengths: Lengths, settings: Settings) -> Array:
    return settings.valid & jnp.isfinite(lengths.residual + lengths.size)


def _logged(trace: Trace | None, index: Array, entry: Trace) -> Trace | None:
    return trace and jax.tree.map(lambda log, value: log.at[index].set(value), trace, entry)
