"""Pytrees of real or complex arrays, as vectors of a real space."""

import math
import operator
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlrn._inputs import PyTree
from jaxlrn._numerics import scaled
from jaxlrn._search.sums import sums


def subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(operator.sub, a, b)


def times(a: PyTree, factor: Array) -> PyTree:
    return jax.tree.map(lambda x: scaled(x, factor), a)


def add_multiple(a: PyTree, factor: Array, b: PyTree) -> PyTree:
    return jax.tree.map(operator.add, a, times(b, factor))


def total(parts: PyTree, dtype: jnp.dtype) -> Array:
    return reduce(operator.add, [part.real.astype(dtype) for part in jax.tree.leaves(parts)])


def as_vector(a: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """All real and imaginary parts in one vector, and the map back."""
    parts = jax.tree.map(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else (x,), a)
    with jax.numpy_dtype_promotion("standard"):
        vector, unravel = ravel_pytree(parts)

    def rebuild(v: Array) -> PyTree:
        return jax.tree.map(lambda _, p: lax.complex(*p) if len(p) == 2 else p[0], a, unravel(v))

    return vector, rebuild


def length(a: PyTree) -> Array:
    """The Euclidean norm, without overflow or underflow, in the narrowest dtype of `a`."""
    sizes = [_length(lax.stop_gradient(x).ravel()) for x in jax.tree.leaves(a)]
    dtype = min((size.dtype for size in sizes), key=lambda dtype: dtype.itemsize)
    return reduce(jnp.hypot, [size.astype(dtype) for size in sizes])


def _length(x: Array) -> Array:
    # One sweep, for entries near 1 and for large and small ones.
    shift = float(jnp.finfo(x.dtype).max) ** 0.625
    shift = 2.0 ** round(math.log2(shift))
    large, middle, small = sums(
        lambda part: tuple((abs(part) * factor) ** 2 for factor in (1 / shift, 1.0, shift)), x
    )
    return jnp.where(
        small < shift**1.5,
        jnp.sqrt(small) / shift,
        jnp.where(middle < jnp.inf, jnp.sqrt(middle), jnp.sqrt(large) * shift),
    )
