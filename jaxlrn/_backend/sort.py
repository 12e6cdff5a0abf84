"""Sorting."""

from jax import Array, lax

from jaxlrn._numerics import bits, from_bits


def descending(z: Array) -> Array:
    """For z >= 0. On the CPU, XLA sorts integers several times faster than floats."""
    return from_bits(lax.sort(bits(z), is_stable=False))[::-1]
