"""A little work that is only sometimes needed."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax

from jaxlrn._backend.control import by_platform
from jaxlrn._devices import vary_like
from jaxlrn._numerics import select

T = TypeVar("T")


def applied_if(needed: Array, step: Callable[[T], T], start: T, times: int = 1) -> T:
    """`start` after so many steps if they are needed, and else `start` itself.

    The CPU skips needless steps. An accelerator takes them, for its host would wait at a branch.
    """
    step, start = jax.jit(step), vary_like(start, (needed, start))  # traced once for both

    def applied(unroll: bool) -> T:
        return lax.fori_loop(0, times, lambda _, state: step(state), start, unroll=unroll)

    return by_platform(
        cpu=lambda: lax.cond(needed, lambda: applied(unroll=times == 1), lambda: start),
        accelerator=lambda: select(needed, applied(unroll=True), start),
    )
