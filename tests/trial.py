"""The random trial: float32 solves on defaults, judged in float64 by the best answer known."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matrix_draws
import numpy as np
import signal_draws

import jaxlrn

EPS = np.finfo(np.float32).eps
fit = partial(jaxlrn.approximate_matrix, max_rank=matrix_draws.MAX_RANK)


@jax.jit
def _free(data, weights, r, low, high):
    return fit(data, r=r, weights=weights)


@jax.jit
def _boxed(data, weights, r, low, high):
    return fit(data, r=r, weights=weights, constraint=lambda x: jnp.clip(x, low, high))


@jax.jit
def _correlations(data, weights, r, low, high):
    unit_diagonal = partial(jnp.fill_diagonal, val=1, inplace=False)
    return fit(data, r=r, weights=weights, psd=True, constraint=unit_diagonal)


def _signal(data, weights, r, low, high):
    weights = np.ones_like(data) if weights is None else weights
    return jaxlrn.approximate_signal(data, r=r, weights=weights)


TWO_TONES = {
    "two tones, periodic gaps": (signal_draws.periodic_gaps, _signal),
    "two tones, random gaps": (signal_draws.random_gaps, _signal),
    "two tones, spoilt samples": (signal_draws.spoilt, _signal),
}
PROBLEMS = {
    "signals": (signal_draws.draw, _signal),
    "matrices": (matrix_draws.matrix, _free),
    "boxed matrices": (matrix_draws.matrix, _boxed),
    "correlation matrices": (matrix_draws.correlations, _correlations),
}


def _refitted_matrix(found, data, roots, r):
    """Two sweeps of alternating least squares from x."""
    basis = np.linalg.svd(np.asarray(found.x, float))[2][:r].T
    for _ in range(4):
        rows = np.linalg.pinv(roots[:, :, None] * basis) @ (roots * data)[:, :, None]
        x, basis, data, roots = basis @ rows[:, :, 0].T, rows[:, :, 0], data.T, roots.T
    return x


def _exact_correlations(found, data, roots, r):
    values, vectors = np.linalg.eigh(np.asarray(found.x, float))
    factor = vectors[:, -r:] * np.sqrt(abs(values[-r:]))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T


def _refitted_signal(found, data, roots, r):
    poles = np.asarray(found.poles, complex)[:r]
    powers = poles ** (np.arange(data.size)[:, None] - (data.size - 1) * (abs(poles) > 1))
    return (powers @ np.linalg.lstsq(roots[:, None] * powers, roots * data)[0]).real


def best_known(found, data, roots, truth, r, box=None, correlations=False):
    """The least misfit of the truth, and of an answer near x that is feasible in float64."""
    near = _exact_correlations if correlations else _refitted_matrix
    x = (near if data.ndim == 2 else _refitted_signal)(found, data, roots, r)
    slack = 1
    if box is not None and not (box[0] <= x.min() and x.max() <= box[1]):
        # The box presses. The truncation of a converged x lies in it to the tolerance.
        u, sigma, vh = np.linalg.svd(np.asarray(found.x, float), full_matrices=False)
        x, slack = (u[:, :r] * sigma[:r]) @ vh[:r], 1.001 if found.converged else np.inf
    return min(np.linalg.norm(roots * (truth - data)), slack * np.linalg.norm(roots * (x - data)))


class Solve(NamedTuple):
    """A result, and weighted misfits."""

    found: jaxlrn.Approximation
    misfit: float
    beyond_rounding: float  # of x, with each entry forgiven its own rounding and no other's
    of_truth: float
    best: float


def solved(draw, solve, seed):
    data, weights, truth, r = draw(np.random.default_rng(seed))
    low, high = np.nextafter(np.float32([truth.min(), truth.max()]), np.float32([-np.inf, np.inf]))
    found = solve(data, weights, r, low, high)
    roots = np.sqrt(np.where(np.isnan(data), 0, 1.0 if weights is None else weights.astype(float)))
    data = np.nan_to_num(data.astype(float))
    errors = abs(np.asarray(found.x, float) - data)
    beyond = np.maximum(errors - 4 * EPS * np.maximum(abs(data), np.median(abs(truth))), 0)
    box = (low, high) if solve is _boxed else None
    best = best_known(found, data, roots, truth, r, box, correlations=solve is _correlations)
    return Solve(found, *(np.linalg.norm(roots * e) for e in (errors, beyond, truth - data)), best)


def verdicts(found, misfit, beyond_rounding, of_truth, best):
    converged = bool(found.converged)
    return {
        "solves": 1,
        "bound too high": bool(float(found.lower_bound) > best),
        "false certificate": bool(found.certified) and not beyond_rounding <= 1.001 * best,
        "converged at twice the truth": converged and not beyond_rounding <= 2 * of_truth,
        "converged": converged,
        "certified": bool(found.certified),
        "as good as the truth": bool(beyond_rounding <= of_truth),
    }


def tally(draw, solve, seeds):
    counts = Counter()
    for seed in seeds:
        counts.update({k: int(v) for k, v in verdicts(*solved(draw, solve, seed)).items()})
    return counts
