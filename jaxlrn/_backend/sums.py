"""Sums in few kernels.

On the CPU, XLA splits a lone reduction into three kernels or more, and leaves a joint one whole.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.hints import PIECES
from jaxlrn._devices import vary_like
from jaxlrn._numerics import graft, matmul

Arrays = tuple[Array, ...]

SMALL = 2**14  # up to here, a `fold` takes microseconds; beyond, XLA has a library for a plain sum
# `totals` adds entries one after another, in runs. A run of n can lose n / 8 eps if its terms are
# alike, and otherwise loses under the root of n.
_RUN, CAREFUL_RUN = 4096, 64
TOTAL_ROUNDING = _RUN // 8  # eps of the sum of the terms' magnitudes, at worst
# XLA vectorises a joint fold of this many rows. It runs deeper folds one entry at a time, and
# writes out the operand of a plain `jnp.sum` in full.
_ROWS = 8
_SHORT = 128  # up to here, one loop is fast, and accurate enough in float32


def fold(*terms: Array, maxima: int = 0, axes: tuple[int, ...] = (0,)) -> Arrays:
    """The sum of each array, one entry at a time. The first `maxima` give max(0, their maximum)."""
    zeros = tuple(lax.full_like(term, 0, shape=()) for term in terms)
    return lax.reduce(terms, zeros, partial(_combined, maxima), axes)


def total(x: Array) -> Array:
    """The sum of a real array, with Knuth's compensation for its rounding, and a derivative."""

    def add(a: Arrays, b: Arrays) -> Arrays:
        rounded = a[0] + b[0]
        part = rounded - a[0]
        return rounded, a[1] + b[1] + ((a[0] - (rounded - part)) + (b[0] - part))

    if PIECES.value() or x.size > SMALL:
        return jnp.sum(x)
    flat, zero = lax.stop_gradient(x).ravel(), lax.full_like(x, 0, shape=())
    parts = lax.reduce((flat, lax.full_like(flat, 0)), (zero, zero), add, (0,))
    return graft(lax.add(*parts), lax.reduce_sum(x, range(x.ndim)))


def batched_total(x: Array) -> Array:
    """The sum of a short vector as a product, which needs no kernel and is fast under `vmap`."""
    return matmul(x, jnp.ones((len(x), 2), x.dtype))[0]


def totals(*terms: Array, maxima: int = 0, run: int = _RUN) -> Arrays:
    """`fold` over all axes of arrays that broadcast, with no derivative."""
    parts = tuple(vary_like(jnp.broadcast_arrays(*lax.stop_gradient(terms)), terms))
    if PIECES.value():  # devices exchange only plain sums cheaply
        return _plain(parts, maxima)
    if len(parts) == 1:
        return (jnp.maximum(*totals(*parts, *parts, maxima=2 * maxima, run=run)),)
    while parts[0].size > run:
        if parts[0].shape[-1] > run:
            parts = tuple(_in_runs(part, min(run, CAREFUL_RUN)) for part in parts)
        parts = fold(*parts, maxima=maxima, axes=(parts[0].ndim - 1,))
    return fold(*parts, maxima=maxima, axes=tuple(range(parts[0].ndim)))


def sweep(terms: Callable[[Array], Arrays], z: Array, maxima: int = 0) -> Arrays:
    """`totals` of what an elementwise function makes of a long z, at the speed of memory."""
    pairs, folded = partial(_combined, maxima), partial(fold, maxima=maxima)
    if PIECES.value() and z.ndim and z.size:  # a fold must stay within a piece
        count = math.gcd(len(z), PIECES.value())
        z = z.reshape(count, -1, *z.shape[1:])
        whole = z.shape[1] - z.shape[1] % _ROWS
        if not whole:
            return _plain(terms(z), maxima)
        rows = z[:, :whole].reshape(count, _ROWS, -1, *z.shape[2:])
        found = _plain(folded(*terms(rows), axes=(1,)), maxima)
        return found if whole == z.shape[1] else pairs(found, _plain(terms(z[:, whole:]), maxima))
    z = z.ravel()
    if z.size <= _SHORT:
        return folded(*terms(z))
    block = _ROWS if z.size <= _ROWS * _SHORT else _ROWS**2
    whole = z.size - z.size % block
    parts = folded(*terms(z[:whole].reshape(_ROWS, -1)))
    if block > _ROWS:
        parts = folded(*(part.reshape(_ROWS, -1) for part in parts))
    found = folded(*parts) if parts[0].size <= 2 * _SHORT else _plain(parts, maxima)
    return found if whole == z.size else pairs(found, folded(*terms(z[whole:])))


def broadcast(scalar: Array, z: Array) -> Array:
    """A copy of `scalar` for each entry of z. Its transpose, a sum, starts with a fold."""
    plain = jnp.broadcast_to(scalar, z.shape)
    if z.size <= _ROWS**2 * _SHORT or PIECES.value():
        return plain
    rows = [jnp.broadcast_to(scalar, z.size // _ROWS)] * _ROWS
    return graft(plain, jnp.concatenate([*rows, jnp.broadcast_to(scalar, z.size % _ROWS)]))


def counter(z: Array) -> jnp.dtype:
    """A dtype that counts the entries of z exactly. Floats are faster where they can."""
    return z.dtype if z.size <= 2 ** jnp.finfo(z.dtype).nmant else jnp.dtype(jnp.int32)


def _combined(maxima: int, a: Arrays, b: Arrays) -> Arrays:
    return (*map(lax.max, a[:maxima], b[:maxima]), *map(lax.add, a[maxima:], b[maxima:]))


def _plain(parts: Arrays, maxima: int) -> Arrays:
    largest = (jnp.max(part, initial=0) for part in parts[:maxima])
    return (*largest, *(jnp.sum(part, dtype=part.dtype) for part in parts[maxima:]))


def _in_runs(x: Array, run: int) -> Array:
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % run)])
    return padded.reshape(*x.shape[:-1], -1, run)
