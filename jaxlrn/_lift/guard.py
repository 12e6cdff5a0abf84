"""A proof that what a subspace leaves of a matrix has no singular value above a level.

Let R be that remainder, G a Gaussian block, and p a Chebyshev polynomial that is small on
the bulk of the squared singular values. A value above the level, with vector w, would make
|R p(R^H R) G| at least level p(level^2) |w^H G|. And |w^H G|^2 has a chi-squared law, so it is
below _LEAST_OVERLAP with a chance of 1e-15: the chance that one test passes wrongly.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.control import anywhere, iterate
from jaxlrn._devices import vary_like
from jaxlrn._lift.subspace import Linear, outside, random_block
from jaxlrn._numerics import scaled, squares

_WIDTH = 8
# For a real w. A complex one splits into two real ones, which does no worse.
_LEAST_OVERLAP = 7.8e-4
_SPARE_DEGREES = 3
_USUAL_DEGREES = 6  # enough where a gap is clear


class Test(NamedTuple):
    """The numbers of one proof. Each degree divides the polynomial by its growth at the level."""

    asked: Array
    gain: Array  # on R^H R
    decay: Array  # the inverse of that growth
    passing: Array  # the square of the least length that a value above the level would give
    limit: Array  # on the degree


class _Terms(NamedTuple):
    newer: Array
    older: Array
    degree: Array
    energy: Array  # the squared length of R times the older term


def growth(bulk: Array, value: Array) -> Array:
    """The log of what each degree gains at `value` on the values up to `bulk`."""
    return 2 * jnp.log(_stretched(bulk, value) / bulk)


def _stretched(bulk: Array, value: Array) -> Array:
    value = jnp.maximum(value, bulk)
    return value + jnp.sqrt((value - bulk) * (value + bulk))


def forecast(bulk: Array, level: Array, size: int) -> Array:
    """The degree that the proof needs, if the bulk ends where it seems to."""
    return math.log(2 * math.sqrt(size * _WIDTH / _LEAST_OVERLAP)) / growth(bulk, level)


def plan(bulk: Array, level: Array, size: int, due: Array, degrees: Array) -> Test:
    """A test is asked for if it is `due`, and seems to need no more than these degrees."""
    stretched, needed = _stretched(bulk, level), forecast(bulk, level, size)
    asked = due & (needed <= degrees.astype(bulk.dtype))
    # The bulk may end later than it seems to. But against a tie with the level, no degree helps.
    limit = (2 * jnp.where(asked, needed, 0)).astype(jnp.int32) + _SPARE_DEGREES
    gain, decay = (2 / stretched) ** 2, (bulk / stretched) ** 2
    return Test(asked, gain, decay, level**2 * (_LEAST_OVERLAP / 4), limit)


def passes(z: Linear, v: Array, test: Test) -> Array:
    """Are the singular values of z (1 - v v^H) proven to lie below the level?"""

    def undecided(last: _Terms) -> Array:
        return anywhere(test.asked & (test.passing <= last.energy) & (last.degree <= test.limit))

    def advance(last: _Terms) -> _Terms:
        # Twice: the rounding of one projection would come back times the largest value.
        block = outside(v, outside(v, last.newer))
        left = z.forward(block)
        energy = jnp.where(last.energy < test.passing, last.energy, jnp.sum(squares(left)))
        term = scaled(z.backward(left), test.gain) - scaled(block, 2 * test.decay)
        term = jnp.where(last.degree > 0, term - scaled(last.older, test.decay**2), term / 2)
        return _Terms(term, block, last.degree + 1, energy)

    block = jnp.asarray(random_block(len(v), _WIDTH, v.dtype, seed=1))
    start = vary_like(_Terms(block, block, jnp.int32(0), test.passing), (v, test))
    return test.asked & (iterate(undecided, advance, start, _USUAL_DEGREES).energy < test.passing)
