"""The SVD of a large batch of tiny real matrices.

LAPACK takes them one at a time, and spends most of each call on set-up. One-sided Jacobi
rotations (Hestenes, 1958) treat the whole batch at once, as the last, vectorised axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxlrn._backend import decompositions
from jaxlrn._backend.control import branch
from jaxlrn._backend.decompositions import Factors
from jaxlrn._backend.sums import totals
from jaxlrn._numerics import divide, epsilon

_SMALLEST_BATCH, _MOST_ROWS, _MOST_COLUMNS = 32, 16, 8  # beyond these, LAPACK is as fast
_MAX_SWEEPS = 30
_by_lapack = jax.vmap(decompositions.svd)


def suits(z: Array) -> bool:
    """Is this tall or square matrix small enough for rotations to beat LAPACK?"""
    return z.shape[0] <= _MOST_ROWS and z.shape[1] <= _MOST_COLUMNS and not jnp.iscomplexobj(z)


@custom_vmap
def svd(z: Array) -> Factors:
    """Factors of a matrix near 1. As in `gram`, u is short where sigma is negligible."""
    return decompositions.svd(z)


@svd.def_vmap
def _batched_svd(size: int, _: Any, z: Array) -> tuple[Factors, Any]:
    if size < _SMALLEST_BATCH:
        factors = _by_lapack(z)
    else:
        factors = lax.platform_dependent(z, cpu=_by_rotations, default=_by_lapack)
    return factors, jax.tree.map(lambda _: True, factors)


class _Rotated(NamedTuple):
    columns: Array  # (column, row, matrix): z v above v
    quiet: Array  # rounds since the last rotation
    rounds: Array


def _by_rotations(z: Array) -> Factors:
    batch, rows, n = z.shape
    half, eps = (n + 1) // 2, epsilon(z)
    # Column i meets column half + i. Then all but the first move on, as in a round robin.
    moved = np.r_[0, half, 1 : half - 1, half + 1 : 2 * half, half - 1] if half > 1 else np.r_[0, 1]
    sweep = 2 * half - 1

    def one_round(state: _Rotated) -> _Rotated:
        left, right = state.columns[:half, :rows], state.columns[half:, :rows]
        a, b, overlap = totals(left * left, right * right, left * right, axis=1)
        skew = abs(overlap) > np.sqrt(rows).item() * eps * jnp.sqrt(a * b)
        needed = skew & (jnp.minimum(a, b) > eps**2)
        run = abs(b - a) + jnp.sqrt((b - a) ** 2 + 4 * overlap**2)
        tangent = jnp.where(needed, divide(2 * jnp.where(b < a, -overlap, overlap), run), 0)
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        c, s = jnp.concatenate([cosine, cosine]), jnp.concatenate([-tangent, tangent])
        c, s = c[moved, None], (c * s)[moved, None]
        columns = c * state.columns[moved] + s * state.columns[(moved + half) % (2 * half)]
        return _Rotated(columns, jnp.where(jnp.any(needed), 0, state.quiet + 1), state.rounds + 1)

    start = jnp.concatenate([z, jnp.broadcast_to(jnp.eye(n, dtype=z.dtype), (batch, n, n))], 1)
    zero = jnp.zeros_like(z, jnp.int32, shape=())
    columns, quiet, _ = lax.while_loop(
        lambda s: (s.quiet < sweep) & (s.rounds < _MAX_SWEEPS * sweep),
        one_round,
        _Rotated(jnp.pad(start.T, ((0, n % 2), (0, 0), (0, 0))), zero, zero),
    )
    sigma = jnp.sqrt(jnp.sum(columns[:, :rows] ** 2, axis=1))
    # The padding has no entry in v, and must come last even among zeros.
    order = _descending_order(jnp.where(jnp.any(columns[:, rows:] != 0, axis=1), sigma, -1))[:n]
    columns = jnp.take_along_axis(columns, order[:, None], 0)
    sigma = jnp.take_along_axis(sigma, order, 0)
    u = columns[:, :rows] / jnp.maximum(sigma, eps)[:, None]
    factors = Factors(u.T, sigma.T, columns[:, rows:].T)
    return branch(quiet < sweep, lambda: _by_lapack(z), lambda: factors)


def _descending_order(keys: Array) -> Array:
    """A stable argsort along the first axis, by counting: XLA's sort is not vectorised."""
    index = np.arange(len(keys), dtype=np.int32)
    earlier = (index[:, None] < index[None, :])[:, :, None]
    before = jnp.where(earlier, keys[:, None] >= keys[None, :], keys[:, None] > keys[None, :])
    place = jnp.sum(before, axis=0, dtype=jnp.int32)
    found = place[None] == index[:, None, None]
    return jnp.sum(jnp.where(found, index[None, :, None], 0), axis=1, dtype=jnp.int32)
