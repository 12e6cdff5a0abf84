"""A local optimum of rank r, by Foucart's hard thresholding pursuit.

Each round takes a projected gradient step in a fresh metric, which chooses the support or the
subspaces and leaves saddle points. L-BFGS then fits the factors. A round that does not descend is
tried again with a shorter step. Under a constraint, a round also moves the multiplier.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.control import branch
from jaxlrn._loop.driver import Report, run
from jaxlrn._loop.progress import Progress, continued
from jaxlrn._loop.status import Status, first_of, is_
from jaxlrn._methods.convex import lagrangian, lbfgs
from jaxlrn._methods.convex.factors import Chart, Newton, newton_step
from jaxlrn._methods.convex.lagrangian import FEASIBLE, Multiplier
from jaxlrn._methods.convex.lbfgs import Evaluation, Tolerance
from jaxlrn._methods.convex.metric import Curvature, Metric, equilibrate
from jaxlrn._methods.convex.problem import DOUBT, Problem, Tangent, join, rise
from jaxlrn._numerics import divide, pseudorandom, select
from jaxlrn._results.rounding import COMPUTED, SHARED

_ROUND = 250  # iterations, after which the metric may be stale
# The k-th retreat cuts the step by 2**k. If no point of rank r is in the domain by the first of
# these counts, the rank falls too.
_FULL_RANK, _MOST_RETREATS, _NEWTON_RETREATS = 7, 14, 3
_JITTER = 0.01  # noise in a step, which breaks ties, over the relative distance from an answer
# The penalty on a constraint grows by this factor unless the distance from the set fell by it,
_GROWTH, _MOST_PENALTY = 3, 1e7  # and at this multiple of the curvature, the fit gives up.
_INEXACT = 0.1  # a round's tolerance, as a share of the relative distance from the set
_FAR = 2  # a round that makes x this many times as long is not idle
_NARROW = 100  # a valley is narrow if so many gains under the rounding would add up to rtol


class LocalFit(NamedTuple):
    tangent: Tangent
    metric: Metric
    multiplier: Multiplier | None
    status: Array
    rounding: Array  # of the objective
    noise: Array  # that rounding, if the values have shown more than their sizes explain

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.tangent.value) & ~is_(self.status, Status.INFEASIBLE)

    def beats(self, old: "LocalFit") -> Array:
        """Within rounding, the fit that converged is the better one."""
        error = COMPUTED * jnp.maximum(self.rounding, old.rounding)
        ours, theirs = (is_(fit.status, Status.CONVERGED) for fit in (self, old))
        margin = jnp.where(ours == theirs, 0, jnp.where(ours, error, -error))
        lower = rise(old.tangent, self.tangent, error) < margin
        return self.usable & (lower | ~old.usable)


class _Pursuit(NamedTuple):
    fit: LocalFit  # the last round's that descended
    start: Array  # the truncation of the first x
    refuted: Array
    iterations: Array
    retreats: Array  # from the full step. With -1 there is no step, and x is only truncated.
    moved: Array  # the last round descended
    newton: Array  # the next round begins with a Newton step, and not with a gradient step
    penalty: Array  # the weight on the constraint, over the curvature
    distance: Array  # from the set, relative to x

    @property
    def lost(self) -> Array:
        """No point of rank r is known in the domain."""
        return ~jnp.isfinite(self.fit.tangent.value)


class _Round(NamedTuple):
    fit: LocalFit
    start: Array
    refuted: Array
    iterations: Array
    descended: Array
    idle: Array  # it came to an end, and gained nothing
    narrow: Array  # gains under the rounding of x could add up to much


def fit(
    problem: Problem, x: Array, tolerance: Tolerance, *, limit: Array, progress: Progress | None
) -> tuple[LocalFit, Array, Array]:
    """The fit from an x of any rank, its iterations, and whether they refute convexity."""

    def advance(state: _Pursuit, rounds: Array) -> tuple[_Pursuit, Report]:
        last, first = state.fit, rounds == 0
        here = equilibrate(problem, last.tangent.x, last.metric, wanted=state.moved)
        refuted = state.refuted | here.refuted
        state = state._replace(fit=last._replace(metric=here.metric), refuted=refuted)
        left, shown = limit - state.iterations, continued(progress, state.iterations)
        found = _round(problem, state, here, tolerance, jnp.minimum(left, _ROUND), shown)
        state, status = _after(problem, state, found, tolerance)
        status = first_of((first & ~here.finite, Status.BAD_START), otherwise=status)
        done = ~is_(status, Status.UNFINISHED) | (state.iterations >= limit)
        state = state._replace(fit=state.fit._replace(status=status))
        return state, Report(done, last.tangent.value)

    one, no, none = jnp.ones((), x.dtype), jnp.array(False), jnp.int32(0)
    retreats = -jnp.any(problem.layout.spread(problem.layout.limited) & (x != 0)).astype(jnp.int32)
    start = _Pursuit(blank(problem, x), x, no, none, retreats, ~no, no, one, one)
    rounds, like = jnp.where(limit > 0, jnp.iinfo(jnp.int32).max, 0), (problem, x, tolerance, limit)
    end, _ = run(advance, start, limit=rounds, progress=None, like=like)
    found = end.fit if problem.constraint is None else _inside(problem, end)
    return found, end.iterations, end.refuted


def blank(problem: Problem, x: Array) -> LocalFit:
    """What any fit improves on."""
    zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    multiplier = None if problem.constraint is None else Multiplier(zeros, zero + 1)
    tangent, status = Tangent(x, zero + jnp.inf, zeros), first_of(otherwise=Status.NOT_FINITE)
    return LocalFit(tangent, Metric.unit(problem.layout, x), multiplier, status, zero, zero)


def _round(
    problem: Problem,
    state: _Pursuit,
    here: Curvature,
    tolerance: Tolerance,
    limit: Array,
    progress: Progress | None,
) -> _Round:
    """A step and a fit. They are judged by the merit: the objective, with any penalty."""
    multiplier = state.fit.multiplier
    stiffening = 1 if multiplier is None else 1 + state.penalty
    metric = here.metric.times(stiffening**0.5)
    if multiplier is not None:
        multiplier = multiplier._replace(weight=state.penalty * here.metric.curvature())
        tolerance = tolerance._replace(rtol=jnp.maximum(tolerance.rtol, _INEXACT * state.distance))
    merit = lagrangian.augmented(problem, here.tangent, multiplier)
    chart, length, allowed = _stepped(problem, merit, metric, state)
    jump = _jump(chart, here, merit, multiplier, state.newton, problem.eps)
    origins = join(chart.origins) + length * jump.step

    def admits(first: Evaluation) -> Array:
        penalty = first.value - first.objective.value - (merit.value - here.tangent.value)
        rounding = problem.rounding(first.value, first.energy) + problem.eps * first.size
        most = allowed + COMPUTED * rounding + SHARED * tolerance.rounding(first)
        return first.climb + penalty <= most

    evaluate = partial(_evaluate, problem, chart, multiplier)
    like = problem, state, tolerance, limit
    end, count = lbfgs.descend(
        evaluate,
        origins,
        here.tangent,
        admits,
        tolerance,
        limit=limit,
        progress=progress,
        like=like,
    )
    at, began, blur = end.at, ~is_(end.status, Status.NOT_FINITE), tolerance.rounding(end.at)
    expected = problem.rounding(at.value, at.energy / stiffening)
    found = state.fit._replace(
        tangent=at.objective,
        multiplier=multiplier,
        status=end.status,
        rounding=jnp.maximum(expected, end.noise),
        noise=jnp.where(end.noise > expected, end.noise, 0),
    )
    there = lagrangian.augmented(problem, at.objective, multiplier)
    gain = jnp.where(state.lost, jnp.inf, -rise(merit, there, DOUBT * (abs(at.value) + at.energy)))
    margin = tolerance.rtol * jnp.minimum(abs(at.value), at.size) + tolerance.gain(at)
    margin += COMPUTED * found.rounding + SHARED * blur
    # The margin rests on the metric, which says nothing of a point far beyond its own.
    near = at.energy <= _FAR**2 * jnp.sum((metric.raw * merit.x) ** 2)
    return _Round(
        fit=found,
        start=chart.point(origins),
        refuted=at.refuted,
        iterations=jnp.where(began, count, 0),
        descended=began & (gain >= jnp.where(jump.gain > COMPUTED * margin, margin, -margin)),
        idle=near & (gain <= margin) & ~is_(end.status, Status.UNFINISHED),
        narrow=(_NARROW * blur > tolerance.rtol * abs(at.value)) & (blur < abs(at.value)),
    )


def _after(
    problem: Problem, state: _Pursuit, found: _Round, tolerance: Tolerance
) -> tuple[_Pursuit, Array]:
    """Keep the round or retreat. An idle round ends the fit; in a narrow valley, Newton's."""
    kept, at_rest = state._replace(fit=found.fit), found.descended & found.idle
    if problem.constraint is not None:
        kept, in_set = _with_next_multiplier(problem, kept, tolerance)
        at_rest &= in_set
    newton = at_rest & found.narrow & ~state.newton
    bolder = jnp.where(newton, 0, jnp.maximum(state.retreats - 1, 0))
    kept = kept._replace(newton=newton, retreats=bolder)
    state = select(found.descended, kept, state._replace(retreats=state.retreats + 1))._replace(
        start=jnp.where(state.retreats < 0, found.start, state.start),
        refuted=state.refuted | found.refuted,
        iterations=state.iterations + found.iterations,
        moved=found.descended,
    )
    stuck = state.retreats > jnp.where(state.newton, _NEWTON_RETREATS, _MOST_RETREATS)
    return state, first_of(
        (at_rest & ~newton, found.fit.status),
        (stuck & state.lost, Status.OUTSIDE_DOMAIN),
        (stuck & state.newton, Status.ILL_CONDITIONED),
        (stuck | (state.penalty > _MOST_PENALTY), Status.STALLED),
        otherwise=Status.UNFINISHED,
    )


def _stepped(
    problem: Problem, here: Tangent, metric: Metric, state: _Pursuit
) -> tuple[Chart, Array, Array]:
    """The chart after a projected gradient step, the share of a full step, and the climb allowed.

    An answer must descend. From any other x, a truncation may cost more the shorter the step is.
    """
    retreats, scale, size = state.retreats, metric.scale, jnp.sum(metric.sizes(here.x))
    length = jnp.where(
        retreats < 0, 0, jnp.exp2((-retreats * (retreats + 1) // 2).astype(size.dtype))
    )
    step = jnp.where(state.newton, 0, length)
    distance = jnp.where(state.lost | (problem.constraint is not None), state.distance, 0)
    noise = _JITTER * distance * jnp.sqrt(size / scale.size)
    noise *= pseudorandom(scale, state.iterations + retreats + 1)
    x = here.x - step * metric.uncentred((metric.pulled(here.gradient) / scale + noise) / scale)
    halvings = jnp.where(state.lost, 2 * jnp.maximum(retreats - _FULL_RANK, 0), 0)
    limits = tuple(old._replace(r=-(-old.r >> halvings)) for old in problem.limits)
    allowed = jnp.where(state.newton, jnp.inf, divide(distance**2 * size, 2 * step))
    return Chart.near(x, metric, limits), length, allowed


def _jump(
    chart: Chart,
    here: Curvature,
    merit: Tangent,
    multiplier: Multiplier | None,
    wanted: Array,
    eps: float,
) -> Newton:
    """Newton's step on the merit, or none. The penalty holds each entry on which it acts."""
    acts = merit.gradient != here.tangent.gradient
    held = 0 if multiplier is None else jnp.where(acts, multiplier.weight, 0)
    none = Newton(jnp.zeros_like(join(chart.origins)), jnp.zeros_like(merit.value))
    step = partial(newton_step, chart, merit.gradient, lambda v: here.hessian(v) + held * v, eps)
    jump = branch(wanted, step, lambda: none)
    return select(wanted & jnp.isfinite(jump.gain), jump, none)


def _evaluate(
    problem: Problem, chart: Chart, multiplier: Multiplier | None, factors: Array, before: Tangent
) -> Evaluation:
    x, transpose = jax.vjp(chart.point, factors)
    tangent, metric = problem.tangent(x), chart.metric
    _, value, gradient = lagrangian.augmented(problem, tangent, multiplier)
    more = metric.sizes(x), metric.steepness(gradient)
    secant, (size, steepness) = problem.secant(before, tangent, metric.raw, *more)
    doubt = DOUBT * (abs(value) + secant.energy)
    return Evaluation(
        value=value,
        gradient=transpose(gradient)[0],
        curvature=chart.curvature(factors, steepness),
        energy=secant.energy,
        size=size,
        climb=rise(before, tangent, doubt, secant.slope + secant.growth / 2),
        objective=tangent,
        refuted=problem.refutes(before.value, tangent.value, secant),
    )


def _with_next_multiplier(
    problem: Problem, state: _Pursuit, tolerance: Tolerance
) -> tuple[_Pursuit, Array]:
    """Second comes whether x is in the set, after a round at the full tolerance."""
    assert state.fit.multiplier is not None
    x = state.fit.tangent.x
    y, multiplier = lagrangian.nearest(problem, x, state.fit.multiplier)
    distance = lagrangian.distance(problem, x, y, multiplier.normal / state.fit.metric.curvature())
    allowed = jnp.maximum(jnp.minimum(tolerance.rtol, FEASIBLE), SHARED * problem.eps)
    slow = (distance > allowed) & (_GROWTH * distance > state.distance)
    following = state._replace(
        fit=state.fit._replace(multiplier=multiplier),
        penalty=jnp.where(slow, _GROWTH * state.penalty, state.penalty),
        distance=distance,
    )
    return following, (distance <= allowed) & (_INEXACT * state.distance <= allowed)


def _inside(problem: Problem, end: _Pursuit) -> LocalFit:
    """The fit at the nearest point of the set; or its start, if that is feasible and better."""
    found, start = end.fit, end.start
    assert found.multiplier is not None
    distances = jnp.stack(
        [end.distance, lagrangian.distance(problem, start, problem.project(start))]
    )
    points, feasible = jnp.stack([found.tangent.x, start]), distances <= FEASIBLE
    tangents = jax.vmap(partial(lagrangian.settled, problem))(points, feasible)
    last, first = (Tangent(*(part[row] for part in tangents)) for row in (0, 1))
    reached = jnp.isfinite(found.tangent.value)
    normal = jnp.where(feasible[0], found.multiplier.normal, 0)
    fitted = found._replace(
        tangent=last._replace(value=jnp.where(reached, last.value, jnp.inf)),
        multiplier=Multiplier(normal, found.metric.curvature()),
        status=first_of((reached & ~feasible[0], Status.INFEASIBLE), otherwise=found.status),
    )
    cut = is_(found.status, Status.UNFINISHED)
    unmoved = fitted._replace(
        tangent=first, status=first_of((cut, Status.UNFINISHED), otherwise=Status.NO_BETTER)
    )
    return select(reached & feasible[1] & unmoved.beats(fitted), unmoved, fitted)
