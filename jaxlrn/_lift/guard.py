"""A proof that what a subspace leaves of a matrix has no singular value above a level.

Let R be that remainder, G a Gaussian block, and p a Chebyshev polynomial that is small on
the bulk of the squared singular values. A value above the level, with vector v, would make
|p(R^H R) G| at least p(level^2) |v^H G|. And |v^H G|^2 has a chi-squared law, so it is below
_LEAST_OVERLAP with a chance of 1e-15: the chance that one test passes wrongly.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._batching import repeat
from jaxlrn._lift import subspace
from jaxlrn._lift.subspace import outside
from jaxlrn._numerics import divide, scaled, squares

_WIDTH = 16
# For a real v. A complex one splits into two real ones, which does no worse.
_LEAST_OVERLAP = 0.1


class _Terms(NamedTuple):
    """The last two terms of the recurrence, both divided by the length of the newer."""

    newer: Array
    older: Array
    log_length: Array
    degree: Array


def growth(bulk: Array, value: Array) -> Array:
    """The log of what each degree gains at `value` on the values up to `bulk`."""
    return 2 * jnp.arccosh(jnp.maximum(divide(value, bulk, jnp.inf), 1))


def forecast(bulk: Array, level: Array, size: int) -> Array:
    """The degree that the proof needs, if the bulk ends where it seems to."""
    return divide(_handicap(size), growth(bulk, level), jnp.inf)


def is_below(
    z: Array, u: Array, v: Array, bulk: Array, level: Array, limit: Array, asked: Array
) -> Array:
    """Are the singular values of (1 - u u^H) z (1 - v v^H) proven to be below `level`?"""
    products, size = subspace.of_matrix(z), z.shape[1]
    inverse, rate = divide(1, bulk), growth(bulk, level)

    def excess(terms: _Terms) -> Array:
        least = terms.degree.astype(rate.dtype) * rate + math.log(_LEAST_OVERLAP**0.5 / 2)
        return jnp.where(terms.degree > 0, terms.log_length - least, 0)

    def advance(terms: _Terms) -> _Terms:
        left = outside(u, scaled(products.forward(terms.newer), inverse))
        # Twice: the rounding of one projection would come back times the largest value.
        right = scaled(products.backward(outside(u, left)), inverse)
        term = 2 * right - terms.newer
        term = outside(v, jnp.where(terms.degree > 0, 2 * term - terms.older, term))
        length = jnp.sqrt(jnp.sum(squares(term)))
        newer, older = (scaled(block, divide(1, length)) for block in (term, terms.newer))
        shrink = jnp.log(jnp.maximum(length, jnp.finfo(length.dtype).eps))
        return _Terms(newer, older, terms.log_length + shrink, terms.degree + 1)

    def undecided(terms: _Terms) -> Array:
        within = (excess(terms) >= 0) & (excess(terms) < 2 * _handicap(size))
        return asked & within & (terms.degree < limit)

    block = outside(v, jnp.asarray(subspace.random_block(size, _WIDTH, z.dtype, seed=1)))
    start = _Terms(block, block, jnp.zeros_like(bulk), jnp.int32(0))
    return asked & (excess(repeat(undecided, advance, start, like=z)) < 0)


def _handicap(size: int) -> float:
    """The log of how much the polynomial must gain."""
    return math.log(2 * math.sqrt(size * _WIDTH / _LEAST_OVERLAP))
