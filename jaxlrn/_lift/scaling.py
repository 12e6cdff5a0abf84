"""Bring an array near 1, exactly, and keep NaN and infinity out of everything below."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._numerics import bits, from_bits, graft, nan_unless, scaled
from jaxlrn._search.sums import reductions


class Scaled(NamedTuple):
    array: Array  # x / unit; zeros if x is not finite
    peak: Array  # its largest magnitude
    unit: Array  # a power of two
    finite: Array


def rescale(x: Array) -> Scaled:
    def terms(part: Array) -> tuple[Array, Array]:
        size = abs(part)
        return size, (~jnp.isfinite(size)).astype(size.dtype)

    peak, faults = reductions(terms, lax.stop_gradient(x), maxima=2)
    info, finite = jnp.finfo(peak.dtype), faults == 0
    regular = finite & (peak >= info.tiny)
    exponent = from_bits(bits(peak) >> info.nmant << info.nmant)
    # The cap keeps 1 / unit a normal number.
    unit = jnp.where(regular, jnp.minimum(exponent, 0.5 / info.tiny), 1)
    value = jnp.where(regular, scaled(x, 1 / unit), 0)
    array = graft(value, scaled(x, nan_unless(finite, unit) / unit))
    return Scaled(array, jnp.where(regular, peak / unit, 0), unit, finite)
