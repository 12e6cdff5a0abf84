"""Operators on a spectrum: the choice of search, and the cases that no search needs to know."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.roots import bisect, excess
from jaxlrn._gauges.base import BaseGauge, Condensed, PathGauge
from jaxlrn._gauges.custom import Gauge
from jaxlrn._numerics import divide, graft, select
from jaxlrn._search.condense import rth_largest
from jaxlrn._search.explicit import shrink_explicit
from jaxlrn._search.general import shrink_general
from jaxlrn._search.types import Equation, Shrunk, Spectrum, Split, ceiling


def shrink(
    spectrum: Spectrum, r: Array, gauge: BaseGauge, equation: Equation, guess: Split | None = None
) -> Shrunk:
    """The convex operator that `equation` closes."""
    z = spectrum.values
    r = gauge.effective_r(jnp.minimum(r, spectrum.size))
    if isinstance(gauge, PathGauge):
        inner = shrink_explicit(spectrum, r, gauge, equation, guess)
    else:
        assert isinstance(gauge, Gauge)
        inner = shrink_general(spectrum, r, gauge, equation)

    flat = spectrum.peak == 0
    nothing, everything = inner.nothing & ~flat, inner.everything & ~flat
    outside = nothing | everything | flat
    fraction = everything.astype(z.dtype)
    slope, along = inner.slope, fraction * z
    if spectrum.smooth:
        slope = jnp.where(flat, _slope_at_zero(spectrum, gauge, equation), fraction)
        along, slope = graft(along, slope * z), jnp.where(outside, slope, inner.slope)
    count = ceiling(r)
    at_ends = Split(
        jnp.where(everything, count, 1),
        jnp.where(everything, spectrum.size - count, 0),
        jnp.where(nothing, count, 0),
    )
    return Shrunk(
        kept=jnp.where(outside, along, inner.kept),
        rest=jnp.where(outside, z - along, inner.rest),
        slope=slope,
        threshold=jnp.where(everything, 0, inner.threshold),
        norm=jnp.where(outside, 0, inner.norm),
        dual_norm=jnp.where(outside, 0, inner.dual_norm),
        nothing=nothing,
        everything=everything,
        split=select(outside, at_ends, inner.split),
    )


def shrink_leading(
    spectrum: Spectrum, r: Array, gauge: BaseGauge, equation: Equation, guess: Split | None = None
) -> Shrunk:
    """The non-convex operator: keep the floor(r) largest values, and shrink those.

    Of tied values, the earlier ones stay. On at most r values the low-rank inducing norm
    is the gauge itself, so the convex operator does the shrinking.
    """
    z = spectrum.values
    r = jnp.floor(jnp.minimum(r, spectrum.size))
    if spectrum.ordered:
        stays = jnp.arange(z.size, dtype=jnp.int32) < ceiling(r)
        cut = z[jnp.minimum(ceiling(r), z.size) - 1]
    else:
        cut = rth_largest(z, r)
        room = ceiling(r) - jnp.sum(z > cut, dtype=jnp.int32)
        stays = (z > cut) | _first_few(z == cut, room)
    inner = shrink(spectrum._replace(values=jnp.where(stays, z, 0)), r, gauge, equation, guess)
    return inner._replace(
        kept=jnp.where(stays, inner.kept, 0),
        rest=jnp.where(stays, inner.rest, z),
        slope=jnp.where(stays, inner.slope, 0) if spectrum.smooth else inner.slope,
        threshold=lax.stop_gradient(jnp.maximum(inner.threshold, cut)),
        everything=inner.everything & jnp.all(stays | (z == 0)),
    )


def _first_few(mask: Array, count: Array) -> Array:
    places = jnp.arange(mask.size, dtype=jnp.int32)

    def too_many(last: Array) -> Array:
        return jnp.sum(mask & (places <= last), dtype=jnp.int32) > count

    return mask & (places < bisect(too_many, jnp.int32(0), mask.size, cost=mask.size))


def _slope_at_zero(spectrum: Spectrum, gauge: BaseGauge, equation: Equation) -> Array:
    """The slope at z = 0, where the path is one point: that of a change in a single entry."""
    z = spectrum.values
    zero, one = jnp.zeros((), z.dtype), jnp.ones((), z.dtype)
    single = jnp.arange(1 if isinstance(gauge, PathGauge) else spectrum.size) == 0
    size = gauge.measure(Condensed(single.astype(z.dtype), single, zero, zero))

    def difference(x: Array, y: Array) -> Array:
        return excess(equation(x * size, y / size))

    value, rise = jax.jvp(difference, (zero, zero), (one, zero))
    _, fall = jax.jvp(difference, (zero, zero), (zero, -one))
    slope = jnp.where(value == 0, divide(fall, rise + fall), (value < 0).astype(z.dtype))
    return lax.stop_gradient(slope)
