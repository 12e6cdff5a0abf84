"""The package's one solver loop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.control import iterate
from jaxlrn._devices import vary_like
from jaxlrn._loop.progress import Progress
from jaxlrn._numerics import without_derivative

State = TypeVar("State")


class Report(NamedTuple):
    """What an iteration tells the loop."""

    done: Array
    residual: Array  # relative; for the progress bar


def run(
    advance: Callable[[State, Array], tuple[State, Report]],
    start: State,
    *,
    limit: Array | int,
    progress: Progress | None,
    like: Any,
    stride: int = 1,
) -> tuple[State, Array]:
    """Repeat `advance(state, iterations so far)`. Returns the last state and the iterations.

    `like` holds the arrays that the loop reads. The result carries no derivative. Under
    `vmap`, each row keeps the state in which it was done. An accelerator takes `stride` iterations
    to a test of whether it is.
    """

    def body(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, count, _ = carry
        state, report = advance(state, count)
        if progress is not None:
            progress.report(count + 1, report.residual)
        return vary_like((state, count + 1, report.done), like)

    def loop() -> tuple[State, Array]:
        first = vary_like((start, jnp.int32(0), jnp.array(False)), like)
        repeat = lax.while_loop if progress or stride == 1 else partial(iterate, stride=stride)
        state, count, _ = repeat(lambda c: ~c[2] & (c[1] < limit), body, first)
        if progress is not None:
            progress.finish(count)
        return state, count

    return without_derivative(loop)
