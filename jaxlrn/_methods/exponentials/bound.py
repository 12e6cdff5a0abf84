"""Lower bounds on a signal's objective, from Hankel matrices that would have rank r."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.control import in_turn
from jaxlrn._backend.sums import TOTAL_ROUNDING, totals
from jaxlrn._loop.rank import Rank
from jaxlrn._loop.settings import Settings
from jaxlrn._methods import hankel
from jaxlrn._methods.squares import low_rank, nearest
from jaxlrn._methods.weighted import Squares, Weighting
from jaxlrn._numerics import epsilon, scaled

_COLUMNS_A_POLE = 12  # more would raise the bound by under 4%
_MOST_ENTRIES = 2**24  # of the matrix that every signal gets,
_MOST_WHOLE_ENTRIES = 2**22  # of the caller's own Hankel matrix,
_MOST_EXTRA_ENTRIES = 2**19  # and of a second, wider one, or one that a solver iterates on
_RELAXED_WORK = 2**31  # in all iterations, were each a full decomposition
_LEAST_RELAXED = 10  # iterations, whatever they cost
_SVD_ROUNDING = 3  # eps of the matrix's norm, from its entries and its decomposition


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
        # A sample stands in at most `width` stretches.
        bound = jnp.fmax(bound, _distance_to_rank(matrix, rank) * width**-0.5)
    return bound


def by_hankel(
    loss: Squares, rank: Rank, window: int, settings: Settings, *, limit: int
) -> tuple[Array, Array]:
    """For the Frobenius norm of the Hankel matrix: its own bound, and the iterations it took."""
    length, columns = loss.values.size, loss.values.size + 1 - window
    counts = hankel.antidiagonal_lengths(length, window).astype(loss.weights.dtype)
    share, bound, iterations = jnp.min(loss.weights / counts), 0 * loss.most, jnp.int32(0)
    if window * columns <= _MOST_WHOLE_ENTRIES:
        bound = _distance_to_rank(hankel.as_hankel(loss.values, min(window, columns)), rank)
    if window * columns <= _MOST_EXTRA_ENTRIES:
        most = max(_RELAXED_WORK // (window * columns * min(window, columns)), _LEAST_RELAXED)
        allowed = jnp.where(share > 0, np.int32(min(most, limit)), 0)
        h, r = hankel.as_hankel(loss.values, window), rank.r.astype(share.dtype)
        problem, tracker = hankel.problem_of(h), low_rank.checked_tracker("signal", h, rank.width)
        start = problem.resting_at(h, jnp.zeros_like(h), jnp.ones_like(r))
        end, relaxed = nearest.relax(problem, start, r, tracker, settings, allowed)
        bound, iterations = jnp.fmax(bound, relaxed), end.iterations
    return jnp.fmax(bound, 0) * jnp.sqrt(share), iterations


def _distance_to_rank(wide: Array, rank: Rank) -> Array:
    """Less its rounding. NaN if the decomposition fails."""
    sigma = in_turn(lambda a: lax.linalg.svd(a.T, full_matrices=False, compute_uv=False), wide)
    beyond = np.arange(sigma.size, dtype=np.int32) >= rank.r
    tail, whole = map(lax.sqrt, totals(jnp.where(beyond, sigma**2, 0), sigma**2))
    return tail - epsilon(sigma) * (TOTAL_ROUNDING / 4 * tail + _SVD_ROUNDING * whole)
