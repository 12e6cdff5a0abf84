"""Where a Krylov method saves work on the CPU, and waits on an accelerator."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.control import branch, by_platform
from jaxlrn._backend.decompositions import Factors, svd

T = TypeVar("T")


def at_least(count: Array, most: int, advance: Callable[[T], T], start: T) -> T:
    """`count` steps, where more do no harm. An accelerator takes the `most`, with no test."""
    advance = jax.jit(advance)  # traced once for both
    return by_platform(
        cpu=lambda: lax.fori_loop(jnp.int32(0), count, lambda _, state: advance(state), start),
        accelerator=lambda: lax.fori_loop(0, most, lambda _, state: advance(state), start),
    )


def if_needed(needed: Array, compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`branch`, where `compute` is right in any case. An accelerator always takes it."""
    compute = jax.jit(compute)
    return by_platform(cpu=lambda: branch(needed, compute, otherwise), accelerator=compute)


def leading_half_of_svd(square: Array, used: Array) -> Factors:
    """Of a matrix that is 0 beyond its first `used` rows and columns. It may fail, with NaN.

    A larger SVD than needed would wake the threads of BLAS, which then spin and slow XLA's own.
    """
    half = len(square) // 2

    def of_all() -> Factors:
        return Factors(*(part[..., :half] for part in svd(square, may_fail=True)))

    def of_corner() -> Factors:
        (u, sigma, v), rest = svd(square[:half, :half], may_fail=True), ((0, half), (0, 0))
        return Factors(jnp.pad(u, rest), sigma, jnp.pad(v, rest))

    return if_needed(used > half, of_all, of_corner)
