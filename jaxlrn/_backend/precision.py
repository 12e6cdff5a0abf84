"""Matrix products at full precision in code that the caller wrote.

By default a GPU rounds their operands to 11 bits, and a TPU to 8. A product takes the default that
is in force when it is traced, and JAX traces a custom derivative rule only on demand.
"""

from functools import partial
from typing import Any

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxlrn._numerics import graft_lazily

Flat = Any  # a function from arrays to a list of them
full_precision = partial(jax.default_matmul_precision, "highest")


def with_precise_forward_rules(function: Flat) -> Flat:
    def precise(*arrays: Any) -> list[Any]:
        with full_precision():
            return function(*arrays)

    return lambda *arrays: graft_lazily(function(*lax.stop_gradient(arrays)), precise, *arrays)


def with_precise_backward_rules(function: Flat) -> Flat:
    def forward(*inputs: Any) -> tuple[list[Any], Any]:
        def of(moving: dict[int, Any]) -> list[Any]:
            return function(*(moving.get(i, given.value) for i, given in enumerate(inputs)))

        with full_precision():
            results, pull = jax.vjp(of, {i: x.value for i, x in enumerate(inputs) if x.perturbed})
        return results, (pull, results, [None] * len(inputs))

    def backward(saved: Any, changes: list[Any]) -> tuple[Any, ...]:
        pull, results, places = saved
        pairs = zip(changes, results, strict=True)
        with full_precision():
            [found] = pull(
                [zero_from_primal(y) if type(c) is SymbolicZero else c for c, y in pairs]
            )
        return tuple(map(found.get, range(len(places))))

    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(forward, backward, symbolic_zeros=True)
    return wrapped
