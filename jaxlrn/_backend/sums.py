"""Several sums in one pass over their arrays. For a lone sum, `jnp.sum` does as well.

On the CPU, XLA splits each plain reduction into three kernels, each compiled apart, and first
writes out its operand in full. It leaves a joint reduction whole.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.hints import PIECES
from jaxlrn._devices import vary_like

Arrays = tuple[Array, ...]

# `totals` adds entries one after another, in runs. A run of n can lose n / 8 eps if its terms are
# alike, and otherwise loses under the root of n.
_RUN, CAREFUL_RUN = 4096, 64
TOTAL_ROUNDING = _RUN // 8  # eps of the sum of the terms' magnitudes, at worst
_ROWS = 8  # XLA vectorises a joint reduction of this many rows, and no deeper one
_SHORT = 128  # up to here, one run is fast, and accurate enough in float32


def totals(*terms: Array, maxima: int = 0, axis: int | None = None, run: int = _RUN) -> Arrays:
    """The sum of each array, with no derivative. The first `maxima` give max(0, their maximum).

    The arrays broadcast. Along one `axis`, the entries are added in a single run.
    """
    parts = tuple(vary_like(jnp.broadcast_arrays(*lax.stop_gradient(terms)), terms))
    if PIECES.value():  # devices exchange only plain sums cheaply
        return _apart(parts, maxima, axis)
    if axis is not None:
        return _jointly(parts, maxima, (axis,))
    if len(parts) == 1:
        return _apart(parts, maxima)
    while parts[0].size > run:
        if parts[0].shape[-1] > run:
            parts = tuple(_in_runs(part, min(run, CAREFUL_RUN)) for part in parts)
        parts = _jointly(parts, maxima, (parts[0].ndim - 1,))
    return _jointly(parts, maxima, tuple(range(parts[0].ndim)))


def streamed_totals(terms: Callable[[Array], Arrays], z: Array, maxima: int = 0) -> Arrays:
    """`totals(*terms(z))` for an elementwise function of a long z, at the speed of memory."""
    pairs, folded = partial(_combined, maxima), partial(_jointly, maxima=maxima)
    if PIECES.value() and z.ndim and z.size:  # a joint reduction must stay within a piece
        count = math.gcd(len(z), PIECES.value())
        z = z.reshape(count, -1, *z.shape[1:])
        whole = z.shape[1] - z.shape[1] % _ROWS
        if not whole:
            return _apart(terms(z), maxima)
        rows = z[:, :whole].reshape(count, _ROWS, -1, *z.shape[2:])
        found = _apart(folded(terms(rows), axes=(1,)), maxima)
        return found if whole == z.shape[1] else pairs(found, _apart(terms(z[:, whole:]), maxima))
    z = z.ravel()
    if z.size <= _SHORT:
        return folded(terms(z))
    block = _ROWS if z.size <= _ROWS * _SHORT else _ROWS**2
    whole = z.size - z.size % block
    parts = folded(terms(z[:whole].reshape(_ROWS, -1)))
    if block > _ROWS:
        parts = folded(tuple(part.reshape(_ROWS, -1) for part in parts))
    found = folded(parts) if parts[0].size <= 2 * _SHORT else _apart(parts, maxima)
    return found if whole == z.size else pairs(found, folded(terms(z[whole:])))


def _jointly(parts: Arrays, maxima: int, axes: tuple[int, ...] = (0,)) -> Arrays:
    zeros = tuple(lax.full_like(part, 0, shape=()) for part in parts)
    return lax.reduce(parts, zeros, partial(_combined, maxima), axes)


def _combined(maxima: int, a: Arrays, b: Arrays) -> Arrays:
    return (*map(lax.max, a[:maxima], b[:maxima]), *map(lax.add, a[maxima:], b[maxima:]))


def _apart(parts: Arrays, maxima: int, axis: int | None = None) -> Arrays:
    largest = (jnp.max(part, axis, initial=0) for part in parts[:maxima])
    return (*largest, *(jnp.sum(part, axis, dtype=part.dtype) for part in parts[maxima:]))


def _in_runs(x: Array, run: int) -> Array:
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % run)])
    return padded.reshape(*x.shape[:-1], -1, run)
