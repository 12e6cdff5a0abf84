"""Proximal gradient descent with optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlrn import _inputs
from jaxlrn._inputs import PyTree


class ProximalState(NamedTuple):
    steps: Array


def proximal_update(
    prox: Callable[[PyTree, Any, Any], PyTree],
    hyperparams: PyTree = None,
    *,
    learning_rate: optax.ScalarOrSchedule,
) -> optax.GradientTransformation:
    """An optax transformation that applies a prox to the updated parameters.

    Put it last in a chain. To spare biases, wrap it in `optax.masked`. With
    `optax.inject_hyperparams`, pass `static_args="prox"`, or the prox is taken for a
    schedule.

    Args:
      prox: `prox(params, hyperparams, scaling)`; `scaling` gets the learning rate. For a
        projection, pass `lambda x, radius, _: projection_ball(x, radius, r=...)`.
      hyperparams: passed to `prox`.
      learning_rate: the number or schedule that the optimiser before it uses.

    Example:
      >>> from functools import partial
      >>> import optax
      >>> prox = partial(jaxlrn.prox_norm, r=1)
      >>> solver = optax.chain(optax.sgd(0.5), jaxlrn.proximal_update(prox, 2.0, learning_rate=0.5))
      >>> params, grads = jnp.array([3.0, 1.0]), jnp.array([-2.0, 1.0])
      >>> updates, _ = solver.update(grads, solver.init(params), params)
      >>> print(optax.apply_updates(params, updates))
      [3. 0.]
    """
    if not callable(prox):
        raise TypeError(f"prox must be a function (params, hyperparams, scaling), got {prox!r}.")
    if not callable(learning_rate):
        _inputs.scalar("learning_rate", learning_rate, _inputs.FINITE_NON_NEGATIVE, jnp.float32)

    def init(_: PyTree) -> ProximalState:
        return ProximalState(jnp.zeros((), jnp.int32))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, ProximalState]:
        if params is None:
            raise ValueError("proximal_update needs params: call update(grads, state, params).")
        rate = learning_rate(state.steps) if callable(learning_rate) else learning_rate
        moved = prox(optax.apply_updates(params, updates), hyperparams, rate)
        steps = optax.safe_increment(state.steps)
        return jax.tree.map(jnp.subtract, moved, params), ProximalState(steps)

    return optax.GradientTransformation(init, update)
