"""An answer of rank r, as a product."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend import decompositions
from jaxlrn._inputs.arrays import is_readable, working_dtype
from jaxlrn._inputs.functions import Compiled
from jaxlrn._numerics import PyTree, adjoint, divide, epsilon, graft, matmul, scaled
from jaxlrn._results.notes import Notes

# Under a constraint, version 0.2 left singular values past the r-th of up to about this share of
# the first. They lie under the r-th by a far larger factor than under one another.
_TAIL, _DROP = 1e-4, 30


def factors(x: PyTree, notes: Notes) -> tuple[PyTree, PyTree]:
    tree: Any
    leaves, tree = jax.tree.flatten(x)
    batch = np.shape(notes.status)
    if notes.inner is None and notes.obstacle is None:  # a pickle of version 0.2
        ranks = [_rank_of(x)]
    else:
        ranks = tree.flatten_up_to(notes.inner)
    pairs = []
    for leaf, rank, width in zip(leaves, ranks, notes.widths or [None] * len(leaves), strict=True):
        axes = min(leaf.ndim - len(batch), 2)
        if width is None and rank is not None and axes:
            width = int(np.max(rank, initial=0)) if is_readable(rank) else min(leaf.shape[-axes:])
        pairs.append(_factors((axes, width), leaf, rank, batch=batch))
    return tree.unflatten(pair[0] for pair in pairs), tree.unflatten(pair[1] for pair in pairs)


def _rank_of(x: Any) -> np.ndarray | None:
    """The place of the last steep drop in the singular values. None if they cannot be read."""
    if x.ndim < 2 or not is_readable(x):
        return None
    values = np.nan_to_num(np.asarray(x, complex if jnp.iscomplexobj(x) else float))
    sigma = np.linalg.svd(values, compute_uv=False)
    rounding = 2 * jnp.finfo(x.dtype).eps * np.linalg.norm(sigma, axis=-1, keepdims=True)
    following = np.maximum(np.concatenate([sigma[..., 1:], rounding], -1), rounding)
    drops = (sigma > _DROP * following) & (following <= _TAIL * sigma[..., :1])
    last = np.max(drops * np.arange(1, sigma.shape[-1] + 1), -1)
    return np.maximum(np.where(last > 0, last, np.sum(sigma > rounding, -1)), 1).astype(np.int32)


@Compiled
def _factors(static: tuple[int, Any], x: Array, rank: Array | None) -> tuple[Array, Array]:
    axes, width = static
    if x.ndim > axes:  # results of a `vmap`, or a leaf that is a stack of matrices
        each = 0 if rank is not None and rank.ndim else None
        return jax.vmap(partial(_factors.function, static), (0, each))(x, rank)
    if rank is None or axes == 0:
        if axes == 2:
            return x, jnp.eye(x.shape[1], dtype=x.dtype)
        return x[..., None], jnp.ones(1, x.dtype)
    wide, used = x.astype(working_dtype(x)), jnp.arange(width, dtype=rank.dtype) < rank
    left, right = (_of_matrix if axes == 2 else _of_vector)(wide, used)
    return left.astype(x.dtype), right.astype(x.dtype)


def _of_vector(x: Array, used: Array) -> tuple[Array, Array]:
    """Columns of the identity, and the entries that they pick."""
    order = jnp.argsort(abs(lax.stop_gradient(x)), descending=True)[: used.size]
    order = jnp.pad(order, (0, used.size - order.size), constant_values=-1)
    left = jax.nn.one_hot(jnp.where(used, order, -1), x.size, dtype=x.dtype, axis=0)
    return left, matmul(x, left)


def _of_matrix(x: Array, used: Array) -> tuple[Array, Array]:
    """U diag(sigma) and V^H."""
    fixed, count = lax.stop_gradient(x), min(used.size, *x.shape)
    u, sigma, v = decompositions.svd(jnp.where(jnp.isfinite(fixed), fixed, 0))
    u, v = (jnp.where(used[None, :count], block[:, :count], 0) for block in (u, v))
    v = graft(v, v + _turn(scaled(x - fixed, divide(1, sigma[0])), u, sigma[:count], v))
    # LAPACK's signs are arbitrary. Here the largest entry of each vector is positive.
    pivots = jnp.take_along_axis(v, jnp.argmax(abs(v), 0, keepdims=True), 0)
    v = jnp.pad(v * jnp.conj(_phase(pivots)), ((0, 0), (0, used.size - count)))
    return matmul(x, v), adjoint(v)


def _phase(z: Array) -> Array:
    z = jnp.where(z == 0, 1, z)
    return scaled(z, 1 / abs(z))


def _turn(change: Array, u: Array, sigma: Array, v: Array) -> Array:
    """How v moves as a matrix with no further singular values changes, in units of the first.

    Vectors whose values tie have no derivative of their own, and do not turn into one another.
    """
    sigma = divide(sigma, sigma[0])
    row, column, small = sigma[:, None], sigma[None, :], 8 * epsilon(sigma)
    moved = matmul(adjoint(u), change)
    a = matmul(moved, v)
    apart = abs(column - row) > jnp.maximum(small**0.5 * (column + row), small)
    gaps = jnp.where(apart, column**2 - row**2, 0)
    inside = scaled(scaled(a, row) + scaled(adjoint(a), column), divide(1, gaps))
    outside = adjoint(moved - matmul(a, adjoint(v)))
    return matmul(v, inside) + scaled(outside, divide(1, jnp.where(sigma > small, sigma, 0)))
