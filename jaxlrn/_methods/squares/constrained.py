"""The fit under a constraint: the relaxation gives a bound and a start, and truncation finishes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxlrn._backend.control import anywhere, branch
from jaxlrn._devices import vary_like
from jaxlrn._lift.tracking import Tracker
from jaxlrn._loop import splitting
from jaxlrn._loop.rank import Rank
from jaxlrn._loop.settings import Settings
from jaxlrn._loop.splitting import ProxPoint
from jaxlrn._loop.status import Status, first_of, is_
from jaxlrn._loop.step_size import Staged
from jaxlrn._methods.squares import unconstrained
from jaxlrn._methods.squares.bound import ROUGH, dual_objective, relaxed_iterations
from jaxlrn._methods.squares.nearest import Copies, Nearest
from jaxlrn._methods.weighted import Answer, Squares, Weighting, mirrored
from jaxlrn._numerics import graft, nan_unless, pseudorandom, scaled, select, without_derivative
from jaxlrn._results.rounding import ACCURACY, HEAVY

_MARGIN = 8  # a distance from rank r can move the objective several times as far
_STARTING_SWEEPS = 100  # at most, of the fit that ignores the constraint
_SETTLING_ROUNDS = 20  # each cuts a heavy entry's error by the share that the set moves it
_TIE_BREAK = 1e-2  # of the relaxed answer's distance from rank r


class _Stage(NamedTuple):
    point: ProxPoint
    lower_bound: Array
    status: Array
    iterations: Array


def solve(
    loss: Squares,
    constraint: Callable[[Array], Array] | None,
    rank: Rank,
    tracker: Tracker,
    weighting: Weighting,
    settings: Settings,
) -> Answer:
    """With no constraint but the tracker's symmetry, x has rank r but for `HEAVY` entries."""
    unit = jnp.where(loss.valid, loss.unit, 1)
    loss, unavoidable = mirrored(loss) if tracker.hermitian else (loss, jnp.zeros_like(unit))
    project = None if constraint is None else Partial(_in_units, constraint, unit)
    excess = None if weighting.equal else loss.weights - loss.least
    problem = Nearest(loss.values, loss.least, excess, project, unavoidable)
    if weighting.binary:
        problem = problem._replace(excess=None, mild_excess=excess)
    r = rank.within(min(loss.values.shape)).r.astype(unit.dtype)

    def search() -> _Stage:
        x, gradient, spent = _start(loss, rank, weighting, settings)
        start = problem.resting_at(x, gradient, jnp.ones_like(unit))
        return _relax_and_finish(problem, start, r, tracker, settings, spent)

    found = without_derivative(search)
    valid = loss.valid & ~is_(found.status, Status.NOT_FINITE)
    point = problem.with_derivative(found.point, r, tracker, valid)
    x = problem.mean(point.x) if project is None else problem.in_set(point)
    if not weighting.binary:
        settled = without_derivative(lambda: _settled(problem, found.point, x))
        x = graft(scaled(settled, nan_unless(valid, unit)), x)
    return Answer(x, found.lower_bound, found.status, found.iterations)


def _start(
    loss: Squares, rank: Rank, weighting: Weighting, settings: Settings
) -> tuple[Array, Array, Array]:
    """x, its gradient and the iterations: the data, or under uneven weights a fit with no set."""
    data = loss.values, jnp.zeros_like(loss.values), jnp.int32(0)

    def fitted() -> tuple[Array, Array, Array]:
        # Cut to the typical weight, they need no evening and no cap, as if they were binary.
        light = loss._replace(weights=jnp.minimum(loss.weights, 1))
        limit = min(_STARTING_SWEEPS, settings.max_iter // 3)
        binary = weighting._replace(binary=True)
        free = unconstrained.fit(light, rank, binary, settings, limit, exact=False)
        return select(loss.has_equal_weights, data, (free.x, free.gradient, free.iterations))

    return data if weighting.equal else branch(~loss.has_equal_weights, fitted, lambda: data)


def _in_units(constraint: Callable[[Array], Array], unit: Array, x: Array) -> Array:
    return scaled(constraint(scaled(x, unit)), 1 / unit)


def _settled(problem: Nearest, point: ProxPoint, x: Array) -> Array:
    """The copies agree only to the tolerance, which a heavy weight would magnify.

    So heavy entries come from the loss's copy, by alternating projections with the set.
    """
    # With no set, x keeps its exact rank unless its rounding would show.
    from_loss = problem.weights > (HEAVY if problem.project is None else 1)
    own = problem.target + problem.errors(point)
    project = problem.project or (lambda x: x)

    def projected(_: Array, x: Array) -> Array:
        return vary_like(project(jnp.where(from_loss, own, x)), problem)

    rounds = jnp.where(anywhere(jnp.any(from_loss)), _SETTLING_ROUNDS, 1)
    return lax.fori_loop(0, rounds, projected, x)


def _relax_and_finish(
    problem: Nearest, start: ProxPoint, r: Array, tracker: Tracker, settings: Settings, spent: Array
) -> _Stage:
    """Both stages are turns of one loop, so they are compiled once. `spent` counts iterations."""

    def stage(last: _Stage, convex: Array) -> tuple[_Stage, None]:
        objective, left = problem.objective(last.point), settings.max_iter - last.iterations
        relaxed = jnp.minimum(relaxed_iterations(problem), settings.max_iter // 3)
        # The rank must hold to a small share of the objective, whatever the caller allows.
        tight = (
            jnp.minimum(settings.rtol, ROUGH) / _MARGIN,
            jnp.minimum(settings.atol, ACCURACY * objective) + problem.rounding,
        )
        rtol, atol = select(convex, (jnp.maximum(settings.rtol, ROUGH), settings.atol), tight)
        end = splitting.iterate(
            # The step is cut only once X has stopped travelling, so agreement will do.
            problem.as_splitting(tracker, r, convex)._replace(needs_balance=False),
            _with_ties_broken(problem, last, objective),
            last.point.step,
            replace(settings, rtol=rtol, atol=atol),
            rule=Staged(convex),
            warm=~convex,
            limit=jnp.where(convex, relaxed, left),
        )
        following = _Stage(
            select(end.iterations > 0, end.point, last.point),
            jnp.fmax(last.lower_bound, dual_objective(problem, end.point, r, tracker)),
            _status(problem, end),
            last.iterations + end.iterations,
        )
        return vary_like(following, problem), None

    first = _Stage(start, jnp.zeros_like(r), first_of(otherwise=Status.UNFINISHED), spent)
    return lax.scan(stage, vary_like(first, problem), jnp.array([True, False]))[0]


def _with_ties_broken(problem: Nearest, last: _Stage, objective: Array) -> Copies:
    """Truncation cannot choose between tied values, so Z gets a little noise.

    The bound lies over the objective only if the relaxed answer's rank is above r.
    """
    rank_gap = jnp.maximum(last.lower_bound**2 - objective**2, 0) / problem.target.size
    noise = scaled(pseudorandom(problem.target), _TIE_BREAK * jnp.sqrt(rank_gap))
    return jax.tree.map(jnp.add, last.point.z, problem.copies(noise))


def _status(problem: Nearest, end: splitting.End) -> Array:
    """Proxes that end far apart have found no point of rank r in the set."""
    if problem.project is None:
        return end.status
    allowed = problem.rank_tolerance(problem.objective(end.point), end.tolerance) + end.tolerance
    apart = is_(end.status, Status.UNFINISHED) & (end.lengths.residual > allowed)
    return first_of((apart, Status.INFEASIBLE), otherwise=end.status)
