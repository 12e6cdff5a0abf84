"""Control flow that stays cheap under `vmap`, and on an accelerator.

There the host waits for the device at each `cond` and at each test of a `while_loop`, but not
in a loop of fixed length.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxlrn._devices import vary_like
from jaxlrn._numerics import select

T = TypeVar("T")


@custom_vmap
def anywhere(condition: Array) -> Array:
    """The condition; under `vmap`, one answer for all rows: does it hold in any?

    A branch or a loop on it stays one branch or loop, and what the rows share stays shared.
    """
    return condition


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(condition)), False


def branch(needed: Array, compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """`compute()` for every row of a `vmap` if any row needs it, else `otherwise()`."""
    return lax.cond(anywhere(needed), varying(compute, needed), varying(otherwise, needed))


def varying(compute: Callable[[], T], like: Any) -> Callable[[], T]:
    return lambda: vary_like(compute(), like)


def repeat(unfinished: Callable[[T], Array], advance: Callable[[T], T], start: T, like: Any) -> T:
    """`lax.while_loop`, in which every row of a `vmap` goes on until all have finished.

    `like` holds the arrays that the loop reads.
    """
    return lax.while_loop(
        lambda state: anywhere(unfinished(state)),
        lambda state: vary_like(advance(state), like),
        vary_like(start, like),
    )


def by_platform(*, cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """One of two ways to the same result, chosen when the program is lowered."""
    return lax.platform_dependent(cpu=cpu, default=accelerator)


def iterate(
    unfinished: Callable[[T], Array], advance: Callable[[T], T], start: T, stride: int
) -> T:
    """`lax.while_loop`. An accelerator takes `stride` steps to a test, and drops any too many."""
    advance = jax.jit(advance)  # traced once for both

    def step(_: Array, state: T) -> T:
        return select(unfinished(state), advance(state), state)

    return by_platform(
        cpu=lambda: lax.while_loop(unfinished, advance, start),
        accelerator=lambda: lax.while_loop(
            unfinished, partial(lax.fori_loop, 0, stride, step), start
        ),
    )


def at_least(count: Array, most: int, advance: Callable[[T], T], start: T) -> T:
    """`count` steps, where more do no harm. An accelerator takes the `most`, with no test."""
    step = jax.jit(lambda _, state: advance(state))  # traced once for both
    return by_platform(
        cpu=lambda: lax.fori_loop(jnp.int32(0), count, step, start),
        accelerator=lambda: lax.fori_loop(np.int32(0), np.int32(most), step, start),
    )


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


def opaque(x: Array) -> Array:
    """x. If a caller closed over it, XLA would else run parts of the program as it compiles."""
    return lax.optimization_barrier(x)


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
