"""The best signal of rank r: a sum of damped exponentials, and a bound on it."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlrn._inputs import arrays, labels, scalars, tables
from jaxlrn._inputs.functions import Compiled
from jaxlrn._loop.rank import Rank, read_rank
from jaxlrn._loop.settings import Settings, checked_settings
from jaxlrn._methods import hankel, weighted
from jaxlrn._methods.exponentials import bound, search, terms
from jaxlrn._methods.squares.bound import of_hankel_matrix
from jaxlrn._methods.weighted import Weighting
from jaxlrn._numerics import nan_unless
from jaxlrn._results.approximation import Approximation

_RELAXED_PART = 4  # the convex relaxation may take this part of max_iter


def approximate_signal(
    signal: ArrayLike,
    *,
    r: ArrayLike,
    weights: ArrayLike | Literal["hankel"] | None = None,
    window: int | None = None,
    max_rank: int | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_iter: int = 2000,
    progress: bool = False,
) -> Approximation:
    r"""The sum of r damped exponentials nearest to a signal, with a bound on how good it is.

    $$\operatorname*{argmin}_x \; \sqrt{\textstyle\sum_t w_t \, |x_t - \mathrm{signal}_t|^2}
    \quad \text{subject to} \quad x_t = \sum_{k=1}^r a_k \, p_k^t$$

    With their limits, these are the signals whose Hankel matrix, `H[i, j] = x[i + j]`, has rank at
    most r. A real oscillation counts 2, a constant 1 and a straight line 2. The answer is the best
    of several local optima, and a real signal stays real. The arguments not listed here are those
    of `approximate_matrix`.

    Args:
      signal: more than 2r evenly spaced samples, real or complex, along one axis or in one
        column. Those that are NaN, NA or masked have weight 0, and come back filled.
      r: the number of exponentials, an integer from 1 up. With `max_rank` it may be traced.
      weights: None for plain least squares; "hankel" for the Frobenius norm of the Hankel
        matrix; or a number for each sample, at least 0.
      window: for `weights="hankel"`, the rows of the Hankel matrix: above r and below
        `len(signal) + 1 - r`. None means about half the length.
      max_rank: a static limit on r. One program then serves every r up to it, and `poles` and
        `amplitudes` have this length, padded with zeros.

    Returns:
      An `Approximation` that has `poles` and `amplitudes`.

    Example:
      >>> signal = jnp.array([3.0, 4.0, 2.0, 1.0, 5.0, 6.0, 7.0, 1.0, 2.0])
      >>> result = jaxlrn.approximate_signal(signal, r=3, weights="hankel", window=6)
      >>> print(f"{result.objective:.4f}", result.certified)
      3.7614 True
    """
    rank, by_hankel = read_rank(r, max_rank), isinstance(weights, str)
    if by_hankel and weights != "hankel":
        raise ValueError(
            f'weights must be None, "hankel" or an array, got {arrays.describe(weights)}.'
        )
    given = None if by_hankel else labels.aligned("weights", weights, "signal", signal)
    signal, shape = tables.read_signal("signal", signal)
    given = None if given is None else tables.read_weights(given, "signal", signal)
    least = int(rank.r) if arrays.is_readable(rank.r) else 1
    _check_length(signal, given, least)
    tables.check_known("signal", signal, "weights", given)
    rows = signal.size // 2 + 1 if window is None else scalars.count("window", window)
    if not least < rows < signal.size + 1 - least:
        raise ValueError(
            f"window must be from {least + 1} to {signal.size - least}, or every Hankel matrix "
            f"has rank at most r = {least}; got {rows}."
        )
    dtype = arrays.real_dtype(signal)
    settings = checked_settings(dtype, rtol=rtol, atol=atol, max_iter=max_iter, progress=progress)
    weighting = Weighting() if by_hankel else weighted.weighting_of(signal, given)
    model = _SignalModel(shape, rows if by_hankel else None, weighting)
    return _solve(model, signal, given, rank, settings)


class _SignalModel(NamedTuple):
    shape: tuple[int, ...]
    window: int | None  # of the Hankel matrix whose norm is the objective
    weighting: Weighting


@Compiled
def _solve(
    model: _SignalModel, signal: Array, weights: Array | None, rank: Rank, settings: Settings
) -> Approximation:
    if model.window is not None:
        counts = hankel.antidiagonal_lengths(signal.size, model.window)
        weights = jnp.asarray(counts, settings.rtol.dtype)
    loss = weighted.read_squares(signal, weights, settings.valid & rank.valid)
    if model.weighting.equal:
        loss = loss._replace(weights=jnp.ones_like(loss.weights))

    usable = rank.within((signal.size - 1) // 2)  # no valid r is larger
    fixed, settings = lax.stop_gradient((loss, settings))
    lower_bound, spent = bound.by_stretches(fixed, usable, model.weighting), jnp.int32(0)
    if model.window is not None:
        limit = settings.max_iter // _RELAXED_PART
        relaxed, spent = of_hankel_matrix(fixed, usable, model.window, settings, limit)
        lower_bound = jnp.maximum(lower_bound, relaxed)
        settings = replace(settings, max_iter=settings.max_iter - limit)
    found = search.search(fixed, usable, model.weighting, settings.in_units(fixed.unit))
    loss = loss._replace(unit=loss.unit * nan_unless(found.known > 2 * rank.r, loss.unit))
    x, poles, amplitudes = terms.as_terms(found, loss, rank.width)

    result = weighted.result(
        loss,
        x,
        rank=rank,
        lower_bound=lower_bound,
        status=found.status,
        iterations=found.iterations + spent,
        dtype=arrays.result_dtype(signal),
    )
    return replace(result, x=result.x.reshape(model.shape), poles=poles, amplitudes=amplitudes)


def _check_length(signal: Any, weights: Any, r: int) -> None:
    known = np.ones(signal.shape, bool)
    if arrays.is_readable(signal):
        known &= ~np.isnan(np.asarray(signal))
    if weights is not None and arrays.is_readable(weights):
        known &= np.asarray(weights) > 0
    if known.sum() <= 2 * r:
        raise ValueError(
            f"signal has {known.sum()} known samples, and r = {r} needs at least {2 * r + 1}."
        )
