"""Bring an array near 1, exactly, and keep NaN and infinity out of everything below."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import totals
from jaxlrn._numerics import bits, from_bits, graft, nan_unless, scaled
from jaxlrn._search.types import Shrunk, Split


class Scaled(NamedTuple):
    array: Array  # x / unit; zeros if x is not finite
    peak: Array  # its largest magnitude
    unit: Array  # a power of two
    finite: Array


class Lifted(NamedTuple):
    """An operator's result on a vector or a matrix."""

    value: Array  # in the caller's units, and times the mark
    mark: Array  # 1, or NaN for bad input
    norm: Array  # of the value, divided by the unit
    unit: Array
    split: Split


def restored(x: Array, data: Scaled, result: Array, shrunk: Shrunk, valid: Array) -> Lifted:
    """From the result on `data.array`. Where nothing is shrunk, it is x to the last bit."""
    result, mark = scaled(result, data.unit), nan_unless(valid & data.finite, data.unit)
    result = scaled(graft(jnp.where(shrunk.everything, x, result), result), mark)
    # The second term gives a bad argument's NaN to all derivatives in x.
    value = graft(result, result + scaled(x, mark - 1))
    return Lifted(value, mark, shrunk.norm, data.unit, shrunk.split)


def rescale(x: Array) -> Scaled:
    # As integers, NaN and infinity lie above all numbers, and negative floats below 0.
    signed = abs(x) if jnp.iscomplexobj(x) else x
    largest = from_bits(jnp.maximum(*totals(bits(signed), bits(-signed), maxima=2)))
    info, finite = jnp.finfo(largest.dtype), largest < jnp.inf
    regular = finite & (largest >= info.tiny)
    exponent = from_bits(bits(largest) >> info.nmant << info.nmant)
    # The cap keeps 1 / unit a normal number.
    unit = jnp.where(regular, jnp.minimum(exponent, 0.5 / info.tiny), 1)
    value = jnp.where(regular, scaled(x, 1 / unit), 0)
    array = graft(value, scaled(x, nan_unless(finite, unit) / unit))
    return Scaled(array, jnp.where(regular, largest / unit, 0), unit, finite)
