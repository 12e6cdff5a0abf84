"""A lower bound on a signal's objective, from a Hankel matrix that would have rank r."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend import decompositions
from jaxlrn._loop.rank import Rank
from jaxlrn._methods import hankel
from jaxlrn._methods.spectrum import tail_length
from jaxlrn._methods.weighted import Squares, Weighting
from jaxlrn._numerics import scaled

_COLUMNS_A_POLE = 12  # more would raise the bound by under 4%
_MOST_ENTRIES = 2**24  # of the matrix that every signal gets,
_MOST_EXTRA_ENTRIES = 2**19  # and of a second, wider one


def by_stretches(loss: Squares, rank: Rank, weighting: Weighting) -> Array:
    """Eckart and Young's bound, on a Hankel matrix whose rows are short stretches of the signal.

    Each row counts with the least weight in it, so one with a gap drops out. A narrow matrix
    loses r of its columns, and a wide one the signal's ends: one width balances the two, which
    suits a remainder of noise. A second, wider one sees terms that the fit had to leave out.
    """
    length, r = loss.values.size, rank.width
    widest = max(min(_COLUMNS_A_POLE * r, _MOST_ENTRIES // length), 2 * r)
    narrow = min(max(math.isqrt(r * length), r + 1), widest, (length + 1) // 2)
    wide = min(length // 4, _MOST_EXTRA_ENTRIES // length)
    bound, root = jnp.zeros_like(loss.most), lax.sqrt(loss.weights)
    for width in (narrow, wide) if 2 * wide > 3 * narrow else (narrow,):
        matrix = hankel.as_hankel(loss.values, width)
        if not weighting.equal:
            least = lax.reduce_window(root, np.inf, lax.min, (width,), (1,), "VALID")
            matrix = scaled(matrix, least[None])
        sigma = decompositions.singular_values(matrix.T)
        tail = tail_length(sigma, rank.r.astype(root.dtype), matrix.shape)
        # A sample stands in at most `width` stretches.
        bound = jnp.fmax(bound, tail * width**-0.5)
    return bound
