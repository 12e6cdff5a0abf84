"""The best bound that the convex relaxation gives, and its solution as a start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.control import branch
from jaxlrn._loop.driver import Report, run
from jaxlrn._loop.progress import Progress
from jaxlrn._loop.status import Obstacle, first_of, is_
from jaxlrn._methods.convex import fista
from jaxlrn._methods.convex.bound import GAIN_ACCURACY, Incumbent
from jaxlrn._methods.convex.problem import Problem
from jaxlrn._results.rounding import ACCURACY

STEPS = 8  # between two bounds, each of which costs a decomposition
_CLOSE = 1 / 3  # to the relaxation's optimum, as a share of what a certificate allows,
_NEARLY = 0.1  # and this share of that if a certificate is within reach
# Where a decomposition costs many gradients, the bound may fall short by this share of the gap.
_LARGE, _ROUGHLY = 100, 0.02
_PATIENCE = 40  # bounds in a row that are no better, and as many again as came before them


class Proof(NamedTuple):
    bound: Array
    start: Array  # for another fit
    iterations: Array
    obstacle: Array  # to a higher bound
    nodes: Array | None = None


class _Relaxation(NamedTuple):
    iterate: fista.Momentum
    bound: Array
    raised: Array  # when the bound last rose
    obstacle: Array


def relax(problem: Problem, best: Incumbent, *, limit: Array, progress: Progress | None) -> Proof:
    """It starts from the fit, and takes no step if that is certified as it stands."""
    fit, objective = best.fit, best.fit.tangent.value
    pairs = zip(problem.layout.limited, problem.layout.types, strict=True)
    large = any(limited and t.ndim > 1 and min(t.shape[-2:]) >= _LARGE for limited, t in pairs)

    def advance(state: _Relaxation, count: Array) -> tuple[_Relaxation, Report]:
        iterate = branch(
            count > 0,
            lambda: fista.advance(problem, state.iterate, fit.metric, STEPS),
            lambda: state.iterate,
        )
        new = best.minorant(problem, iterate.tangent, iterate.multiplier).least(problem)
        iterate, away = fista.with_next_multiplier(problem, iterate, fit.metric)
        bound = jnp.maximum(state.bound, new)
        ceiling = jnp.minimum(iterate.ceiling + away, objective)
        size = jnp.minimum(abs(objective), abs(new))
        allowed = _CLOSE * jnp.minimum(ACCURACY * size, GAIN_ACCURACY * best.gain(new))
        allowed *= jnp.where(best.is_proven(objective, ceiling), _NEARLY, 1)
        allowed += best.allowance + (_ROUGHLY * (objective - ceiling) if large else 0)
        raised = jnp.where(new > state.bound, count, state.raised)
        obstacle = first_of(
            (iterate.refuted, Obstacle.NOT_CONVEX),
            (best.is_proven(objective, bound), Obstacle.NONE),
            (ceiling - bound <= allowed, Obstacle.RELAXATION),
            (count > _PATIENCE + 2 * raised, Obstacle.CONDITION),
            otherwise=Obstacle.ITERATIONS,
        )
        report = Report(~is_(obstacle, Obstacle.ITERATIONS), (objective - bound) / abs(objective))
        return _Relaxation(iterate, bound, raised, obstacle), report

    lowest, none = jnp.full_like(objective, -jnp.inf), jnp.int32(0)
    start = _Relaxation(fista.starting_at(fit.tangent, fit.multiplier), lowest, none, none)
    end, count = run(
        advance, start, limit=1 + limit // STEPS, progress=progress, like=(problem, best)
    )
    return Proof(end.bound, end.iterate.last, STEPS * (count - 1), end.obstacle)
