"""Control flow that stays cheap and safe under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def only_if(needed: Array, compute: Callable[[Array], T], operand: Array, otherwise: T) -> T:
    """`lax.cond`, except that a `vmap` skips `compute` when no row needs it."""
    # Flat, or XLA may copy it into LAPACK's layout before the loop.
    flat = operand.ravel()

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        # Unless the operand depends on the carry, XLA hoists the work out and always does it.
        return carry[0] & False, compute(jnp.where(carry[0], flat, 0).reshape(operand.shape))

    return lax.while_loop(lambda carry: carry[0], once, (needed, otherwise))[1]


def in_turn(routine: Callable[..., T], *arrays: Array) -> T:
    """Call a LAPACK routine so that a `vmap` on the CPU gives it one matrix at a time.

    jaxlib 0.10 spreads a batch over its thread pool and blocks on it, so as many batched
    calls at once as there are cores deadlock. The arrays must carry no derivative.
    """
    wrapped = custom_vmap(routine)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[T, Any]:
        rows = [
            a if b else jnp.broadcast_to(a, (size, *a.shape))
            for a, b in zip(arrays, batched, strict=True)
        ]
        result = lax.platform_dependent(
            *rows,
            cpu=lambda *rows: lax.map(lambda row: wrapped(*row), rows),
            default=jax.vmap(routine),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped(*arrays)
