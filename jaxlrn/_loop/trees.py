"""Pytrees of real or complex arrays, as vectors of a real space."""

import operator
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.sums import totals
from jaxlrn._numerics import PyTree, scaled, squares


def subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, a, b)


def times(a: PyTree, factor: Array) -> PyTree:
    return jax.tree.map(lambda x: scaled(x, factor), a)


def add_multiple(a: PyTree, factor: Array, b: PyTree) -> PyTree:
    return jax.tree.map(operator.add, a, times(b, factor))


def real_parts(a: PyTree) -> PyTree:
    """Each leaf as a tuple: itself, or its real and imaginary parts."""
    return jax.tree.map(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else (x,), a)


def from_real_parts(parts: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda _, p: lax.complex(*p) if len(p) == 2 else p[0], like, parts)


def length(a: PyTree) -> Array:
    """The Euclidean norm, without overflow or underflow, in the narrowest dtype of `a`."""
    return lengths(a, near_one=False)[0]


def lengths(*trees: PyTree, near_one: bool = True) -> tuple[Array, ...]:
    """Of like trees, in one sweep of memory if they are known to be near 1, and else in two."""
    columns = list(zip(*map(jax.tree.leaves, lax.stop_gradient(trees)), strict=True))
    dtype = min((column[0].real.dtype for column in columns), key=lambda dtype: dtype.itemsize)

    def of_leaf(arrays: tuple[Array, ...]) -> list[Array]:
        if near_one:
            return [jnp.sqrt(total).astype(dtype) for total in totals(*map(squares, arrays))]
        tiny = jnp.finfo(arrays[0].dtype).tiny
        peaks = totals(*map(abs, arrays), maxima=len(arrays))
        units = [jnp.clip(peak, tiny, 1 / tiny) for peak in peaks]
        sums = totals(*(squares(scaled(a, 1 / u)) for a, u in zip(arrays, units, strict=True)))
        return [(jnp.sqrt(s) * u).astype(dtype) for s, u in zip(sums, units, strict=True)]

    return tuple(reduce(jnp.hypot, row) for row in zip(*map(of_leaf, columns), strict=True))
