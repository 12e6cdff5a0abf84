"""The best bound that the convex relaxation gives, and its solution as a start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.control import scalar_block
from jaxlrn._backend.sums import totals
from jaxlrn._loop.driver import Report, run
from jaxlrn._loop.progress import Progress
from jaxlrn._loop.status import Obstacle, first_of, is_
from jaxlrn._methods.convex import fista, lagrangian
from jaxlrn._methods.convex.bound import lower_bound, minorant
from jaxlrn._methods.convex.fit import Fit
from jaxlrn._methods.convex.lagrangian import Multiplier
from jaxlrn._methods.convex.problem import Problem
from jaxlrn._numerics import select
from jaxlrn._results.rounding import ACCURACY, SHARED

STEPS = 8  # between two bounds, each of which costs a decomposition
_CLOSE = ACCURACY / 3  # to the relaxation's optimum,
_NEARLY = 0.1  # and this share of that if a certificate is within reach
# Where a decomposition costs many gradients, the bound may fall short by this share of the gap.
_LARGE, _ROUGHLY = 100, 0.02
_PROVEN = 0.95 * ACCURACY
_PRESSURE, _MOST_PRESSURE = 1.3, 30  # the growth of a weight on a constraint: each time, in all
_PATIENCE = 40  # bounds in a row that are no better, and as many again as came before them


class Proof(NamedTuple):
    bound: Array
    start: Array  # for another fit
    iterations: Array
    obstacle: Array  # to a higher bound
    nodes: Array | None = None


class _State(NamedTuple):
    iterate: fista.Iterate
    multiplier: Multiplier | None
    bound: Array
    raised: Array  # when the bound last rose
    obstacle: Array


def is_proven(objective: Array, bound: Array) -> Array:
    """A little stricter than the judge, whom no rounding may then leave in doubt."""
    return abs(objective - bound) <= _PROVEN * abs(objective)


def relax(problem: Problem, fit: Fit, *, limit: Array, progress: Progress | None) -> Proof:
    """It starts from the fit, and takes no step if that is certified as it stands."""
    metric, objective = fista.metric_of(problem, fit.scale), fit.tangent.value
    pairs = zip(problem.layout.kinds, problem.layout.types, strict=True)
    large = any(kind.limited and t.ndim > 1 and min(t.shape[-2:]) >= _LARGE for kind, t in pairs)

    def advance(state: _State, count: Array) -> tuple[_State, Report]:
        multiplier = state.multiplier

        def step(iterate: fista.Iterate, _: Array) -> tuple[fista.Iterate, Report]:
            return fista.advance(problem, iterate, metric, multiplier), Report(count < 0, objective)

        steps = jnp.where(count > 0, STEPS, 0)
        iterate, _ = run(step, state.iterate, limit=steps, progress=None, like=(problem, fit))
        tangent, ceiling, away = iterate.tangent, iterate.ceiling, jnp.zeros_like(objective)
        new = lower_bound(problem, minorant(problem, tangent, fit.scale, fit.rounding, multiplier))
        allowed = _CLOSE * jnp.minimum(abs(objective), abs(new))
        allowed = jnp.where(is_proven(objective, ceiling), _NEARLY * allowed, allowed)
        allowed += 2 * SHARED * fit.rounding
        if large:
            allowed += _ROUGHLY * jnp.fmax(objective - ceiling, 0)
        if multiplier is not None:  # it moves when its own problem is solved
            assert fit.multiplier is not None
            y, following = lagrangian.nearest(problem, tangent.x, multiplier)
            distance, force = totals((tangent.x - y) ** 2, following.normal**2)
            weight = jnp.minimum(
                _PRESSURE * following.weight, _MOST_PRESSURE * fit.multiplier.weight
            )
            following = following._replace(weight=weight)
            multiplier = select(new + allowed >= ceiling, following, multiplier)
            away = jnp.sqrt(distance) * jnp.sqrt(force) + following.weight * distance

        def decide() -> tuple[Array, Array, Array]:
            bound = jnp.maximum(state.bound, new)
            raised = jnp.where(new > state.bound, count, state.raised)
            obstacle = first_of(
                (iterate.refuted, Obstacle.NOT_CONVEX),
                (is_proven(objective, bound), Obstacle.NONE),
                (jnp.minimum(ceiling + away, objective) - bound <= allowed, Obstacle.RELAXATION),
                (count > _PATIENCE + 2 * raised, Obstacle.CONDITION),
                otherwise=Obstacle.ITERATIONS,
            )
            return bound, raised, obstacle

        bound, raised, obstacle = scalar_block(decide)
        report = Report(~is_(obstacle, Obstacle.ITERATIONS), (objective - bound) / abs(objective))
        return _State(iterate, multiplier, bound, raised, obstacle), report

    lowest = jnp.full_like(objective, -jnp.inf)
    start = _State(
        fista.starting_at(fit.tangent), fit.multiplier, lowest, jnp.int32(0), jnp.int32(0)
    )
    blocks = 1 + limit // STEPS
    end, count = run(advance, start, limit=blocks, progress=progress, like=(problem, fit))
    return Proof(end.bound, end.iterate.last, STEPS * (count - 1), end.obstacle)
