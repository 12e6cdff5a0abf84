"""The accelerated proximal gradient method on the convex relaxation, one gradient a step.

This is Beck and Teboulle's FISTA, with O'Donoghue and Candès's restart. The step follows the
curvature between the last two gradients, up as well as down.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.sums import totals
from jaxlrn._methods.convex import lagrangian
from jaxlrn._methods.convex.lagrangian import Multiplier
from jaxlrn._methods.convex.metric import Metric
from jaxlrn._methods.convex.problem import Problem, Tangent, join
from jaxlrn._numerics import select

_GROWTH = 1.2  # the most by which a step is longer than the last
_RETREAT = 4  # a step that leaves the domain is taken back, and cut by this factor
_PENALTY_GROWTH, _MOST_PENALTY = 1.3, 30  # of the weight on a constraint, over the curvature
_SOLVED = 0.1  # a multiplier moves when a step gains under this share of the penalty


class Momentum(NamedTuple):
    tangent: Tangent  # at the extrapolated point; a value of NaN asks for it to be evaluated
    multiplier: Multiplier | None
    last: Array  # the last prox
    streak: Array  # steps since the last restart
    step: Array
    ceiling: Array  # an estimate from above of the optimum, for this multiplier
    residual: Array  # what the last step gained, by its model
    refuted: Array


def starting_at(tangent: Tangent, multiplier: Multiplier | None) -> Momentum:
    zero = jnp.zeros_like(tangent.value)
    return Momentum(
        tangent, multiplier, tangent.x, zero, zero + 0.5, zero + jnp.inf, zero + jnp.inf, zero > 0
    )


def advance(problem: Problem, state: Momentum, metric: Metric, steps: int) -> Momentum:
    return lax.fori_loop(0, steps, lambda _, state: _step(problem, state, metric), state)


def with_next_multiplier(
    problem: Problem, state: Momentum, metric: Metric
) -> tuple[Momentum, Array]:
    """Second comes about how much the objective would rise on the way to the set."""
    if state.multiplier is None:
        return state, jnp.zeros_like(state.ceiling)
    y, (normal, weight) = lagrangian.nearest(problem, state.tangent.x, state.multiplier)
    distance, work = totals((state.tangent.x - y) ** 2, abs(normal * (state.tangent.x - y)))
    heavier = jnp.minimum(_PENALTY_GROWTH * weight, _MOST_PENALTY * metric.curvature())
    solved = state.residual <= _SOLVED * weight * distance
    multiplier = select(solved, Multiplier(normal, heavier), state.multiplier)
    return state._replace(multiplier=multiplier), work + weight * distance


def _step(problem: Problem, state: Momentum, metric: Metric) -> Momentum:
    layout, old, multiplier = problem.layout, state.tangent, state.multiplier
    y, value, gradient = lagrangian.augmented(problem, old, multiplier)
    # The prox takes the limited leaves' share of the modulus, as their squared norm.
    modulus = jnp.where(layout.spread(layout.limited), problem.modulus, 0)
    gradient = metric.pulled(gradient) - modulus * y
    diagonal = join(kind.metric(block) for kind, block in layout.leaves(metric.scale))
    stiffness = diagonal / state.step + (0 if multiplier is None else multiplier.weight)
    prox, norm = _prox(problem, y - gradient / stiffness, modulus, stiffness)
    move = prox - y
    x = jnp.where(layout.spread(layout.limited), prox, y + metric.uncentred(move))
    onward, model, residual = totals(
        stiffness * move * metric.centred(x - state.last),
        (gradient + stiffness / 2 * move) * move - modulus * y**2 / 2,
        stiffness / 2 * move**2,
    )
    fresh, streak = jnp.isnan(old.value), jnp.where(onward < 0, 0, state.streak)
    new = problem.tangent(jnp.where(fresh, y, x + streak / (streak + 3) * (x - state.last)))

    # An entry that the prox holds at 0 cannot make the steps unstable.
    change = jnp.where(new.x != y, metric.pulled(new.gradient - old.gradient), 0)
    secant, [bend] = problem.secant(old, new, metric.raw, change / diagonal * change)
    stable = jnp.where((secant.growth > 0) & ~fresh, secant.growth / bend, jnp.inf)
    taken = jnp.isfinite(new.value + secant.growth)
    grown = jnp.where(stable < jnp.inf, jnp.minimum(_GROWTH * state.step, stable), state.step)
    moved = taken & ~fresh
    return Momentum(
        tangent=select(taken, new, old),
        multiplier=multiplier,
        last=jnp.where(moved, x, y),
        streak=jnp.where(moved, streak + 1, 0),
        step=jnp.where(taken, grown, state.step / _RETREAT),
        ceiling=jnp.where(moved, value + model + norm / 2, state.ceiling),
        residual=jnp.where(moved, residual, jnp.inf),
        refuted=state.refuted | problem.refutes(old.value, new.value, secant),
    )


def _prox(problem: Problem, z: Array, modulus: Array, stiffness: Array) -> tuple[Array, Array]:
    """Second comes the squared norm of the result, with the modulus as its weight."""
    root = jnp.where(modulus > 0, jnp.sqrt(modulus), 1)
    rows = zip(problem.layout.leaves(root * z, modulus / stiffness), problem.limits, strict=True)
    blocks, norms = zip(
        *(kind.prox(z, weight, limit) for (kind, z, weight), limit in rows), strict=True
    )
    return join(blocks) / root, jnp.sum(jnp.stack(norms))
