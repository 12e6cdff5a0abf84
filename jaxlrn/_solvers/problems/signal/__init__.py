"""The best signal of rank r: a sum of damped exponentials, and a bound on it."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlrn._batching import varying
from jaxlrn._devices import vary_like
from jaxlrn._inputs import arrays, scalars, tables
from jaxlrn._inputs.functions import Compiled
from jaxlrn._numerics import scaled, select, squares, without_derivative
from jaxlrn._solvers.loop.settings import Settings, checked_settings
from jaxlrn._solvers.problems import hankel, nearest, weighted
from jaxlrn._solvers.problems.signal import bound, fit, starts
from jaxlrn._solvers.problems.signal.poles import Poles
from jaxlrn._solvers.problems.weighted import Weighted
from jaxlrn._solvers.results.approximation import Approximation, judged

_WINDOWS = (1 / 2, 1 / 3, 1 / 5)  # of the starts, as shares of the length
_TRIAL_ITERATIONS = 60  # at most, from each start


def approximate_signal(
    signal: ArrayLike,
    *,
    r: int,
    weights: ArrayLike | Literal["hankel"] | None = None,
    window: int | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_iter: int = 2000,
    progress: bool = False,
) -> Approximation:
    r"""The sum of r damped exponentials nearest to a signal, with a bound on how good it is.

    $$\operatorname{argmin}_x \; \sqrt{\textstyle\sum_t w_t \, |x_t - \mathrm{signal}_t|^2}
    \quad \text{subject to} \quad x_t = \sum_{k=1}^r a_k \, p_k^t$$

    These are the signals whose Hankel matrix, `H[i, j] = x[i + j]`, has rank at most r. A real
    oscillation counts 2, a constant 1 and a straight line 2. The answer is the best of several
    local optima, and a real signal stays real. The arguments not listed here are those of
    `approximate_matrix`.

    Args:
      signal: more than 2r evenly spaced samples, real or complex. Those that are NaN, NA or
        masked have weight 0, and come back filled.
      r: the number of exponentials, a concrete integer from 1 up.
      weights: None for plain least squares; "hankel" for the Frobenius norm of the Hankel
        matrix; or an array of the signal's shape, at least 0.
      window: the rows of the Hankel matrix, above r and below `len(signal) + 1 - r`. None
        means about half the length. With other weights than "hankel", it is the first that
        the search for a start tries.

    Returns:
      An `Approximation` that has `poles` and `amplitudes`.

    Example:
      >>> signal = jnp.array([3.0, 4.0, 2.0, 1.0, 5.0, 6.0, 7.0, 1.0, 2.0])
      >>> result = jaxlrn.approximate_signal(signal, r=3, weights="hankel", window=6)
      >>> print(f"{result.objective:.4f}", result.certified)
      3.7614 True
    """
    signal = arrays.read("signal", signal, gaps=True)
    if signal.ndim != 1:
        raise ValueError(f"signal must have one axis, got {signal.shape}. For a batch, use jax.vmap.")
    rank, by_hankel = scalars.count("r", r), isinstance(weights, str)
    if by_hankel and weights != "hankel":
        raise ValueError(f'weights must be None, "hankel" or an array, got {arrays.describe(weights)}.')
    given = None if weights is None or by_hankel else tables.read_weights(weights, "signal", signal)
    _check_length(signal, given, rank)
    tables.check_known("signal", signal, "weights", given)
    rows = signal.size // 2 + 1 if window is None else scalars.count("window", window)
    if not rank < rows < signal.size + 1 - rank:
        raise ValueError(
            f"window must be from {rank + 1} to {signal.size - rank}, or every Hankel matrix "
            f"has rank at most r = {rank}; got {rows}."
        )
    dtype = arrays.real_dtype(signal)
    settings = checked_settings(dtype, rtol=rtol, atol=atol, max_iter=max_iter, progress=progress)
    return _solve(_Model(r=rank, window=rows, by_hankel=by_hankel), signal, given, settings)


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


class _Model(NamedTuple):
    r: int
    window: int
    by_hankel: bool


class _Search(NamedTuple):
    best: fit.Fit
    converged: Array
    iterations: Array


@Compiled
def _solve(model: _Model, signal: Array, weights: Array | None, settings: Settings) -> Approximation:
    length, r = signal.size, model.r
    if model.by_hankel:
        weights = jnp.asarray(hankel.antidiagonal_lengths(length, model.window), settings.rtol.dtype)
    known = ~jnp.isnan(signal) if weights is None else ~jnp.isnan(signal) & (weights != 0)
    enough = jnp.sum(known, dtype=jnp.int32) > 2 * r
    data = weighted.prepared(signal, weights, settings.valid & enough)
    settings = settings.in_units(jnp.where(data.valid, data.unit, 1))
    search, lower_bound = without_derivative(lambda: _searched(model, data, settings))

    x, poles, amplitudes = fit.with_derivative(data, search.best)
    x = x if jnp.iscomplexobj(signal) else x.real
    energies = jnp.sum(squares(search.best.poles.powers(length)), 0) * squares(search.best.amplitudes)
    if not jnp.iscomplexobj(signal):
        partners = search.best.poles.partners()
        energies = energies + energies[partners]
        poles, amplitudes = ((a + jnp.conj(a[partners])) / 2 for a in (poles, amplitudes))
    order = jnp.lexsort((-lax.stop_gradient(poles).imag, -energies))
    result = judged(
        scaled(x, data.unit).astype(arrays.result_dtype(signal)),
        objective=data.objective(x),
        lower_bound=lower_bound,
        rounding=data.rounding,
        converged=search.converged,
        feasible=jnp.array(True),
        iterations=search.iterations,
        weights=data.weights,
        unit=data.objective_unit,
    )
    poles = scaled(poles, data.unit / data.unit)
    return replace(result, poles=poles[order], amplitudes=scaled(amplitudes, data.unit)[order])


def _searched(model: _Model, data: Weighted, settings: Settings) -> tuple[_Search, Array]:
    """A rough fit from each start, then an exact one from the best; and the lower bound."""
    length, r = data.values.size, model.r
    lower_bound = bound.by_stretches(data, r, model.window if model.by_hankel else None)
    filled, iterations = starts.interpolated(data), jnp.int32(0)
    first, share = filled, max(settings.max_iter // (len(_WINDOWS) + 3), 1)
    if model.by_hankel and bound.can_relax(length, model.window):
        limit = min(share, settings.max_iter - 1)
        relaxed, signal, iterations = bound.by_relaxation(data, r, model.window, settings, limit=limit)
        lower_bound, first = jnp.maximum(lower_bound, relaxed), select(iterations > 0, signal, filled)
    windows = [model.window, *(max(round(part * length), r + 1) for part in _WINDOWS), 0]

    def one_round(search: _Search, window: Array) -> tuple[_Search, None]:
        best, last = search.best, window == 0
        estimate = best.signal(length)
        estimate = estimate if jnp.iscomplexobj(filled) else estimate.real
        fresh = jnp.isinf(best.objective)
        source = jnp.where(fresh, first, jnp.where(data.weights > 0, filled, estimate))
        start = lax.cond(
            last,
            varying(lambda: best, data),
            varying(lambda: fit.blank(starts.realised(source, window, r)), data),
        )
        left = settings.max_iter - search.iterations
        rtol = jnp.where(last, settings.rtol, jnp.maximum(settings.rtol, nearest.ROUGH))
        limit = jnp.where(last, left, jnp.minimum(left, min(share, _TRIAL_ITERATIONS)))
        found, converged, count = fit.refine(data, start, replace(settings, rtol=rtol), limit=limit)
        best = select(last | fresh | (found.objective < best.objective), found, best)
        return vary_like(_Search(best, converged, search.iterations + count), data), None

    none = fit.blank(Poles.of(jnp.ones(r, jnp.result_type(filled, 1j)), length))
    start = vary_like(_Search(none, jnp.array(False), iterations), data)
    return lax.scan(one_round, start, np.array(windows, np.int32))[0], lower_bound
