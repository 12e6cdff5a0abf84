"""A local optimum of rank r, by hard thresholding pursuit.

Each round takes a projected gradient step, which chooses the support or the subspaces and leaves
saddle points. L-BFGS then fits the factors. Under a constraint, a round also moves the multiplier.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.control import choose, scalar_block
from jaxlrn._backend.sums import totals
from jaxlrn._loop.driver import Report, run
from jaxlrn._loop.progress import Progress, continued
from jaxlrn._loop.status import Status, first_of, is_
from jaxlrn._methods.convex import lagrangian, lbfgs
from jaxlrn._methods.convex.bound import rounding
from jaxlrn._methods.convex.equilibration import equilibrate
from jaxlrn._methods.convex.factors import Chart
from jaxlrn._methods.convex.lagrangian import Multiplier
from jaxlrn._methods.convex.lbfgs import Tolerance
from jaxlrn._methods.convex.leaves import Vector
from jaxlrn._methods.convex.problem import Problem, Tangent, join, secant
from jaxlrn._numerics import pseudorandom
from jaxlrn._results.rounding import ACCURACY, COMPUTED, SHARED

_ROUND = 250  # iterations, after which the scale may be stale
_RETREAT, _MOST_RETREATS = 8.0, 12  # a step that leaves the loss's domain is cut by this factor
# The weight on a constraint grows by this factor unless the distance from the set fell by it,
_PRESSURE, _MOST_PRESSURE = 3, 1e7  # and at this multiple of the curvature, the fit gives up.
_INEXACT = 0.1  # a round's tolerance, as a share of the relative distance from the set
_JITTER = 0.01  # and the noise in its start


class Fit(NamedTuple):
    tangent: Tangent
    scale: Array
    multiplier: Multiplier | None
    status: Array
    rounding: Array  # of the objective


class _Pursuit(NamedTuple):
    fit: Fit  # its status is that of its own round
    status: Array
    refuted: Array
    iterations: Array
    retreats: Array  # rounds in a row that began outside the domain
    explore: Array  # the next round begins with a gradient step
    pressure: Array  # the weight on the constraint, over the curvature
    distance: Array  # from the set, relative to x


def fit(
    problem: Problem, x: Array, tolerance: Tolerance, *, limit: Array, progress: Progress | None
) -> tuple[Fit, Array, Array]:
    """The fit from an x of any rank, its iterations, and whether they refute convexity."""
    like = (problem, x, tolerance.rtol, tolerance.atol, limit)

    def advance(state: _Pursuit, rounds: Array) -> tuple[_Pursuit, Report]:
        last, multiplier, needed = state.fit, state.fit.multiplier, tolerance
        start = equilibrate(problem, last.tangent.x, last.scale, cold=rounds == 0)
        here, scale = start.tangent, start.scale
        # A start with a rank of its own is fitted as it is first, and so is never lost.
        state = state._replace(explore=state.explore | (start.size == 0))
        if multiplier is not None:
            multiplier = multiplier._replace(weight=state.pressure * _mean_square(scale))
            scale *= jnp.sqrt(1 + state.pressure)
            needed = tolerance._replace(rtol=jnp.maximum(tolerance.rtol, _INEXACT * state.distance))
        chart = _chart(problem, lagrangian.augmented(problem, here, multiplier), scale, state)
        end, count = lbfgs.descend(
            lambda factors, before: _sample(problem, chart, multiplier, factors, before),
            join(chart.origins),
            here,
            needed,
            limit=jnp.minimum(limit - state.iterations, _ROUND),
            progress=continued(progress, state.iterations),
            like=like,
        )
        value, energy = end.sample.value, end.sample.energy
        noise = jnp.maximum(rounding(problem, value, energy), end.line.noise)
        new = Fit(end.sample.extra, start.scale, multiplier, end.line.status, noise)
        if multiplier is None:
            moved, final = _improved(state, new, tolerance, energy)
        else:
            moved, final = _pressed(problem, state, new, tolerance)

        def tally() -> tuple[Array, ...]:
            inside = ~is_(new.status, Status.NOT_FINITE)
            retreats = jnp.where(inside, 0, state.retreats + 1)
            iterations = state.iterations + jnp.where(inside, count, 0)
            status = first_of(
                ((rounds == 0) & ~start.finite, Status.BAD_START),
                (final, moved.fit.status),
                ((retreats > _MOST_RETREATS) | (moved.pressure > _MOST_PRESSURE), Status.STALLED),
                otherwise=Status.UNFINISHED,
            )
            done = ~is_(status, Status.UNFINISHED) | (iterations >= limit)
            return status, iterations, retreats, state.refuted | start.refuted | end.warned, done

        status, iterations, retreats, refuted, done = scalar_block(tally)
        moved = moved._replace(iterations=iterations, retreats=retreats)
        return moved._replace(status=status, refuted=refuted), Report(done, value)

    first, one, none, no = blank(problem, x), jnp.ones((), x.dtype), jnp.int32(0), jnp.array(False)
    start = _Pursuit(first, first.status, no, none, none, no, one, one)
    most = jnp.where(limit > 0, jnp.iinfo(jnp.int32).max, 0)
    end, _ = run(advance, start, limit=most, progress=None, like=like)
    return _inside(problem, end), end.iterations, end.refuted


def blank(problem: Problem, x: Array) -> Fit:
    """What any fit improves on."""
    zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
    multiplier = None if problem.constraint is None else Multiplier(zeros, zero + 1)
    status = first_of(otherwise=Status.NOT_FINITE)
    return Fit(Tangent(x, zero + jnp.inf, zeros), zeros + 1, multiplier, status, zero)


def _mean_square(x: Array) -> Array:
    return jnp.sum(x * x) / x.size


def _chart(problem: Problem, here: Tangent, scale: Array, state: _Pursuit) -> Chart:
    """To get back into the domain, a step gets shorter, and a plain truncation's rank lower."""
    step = jnp.where(state.explore, _RETREAT ** -state.retreats.astype(scale.dtype), 0)
    halvings = jnp.where(state.explore, 0, state.retreats)
    ranks = [jnp.maximum(limit.r >> halvings, 1) for limit in problem.limits]
    x = here.x - step * here.gradient / scale**2
    # LAPACK can fail on an exact structure, such as a matrix of ones.
    noise = problem.eps * state.retreats.astype(x.dtype) * x
    if problem.constraint is not None:  # tied values can hold a symmetric x away from the set
        noise += _JITTER * step * state.distance * jnp.sqrt(_mean_square(scale * x)) / scale
    x += noise * pseudorandom(x, state.iterations + state.retreats)
    return Chart.near(problem.layout, x, scale, ranks)


def _sample(
    problem: Problem, chart: Chart, multiplier: Multiplier | None, factors: Array, before: Tangent
) -> tuple[lbfgs.Sample, Callable[[], Array]]:
    x, transpose = jax.vjp(chart.point, factors)
    tangent = problem.tangent(x)
    _, value, gradient = lagrangian.augmented(problem, tangent, multiplier)
    sums, [residual] = secant(before, tangent, chart.scale, (gradient / chart.scale) ** 2)
    curvature = chart.curvature(factors, jnp.sqrt(residual))
    sample = lbfgs.Sample(value, transpose(gradient)[0], curvature, sums.energy, tangent)
    return sample, lambda: problem.refutes(before.value, tangent.value, sums)


def _improved(
    state: _Pursuit, new: Fit, tolerance: Tolerance, energy: Array
) -> tuple[_Pursuit, Array]:
    """Keep the better fit. It is final when a gradient step and a fresh scale gain nothing."""
    last = state.fit

    def decide() -> tuple[Array, Array, Array]:
        inside, value = ~is_(new.status, Status.NOT_FINITE), new.tangent.value
        margin = tolerance.rtol * jnp.minimum(abs(value), energy) + tolerance.gain(value, energy)
        gain, margin = last.tangent.value - value, margin + COMPUTED * new.rounding
        taken = inside & ((gain >= -margin) | ~state.explore)
        ended = ~is_(jnp.where(taken, new.status, last.status), Status.UNFINISHED)
        done = inside & ended & state.explore & (gain <= margin)
        return taken, jnp.where(inside, ended, state.explore), done

    taken, explore, done = scalar_block(decide)
    return state._replace(fit=choose(taken, new, last), explore=explore), done


def _pressed(
    problem: Problem, state: _Pursuit, new: Fit, tolerance: Tolerance
) -> tuple[_Pursuit, Array]:
    """Move the multiplier. The fit is final when it has come to rest in the set."""
    assert new.multiplier is not None
    x, inside = new.tangent.x, ~is_(new.status, Status.NOT_FINITE)
    y, multiplier = lagrangian.nearest(problem, x, new.multiplier)
    away, size, held = totals(
        (x - y) ** 2, y**2, (state.pressure * multiplier.normal / multiplier.weight) ** 2
    )
    # 0 has every rank. It is the answer when x is short beside the step that the set holds back.
    size = jnp.where(size > 0, size, held)
    distance = jnp.where(away == 0, 0, jnp.sqrt(away / (size + away)))
    allowed = jnp.maximum(jnp.minimum(tolerance.rtol, ACCURACY / SHARED), SHARED * problem.eps)
    slow = (distance > allowed) & (_PRESSURE * distance > state.distance)
    pressure = jnp.where(slow, _PRESSURE, 1.0).astype(x.dtype) * state.pressure
    ended = ~is_(new.status, Status.UNFINISHED)
    exact = _INEXACT * state.distance <= allowed
    done = ended & exact & state.explore & (distance <= allowed)
    moved = state._replace(
        fit=new._replace(multiplier=multiplier),
        explore=ended,
        pressure=pressure,
        distance=distance,
    )
    return choose(inside, moved, state), inside & done


def _inside(problem: Problem, end: _Pursuit) -> Fit:
    """The fit at the nearest point of the set. A vector keeps its zeros, if that is feasible."""
    found, layout = end.fit._replace(status=end.status), problem.layout
    if found.multiplier is None:
        return found
    x, feasible = found.tangent.x, end.distance <= ACCURACY / SHARED
    pairs = zip(layout.kinds, layout.blocks(x), strict=True)
    zeros = join(
        jnp.broadcast_to(jnp.all(block == 0, -1, keepdims=True), block.shape)
        & isinstance(kind, Vector)
        for kind, block in pairs
    )
    tangent = problem.tangent(jnp.where(zeros & feasible, 0, problem.project(x)))
    weight = _mean_square(found.scale)
    short = ~feasible & jnp.isfinite(found.tangent.value)
    return found._replace(
        tangent=tangent._replace(value=tangent.value + 0 * found.tangent.value),
        multiplier=found.multiplier._replace(weight=weight),
        status=first_of((short, Status.INFEASIBLE), otherwise=found.status),
    )
