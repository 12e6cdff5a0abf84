"""Gaussian elimination on small positive definite systems, many at once.

Any axes after the first two hold further systems, which LAPACK would take in turn.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def solve(matrix: Array, vectors: Array) -> Array:
    return _eliminated(matrix, vectors, upwards=True)[1]


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The upper triangular R with R^H R = matrix, and the inverse of R^H."""
    return _eliminated(matrix, jnp.eye(len(matrix), dtype=matrix.dtype), upwards=False)


def _eliminated(matrix: Array, vectors: Array, *, upwards: bool) -> tuple[Array, Array]:
    size = len(matrix)

    def clear_column(k: Array, system: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(system, k, axis) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        index = lax.broadcasted_iota(k.dtype, system.shape, 0)
        cleared = system - column * (row / pivot)
        if upwards:
            return jnp.where(index == k, row / pivot, cleared)
        root = jnp.sqrt(pivot.real).astype(row.dtype)
        return jnp.where(index > k, cleared, jnp.where(index == k, row / root, system))

    system = jnp.concatenate([matrix, vectors], axis=1)
    system = lax.fori_loop(np.uint32(0), np.uint32(size), clear_column, system)
    return system[:, :size], system[:, size:]
