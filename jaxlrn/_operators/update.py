"""Proximal gradient descent with optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxlrn._inputs.arrays import is_traced, read, working_dtype
from jaxlrn._inputs.functions import check_callable
from jaxlrn._inputs.scalars import Domain, scalar
from jaxlrn._numerics import PyTree

# A schedule that ends at 0 can round to just below it.
_ROUNDING = 1e-6
_RATE = Domain("a finite number, at least 0", lambda v: (v >= -_ROUNDING) & (v < float("inf")))


class ProximalState(NamedTuple):
    steps: Array


def proximal_update(
    prox: Callable[[PyTree, Any, Any], PyTree],
    hyperparams: PyTree = None,
    *,
    learning_rate: optax.ScalarOrSchedule,
) -> optax.GradientTransformation:
    """An optax transformation that applies a prox to the updated parameters.

    Put it last in a chain. A prox with `groups` prunes whole rows or channels. To spare biases,
    wrap it in `optax.masked`. With `optax.inject_hyperparams`, pass `static_args="prox"`, or the
    prox is taken for a schedule.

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
    check_callable("prox", prox, "(params, hyperparams, scaling)")
    if not callable(learning_rate):
        scalar("learning_rate", learning_rate, _RATE, jnp.float32)

    def init(_: PyTree) -> ProximalState:
        return ProximalState(jnp.zeros((), jnp.int32))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, ProximalState]:
        if params is None:
            raise ValueError("proximal_update needs params: call update(grads, state, params).")
        rate = learning_rate(state.steps) if callable(learning_rate) else learning_rate
        point = jax.tree.map(_stepped, updates, params, is_leaf=_is_none)
        # An operator would take scalars alone for a vector written as a list.
        if all(leaf.ndim == 0 for leaf in jax.tree.leaves(point)):
            point = jax.tree.map(jnp.atleast_1d, point)
        moved = prox(point, hyperparams, _not_below_zero(rate))
        updates = jax.tree.map(_update_to, updates, params, moved, is_leaf=_is_none)
        return updates, ProximalState(optax.safe_increment(state.steps))

    return optax.GradientTransformation(init, update)


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _is_learned(param: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(param), jnp.inexact)


def _stepped(update: Any, param: Any) -> Any:
    """In at least float32, or a step shorter than the parameter's rounding would be lost."""
    if update is None:
        return None
    param = read("params", param)
    if not _is_learned(param):
        return param
    dtype = working_dtype(param)
    return jnp.asarray(param, dtype) + jnp.asarray(update).astype(dtype)


def _update_to(update: Any, param: Any, moved: Array) -> Any:
    if update is None or jnp.result_type(update) == jax.dtypes.float0:
        return update
    if not _is_learned(param):
        return jnp.zeros_like(update)
    change = moved.reshape(jnp.shape(param)) - jnp.asarray(param, moved.dtype)
    return change.astype(jnp.result_type(update) if _is_learned(update) else moved.dtype)


def _not_below_zero(rate: Any) -> Any:
    if is_traced(rate):
        return jnp.where((rate < 0) & (rate >= -_ROUNDING), 0, rate)
    return 0.0 if -_ROUNDING <= rate < 0 else rate
