"""Gaussian elimination on small positive definite systems, many at once.

Any axes after the first two hold further systems, which LAPACK would take in turn.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def solve(matrix: Array, vectors: Array) -> Array:
    def clear_column(k: Array, system: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(system, k, axis) for axis in (0, 1))
        row /= lax.dynamic_index_in_dim(row, k, 1)
        index = lax.broadcasted_iota(k.dtype, system.shape, 0)
        return jnp.where(index == k, row, system - column * row)

    size, system = len(matrix), jnp.concatenate([matrix, vectors], axis=1)
    return lax.fori_loop(np.uint32(0), np.uint32(size), clear_column, system)[:, size:]
