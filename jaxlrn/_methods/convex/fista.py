"""The accelerated proximal gradient method on the convex relaxation, one gradient a step.

This is Beck and Teboulle's FISTA, with O'Donoghue and Candès's restart. The step follows the
curvature between the last two gradients, up as well as down.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.control import choose, scalar_block
from jaxlrn._backend.sums import totals
from jaxlrn._methods.convex import lagrangian
from jaxlrn._methods.convex.lagrangian import Multiplier
from jaxlrn._methods.convex.problem import Problem, Tangent, join, secant

_GROWTH = 1.2  # the most by which a step is longer than the last
_OVERSHOOT = 4  # a step that was this many times too long is taken back, and cut as much


class Iterate(NamedTuple):
    tangent: Tangent  # at the extrapolated point; a value of NaN asks for it to be evaluated
    last: Array  # the last prox
    streak: Array  # steps since the last restart
    step: Array
    ceiling: Array  # an estimate from above of the relaxation's optimum
    refuted: Array


def starting_at(tangent: Tangent) -> Iterate:
    zero = jnp.zeros_like(tangent.value)
    return Iterate(tangent, tangent.x, zero, zero + 0.5, zero + jnp.inf, zero > 0)


def metric_of(problem: Problem, scale: Array) -> Array:
    return join(problem.layout.map("metric", scale))


def advance(
    problem: Problem, state: Iterate, metric: Array, multiplier: Multiplier | None = None
) -> Iterate:
    layout, modulus, old = problem.layout, problem.modulus, state.tangent
    y, value, gradient = lagrangian.augmented(problem, old, multiplier)
    stiffness = metric / state.step + (0 if multiplier is None else multiplier.weight)
    z = y - (gradient - modulus * y) / stiffness
    blocks, norms = zip(
        *layout.map("prox", z, layout.blocks(modulus / stiffness), problem.limits), strict=True
    )
    move, momentum = (x := join(blocks)) - y, x - state.last
    onward, model = totals(
        stiffness * move * momentum,
        (gradient + stiffness / 2 * move) * move - modulus * y * (x - y / 2),
    )
    fresh, streak = jnp.isnan(old.value), jnp.where(onward < 0, 0, state.streak)
    new = problem.tangent(jnp.where(fresh, y, x + streak / (streak + 3) * momentum))
    # An entry that the prox holds at 0 cannot make the steps unstable.
    change = jnp.where(new.x != y, new.gradient - old.gradient, 0 * new.gradient)
    sums, [changed] = secant(old, new, jnp.sqrt(metric), change / metric * change)

    def decide() -> tuple[Array, ...]:
        stable = jnp.where((sums.growth > 0) & ~fresh, sums.growth / changed, jnp.inf)
        taken = jnp.isfinite(new.value + changed) & (state.step <= _OVERSHOOT * stable)
        grown = jnp.where(stable < jnp.inf, jnp.minimum(_GROWTH * state.step, stable), state.step)
        step = jnp.where(taken, grown, state.step / _OVERSHOOT)
        moved = taken & ~fresh
        ceiling = jnp.where(moved, value + model + modulus / 2 * sum(norms), state.ceiling)
        return taken, moved, jnp.where(moved, streak + 1, 0), step, ceiling

    taken, moved, streak, step, ceiling = scalar_block(decide)
    refuted = scalar_block(lambda: state.refuted | problem.refutes(old.value, new.value, sums))
    return Iterate(choose(taken, new, old), jnp.where(moved, x, y), streak, step, ceiling, refuted)
