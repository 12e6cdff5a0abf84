"""The fit under a constraint: the relaxation gives a bound and a start, and truncation finishes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxlrn._backend.control import anywhere, branch
from jaxlrn._devices import vary_like
from jaxlrn._lift.tracking import Tracker
from jaxlrn._loop import splitting
from jaxlrn._loop.rank import Rank
from jaxlrn._loop.settings import Settings
from jaxlrn._loop.splitting import Point
from jaxlrn._loop.status import Status, first_of, is_
from jaxlrn._loop.step_size import Staged
from jaxlrn._methods.squares import unconstrained
from jaxlrn._methods.squares.nearest import ROUGH, Nearest, rank_tolerance
from jaxlrn._methods.weighted import Answer, Squares, Weighting, mirrored
from jaxlrn._numerics import graft, pseudorandom, scaled, select, without_derivative
from jaxlrn._results.rounding import ACCURACY, HEAVY

_MARGIN = 8  # a distance from rank r can move the objective several times as far
_STARTING_SWEEPS = 100  # at most, of the fit that ignores the constraint
_SETTLING_ROUNDS = 20  # each cuts a heavy entry's error by the share that the set moves it
_TIE_BREAK = 1e-2  # of the relaxed answer's distance from rank r


class _Found(NamedTuple):
    point: Point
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

    def data_itself() -> tuple[Array, Array, Array]:
        return loss.values, jnp.zeros_like(loss.values), jnp.int32(0)

    def fitted() -> tuple[Array, Array, Array]:
        # Cut to the typical weight, they need no evening and no cap, as if they were binary.
        light, limit = loss._replace(weights=jnp.minimum(loss.weights, 1)), settings.max_iter // 3
        free = unconstrained.fit(
            light, rank, weighting._replace(binary=True), settings, min(_STARTING_SWEEPS, limit)
        )
        return select(
            loss.has_equal_weights, data_itself(), (free.x, free.gradient, free.iterations)
        )

    def search() -> _Found:
        uneven = ~loss.has_equal_weights
        x, gradient, spent = (
            data_itself() if weighting.equal else branch(uneven, fitted, data_itself)
        )
        start = problem.resting_at(x, gradient, jnp.ones_like(unit))
        return _relax_and_finish(problem, start, r, tracker, settings, spent)

    found = without_derivative(search)
    valid = loss.valid & ~is_(found.status, Status.NOT_FINITE)
    point = problem.with_derivative(found.point, r, tracker, valid)
    x = problem.merged(point.x) if project is None else scaled(point.y[-1], 1 / problem.scales[-1])
    if not weighting.binary:
        x = graft(_settled(problem, found.point, x), x)
    return Answer(x, found.lower_bound, found.status, found.iterations)


def _in_units(constraint: Callable[[Array], Array], unit: Array, x: Array) -> Array:
    return scaled(constraint(scaled(x, unit)), 1 / unit)


def _settled(problem: Nearest, point: Point, x: Array) -> Array:
    """The copies agree only to the tolerance, which a heavy weight would magnify.

    So heavy entries come from the loss's copy, by alternating projections with the set.
    """
    # With no set, x keeps its exact rank unless its rounding would show.
    from_loss = problem.weights > (HEAVY if problem.project is None else 1)
    own = problem.target + problem.errors(point)
    project, mark = problem.project or (lambda x: x), 0 * x

    def projected(_: Array, x: Array) -> Array:
        return vary_like(project(jnp.where(from_loss, own, x)), problem)

    rounds = jnp.where(anywhere(jnp.any(from_loss)), _SETTLING_ROUNDS, 1)
    return without_derivative(lambda: lax.fori_loop(0, rounds, projected, x) + mark)


def _relax_and_finish(
    problem: Nearest, start: Point, r: Array, tracker: Tracker, settings: Settings, spent: Array
) -> _Found:
    """Both stages are turns of one loop, so they are compiled once. `spent` counts iterations."""
    rounding, noise = problem.rounding, pseudorandom(problem.target)

    def stage(last: _Found, convex: Array) -> tuple[_Found, None]:
        point, objective = last.point, problem.objective(last.point)

        # The rank must hold to a small share of the objective, whatever the caller allows.
        rtol = jnp.minimum(settings.rtol, ROUGH) / _MARGIN
        atol = jnp.minimum(settings.atol, ACCURACY * objective) + rounding
        relaxed = jnp.minimum(problem.relaxed_iterations, settings.max_iter // 3)
        # Truncation cannot choose between tied values. The bound lies over the objective
        # only if the relaxed answer's rank is above r.
        rank_gap = jnp.maximum(last.lower_bound**2 - objective**2, 0) / noise.size
        rtol, atol, limit, nudge = (
            jnp.where(convex, jnp.maximum(settings.rtol, ROUGH), rtol),
            jnp.where(convex, settings.atol, atol),
            jnp.where(convex, relaxed, settings.max_iter - last.iterations),
            _TIE_BREAK * jnp.sqrt(rank_gap),
        )
        proxes = problem.as_splitting(tracker, r, convex=convex)
        # The step is cut only once X has stopped travelling, so agreement will do.
        end = splitting.iterate(
            proxes._replace(is_solution=lambda *_: jnp.array(True)),
            tuple(
                z + scaled(noise, nudge * scale)
                for z, scale in zip(point.z, problem.scales, strict=True)
            ),
            point.step,
            replace(settings, rtol=rtol, atol=atol),
            rule=Staged(convex),
            warm=~convex,
            limit=limit,
        )
        bound, objective = problem.lower_bound(end.point, r, tracker), problem.objective(end.point)

        def judged() -> tuple[Array, Array]:
            allowed = rank_tolerance(objective, rounding, end.tolerance) + end.tolerance
            apart = is_(end.status, Status.UNFINISHED) & (end.lengths.residual > allowed)
            apart &= problem.project is not None
            status = first_of((apart, Status.INFEASIBLE), otherwise=end.status)
            return jnp.fmax(last.lower_bound, bound), status

        point = select(end.iterations > 0, end.point, point)
        found = _Found(point, *judged(), last.iterations + end.iterations)
        return vary_like(found, problem), None

    first = _Found(start, 0 * rounding, first_of(otherwise=Status.UNFINISHED), spent)
    return lax.scan(stage, vary_like(first, problem), jnp.array([True, False]))[0]
