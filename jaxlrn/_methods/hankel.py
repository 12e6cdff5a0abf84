"""Hankel matrices, and their signals."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def nearest_hankel(z: Array) -> Array:
    """Each anti-diagonal, replaced by its mean."""
    # As a correction to one of its entries, or the sum of many equal ones would round badly.
    rough, rows = jnp.concatenate([z[:-1, 0], z[-1]]), z.shape[0]
    return as_hankel(rough + antidiagonal_means(z - as_hankel(rough, rows)), rows)


def antidiagonal_means(z: Array) -> Array:
    z = z.T if z.shape[0] > z.shape[1] else z
    rows, length = z.shape[0], sum(z.shape) - 1
    # Rows of length + 1 entries, read with `length`, shift by one place each.
    skewed = jnp.pad(z, ((0, 0), (0, rows))).ravel()[: rows * length].reshape(rows, length)
    return jnp.sum(skewed, axis=0) / antidiagonal_lengths(length, rows).astype(z.dtype)


def antidiagonal_lengths(length: int, rows: int) -> np.ndarray:
    places = np.arange(1, length + 1)
    return np.minimum(np.minimum(places, places[::-1]), min(rows, length + 1 - rows))


def as_hankel(signal: Array, rows: int) -> Array:
    length, columns = signal.size, signal.size + 1 - rows
    if rows > columns:
        return as_hankel(signal, columns).T
    return jnp.pad(jnp.tile(signal, rows), (0, rows)).reshape(rows, length + 1)[:, :columns]
