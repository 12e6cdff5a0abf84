"""The one notion of rounding: each entry has its own, and it excuses no other entry's misfit."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import totals
from jaxlrn._numerics import divide, epsilon, scaled, squares

ACCURACY = 1e-3  # a certificate holds to this share of the objective
COMPUTED = 4  # a computed entry is off by up to this many eps of its own size,
SHARED = 16  # and by up to this many of the typical size, which a decomposition spreads around
HEAVY = SHARED**2  # times the typical weight: that rounding would then show in the objective


class Misfit(NamedTuple):
    objective: Array
    rounding: Array  # how much of the objective one eps in each entry can explain
    exact: Array  # the objective is rounding alone, so no answer is better


class Sizes(NamedTuple):
    """Of the known data, whatever their weights."""

    mean: Array
    typical: Array  # the root mean square
    bulk_weight: Array  # that of the entries which make up `typical`


def sizes_of(data: Array, weights: Array) -> Sizes:
    """The data are near 1, and 0 where the weight is."""
    known, energy = weights > 0, squares(data)
    count, total, energy, logs = totals(
        known.astype(energy.dtype), data, energy, energy * jnp.log(jnp.where(known, weights, 1))
    )
    return Sizes(scaled(total, 1 / count), jnp.sqrt(energy / count), jnp.exp(divide(logs, energy)))


def entry_rounding(data: Array, weights: Array, sizes: Sizes) -> tuple[Array, Array]:
    """One eps of each entry's own size, and of the typical size: squared, times the weight.

    An entry that weighs more than the bulk was asked to be more accurate, as under a relative
    error. So the typical size counts only with the bulk's weight.
    """
    eps = epsilon(data)
    shared = jnp.minimum(weights, sizes.bulk_weight) * (eps * sizes.typical) ** 2
    return weights * squares(data) * eps**2, shared


def misfit(x: Array, data: Array, weights: Array, sizes: Sizes) -> Misfit:
    """The weighted distance from x to the data, with no derivative."""
    own, shared = entry_rounding(data, weights, sizes)
    known, errors = weights > 0, squares(x - data)
    weighted, excused = weights * errors, jnp.maximum(COMPUTED**2 * own, SHARED**2 * shared)
    objective, rounding, allowed, overdraft, plain, spread, count = totals(
        weighted,
        jnp.minimum(weighted, jnp.maximum(own, shared)),
        excused,
        jnp.where(weighted > 0, weighted / excused, 0),
        jnp.where(known, errors, 0),
        jnp.where(known, squares(data - sizes.mean), 0),
        known.astype(weights.dtype),
    )

    # A fit that misses a visible share of the data's spread is not exact, whatever the offset.
    least = count * (COMPUTED * epsilon(data) * sizes.typical) ** 2
    invisible = plain <= jnp.maximum(ACCURACY**2 * spread, least)
    exact = (objective <= allowed) & (overdraft <= count) & invisible
    return Misfit(jnp.sqrt(objective), jnp.sqrt(rounding), exact)


def svd_rounding(shape: tuple[int, ...]) -> tuple[float, float]:
    """The error of an SVD, in eps of the Frobenius norm; and its part along the last vectors.

    These cover, with a margin, the worst that LAPACK and the TPU's algorithm were seen to do. Both
    come from long sums of like terms, as in a constant matrix, so they grow with the size.
    """
    return 32 + min(shape) / 4, 1 + math.prod(shape) ** 0.25 / 2


def snapped(x: Array, data: Array, weights: Array, terms: Array) -> Array:
    """x, with each heavy entry that equals its datum to rounding made equal to the last bit.

    One eps there could outweigh the whole misfit. `terms` is the sum of the magnitudes that were
    added to give each entry, and 1 is the typical weight.
    """
    near = abs(x - data) <= COMPUTED * epsilon(x) * jnp.maximum(terms, abs(data))
    return jnp.where(near & (weights > HEAVY), data, x)
