"""Reductions over a vector, in one sweep of memory."""

import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

# XLA vectorises a fold of this many rows on the CPU. It runs deeper folds one entry at
# a time, and writes out the operands of a plain `jnp.sum` in full.
_FOLD = 8
_SHORT = 256


def sums(terms: Callable[[Array], tuple[Array, ...]], z: Array) -> tuple[Array, ...]:
    """The sum of each array that the elementwise function `terms` makes of z."""
    return _reduce(terms, z, operator.add)


def largest(term: Callable[[Array], Array], z: Array) -> Array:
    """The maximum of a non-negative elementwise function of z."""
    return _reduce(lambda part: (term(part),), z, lax.max)[0]


def _reduce(
    terms: Callable[[Array], tuple[Array, ...]],
    z: Array,
    combine: Callable[[Array, Array], Array],
) -> tuple[Array, ...]:
    def both(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(map(combine, a, b))

    def fold(parts: tuple[Array, ...]) -> tuple[Array, ...]:
        return lax.reduce(parts, tuple(jnp.zeros((), p.dtype) for p in parts), both, (0,))

    if z.size <= _SHORT:
        return fold(terms(z))
    whole = z.size - z.size % _FOLD
    columns = fold(terms(z[:whole].reshape(_FOLD, -1)))
    # A reduction of one array is summed pairwise, which float32 needs.
    totals = tuple(fold((column,))[0] for column in columns)
    return totals if whole == z.size else both(totals, fold(terms(z[whole:])))
