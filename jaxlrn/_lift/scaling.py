"""Bring an array near 1, exactly, and keep NaN and infinity out of everything below."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.control import scalar_block
from jaxlrn._backend.hints import PIECES
from jaxlrn._backend.sums import SMALL, fold, sweep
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
    def terms(part: Array) -> tuple[Array, Array]:
        size = abs(part)
        return size, (~jnp.isfinite(size)).astype(size.dtype)

    fixed = lax.stop_gradient(x)
    if x.ndim != 2 or PIECES.value():
        largest, faults = sweep(terms, fixed, maxima=2)
    elif x.size <= SMALL:
        largest, faults = fold(*terms(fixed.ravel()), maxima=2)
    else:  # Two library calls, with nothing to compile. That maximum passes over NaN.
        largest, faults = jnp.max(abs(fixed)), jnp.sum(fixed - fixed)
    info = jnp.finfo(largest.dtype)

    def scalars() -> tuple[Array, ...]:
        finite = (faults == 0) & (largest <= info.max)
        regular = finite & (largest >= info.tiny)
        exponent = from_bits(bits(largest) >> info.nmant << info.nmant)
        # The cap keeps 1 / unit a normal number.
        unit = jnp.where(regular, jnp.minimum(exponent, 0.5 / info.tiny), 1)
        return jnp.where(regular, largest / unit, 0), unit, 1 / unit, finite

    peak, unit, inverse, finite = scalar_block(scalars)
    value = jnp.where(peak > 0, scaled(x, inverse), 0)
    return Scaled(graft(value, scaled(x, nan_unless(finite, unit) * inverse)), peak, unit, finite)
