"""Alternating least squares: the weighted fit of rank r, with no constraint.

Three additions make it dependable. The first sweeps also penalise the nuclear norm, or scarce data
would let them run off. Later ones have momentum, with the restart of O'Donoghue and Candes. And
weights are capped, for a heavy entry would swamp its row's equations and stall the sweeps. The
method of multipliers carries the rest, so the fixed points are those of the true weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import totals
from jaxlrn._loop import driver
from jaxlrn._loop.rank import Rank
from jaxlrn._loop.settings import Settings
from jaxlrn._loop.status import Status, first_of, is_
from jaxlrn._methods.squares import factors
from jaxlrn._methods.weighted import RTOL_SCALE, Squares
from jaxlrn._numerics import divide, epsilon, scaled, squares
from jaxlrn._results.rounding import ACCURACY, COMPUTED

_LAST_PENALTY = 2e-3  # of the first; after it, the nuclear norm goes free
# Each sweep keeps a share of the penalty: from the first of these, with data in plenty, up to the
# second, where there are under 1.6 known entries for each unknown.
_LEAST_KEPT, _MOST_KEPT, _KEPT_FOR_SCARCITY = 0.3, 0.85, 0.9
_CAP_GROWTH = 1.15  # in a sweep, from the typical weight up
_HEADROOM = 8  # of a line's cap, over the weight of the entries that determine the line
# Once x moves only by its rounding, wait for a gain this many sweeps, and this share of all so far.
_PATIENCE, _WAIT = 6, 0.25
_OVERSHOOT = 1.5  # a squared objective that rises by this factor is more than rounding


class MatrixFit(NamedTuple):
    x: Array
    gradient: Array  # of the loss, free of the rounding that a heavy weight would magnify
    terms: Array  # the sum of the magnitudes that were added to give each entry
    status: Array
    iterations: Array


class _Caps(NamedTuple):
    rows: Array
    columns: Array
    multipliers: Array


class _Schedule(NamedTuple):
    status: Array
    penalty: Array  # on the nuclear norm, as a share of the first
    run: Array  # sweeps since the momentum was last dropped
    low: Array  # the least objective since then
    calm: Array  # sweeps since the objective last fell
    objective: Array  # where it then stood


class _Sweep(NamedTuple):
    pair: factors.Pair
    earlier: factors.Pair
    x: Array
    caps: _Caps | None
    control: _Schedule


def fit(
    loss: Squares,
    pair: factors.Pair,
    rank: Rank,
    settings: Settings,
    *,
    capped: bool,
    limit: Array | int,
) -> MatrixFit:
    """From a first pair. Weights of only 0 and 1 need not be `capped`."""
    x, (rows, columns), r = pair.product, loss.values.shape, rank.r.astype(loss.least.dtype)
    light = jnp.minimum(loss.weights, 1)
    misfit, mass, mass_of_squares = totals(light**2 * squares(x - loss.values), light, light**2)

    unknowns = jnp.minimum(r, min(rows, columns)) * (rows + columns - r)
    scarcity = unknowns * mass_of_squares / mass**2
    kept = jnp.clip(_LEAST_KEPT + _KEPT_FOR_SCARCITY * scarcity, _LEAST_KEPT, _MOST_KEPT)
    # About the largest singular value of the first misfit, were it all noise.
    first_penalty = 2 * jnp.sqrt(misfit / min(rows, columns))

    def sweep(state: _Sweep, count: Array) -> tuple[_Sweep, driver.Report]:
        control, caps, weights, shift = state.control, state.caps, loss.weights, None
        ahead = state.pair.extrapolated(state.earlier, control.run / (control.run + 3))
        if caps is not None:
            weights = jnp.minimum(weights, jnp.minimum(caps.rows, caps.columns))
            shift = scaled(caps.multipliers, divide(1, weights) - divide(1, loss.weights))
        start = ahead.product
        penalty = first_penalty * control.penalty
        pair = factors.swept(ahead, start, loss.values, shift, weights, penalty)
        x = pair.product
        if caps is not None and shift is not None:
            multipliers = scaled(x - loss.values + shift, weights)
            caps = _Caps(*_raised(caps, loss.weights, r), multipliers)
        measures = _measured(loss, weights, caps, pair, x, state.x, start)
        control, relative = _reviewed(control, measures, kept, count, settings)
        done = ~is_(control.status, Status.UNFINISHED)
        return _Sweep(pair, state.pair, x, caps, control), driver.Report(done, relative)

    ones = (jnp.ones(shape, r.dtype) for shape in ((rows, 1), (1, columns)))
    caps = _Caps(*ones, jnp.zeros_like(x)) if capped else None  # type: ignore[call-arg]
    penalised = (~loss.has_equal_weights).astype(r.dtype)
    control = _Schedule(first_of(otherwise=Status.UNFINISHED), penalised, *[jnp.zeros_like(r)] * 4)
    start = _Sweep(pair, pair, x, caps, control)
    end, count = driver.run(sweep, start, limit=limit, progress=settings.bar(), like=loss)
    gradient = loss.gradient(end.x) if end.caps is None else end.caps.multipliers
    return MatrixFit(end.x, gradient, end.pair.terms, end.control.status, count)


def _raised(caps: _Caps, weights: Array, r: Array) -> tuple[Array, Array]:
    """A line's cap rises while more than r of its entries come within the headroom of it."""

    def raised(cap: Array, axis: int) -> Array:
        near = jnp.minimum(weights * (_HEADROOM / cap), 1)
        count = jnp.sum(near, axis, keepdims=True)
        return jnp.where((count > r) | (cap < _HEADROOM), _CAP_GROWTH * cap, cap)

    return raised(caps.rows, axis=1), raised(caps.columns, axis=0)


class _Measures(NamedTuple):
    """Weighted sums of squares. All but the last two leave out each entry's own rounding."""

    objective: Array
    change: Array  # of x and of the multipliers, under the capped weights
    lag: Array  # of the multipliers behind the true weights
    move: Array  # of x alone
    rounding: Array
    alignment: Array  # of the sweep's own step with the whole move


def _measured(
    loss: Squares,
    weights: Array,
    caps: _Caps | None,
    pair: factors.Pair,
    x: Array,
    before: Array,
    ahead: Array,
) -> _Measures:
    eps, errors = epsilon(x), x - loss.values
    rounding = eps * (abs(x) + loss.sizes.typical if caps is None else pair.terms)

    def beyond(distance: Array, roundings: int) -> Array:
        return jnp.maximum(distance - roundings * rounding, 0) ** 2

    lag = jnp.zeros_like(rounding)
    if caps is not None:
        lag = abs(errors - scaled(caps.multipliers, divide(1, loss.weights)))
        lag = beyond(lag, COMPUTED)
    # The sweep's own step measures the gradient. One lost in rounding says nothing of the momentum.
    step = abs(x - ahead)
    change = jnp.minimum(step**2, beyond(jnp.maximum(abs(x - before), step), 1)) + lag
    sums = totals(
        loss.weights * beyond(abs(errors), 1),
        weights * change,
        loss.weights * lag,
        weights * beyond(abs(x - before), 1),
        weights * rounding**2,
        weights * (jnp.conj(x - ahead) * (x - before)).real,
    )
    return _Measures(*sums)


def _reviewed(
    last: _Schedule, now: _Measures, kept: Array, count: Array, settings: Settings
) -> tuple[_Schedule, Array]:
    """The next sweep's control, and the relative change."""
    rtol, objective = RTOL_SCALE * settings.rtol, now.objective
    small = jnp.sqrt(now.change) <= settings.atol + rtol * jnp.sqrt(objective)
    # Rounding spreads from entry to entry. At its level, only the objective shows progress.
    gains = objective < (1 - jnp.minimum(rtol, ACCURACY)) * last.objective
    calm = jnp.where((now.move <= COMPUTED**2 * now.rounding) & ~gains, last.calm + 1, 0)
    caught_up = now.lag <= rtol * objective + settings.atol**2
    stopped = small | (calm >= _PATIENCE + _WAIT * count.astype(calm.dtype))
    done = stopped & caught_up & (last.penalty == 0)

    cases = (jnp.isnan(now.objective), Status.NOT_FINITE), (done, Status.CONVERGED)
    penalty = jnp.where(kept * last.penalty > _LAST_PENALTY, kept * last.penalty, 0)
    # Rounding biases the alignment, so near it only the objective shows an overshoot.
    onward = (now.alignment >= 0) & (now.objective <= _OVERSHOOT * last.low)
    run = jnp.where((last.penalty == 0) & onward, last.run + 1, 0)
    low = jnp.where(run > 0, jnp.minimum(last.low, now.objective), now.objective)
    status = first_of(*cases, otherwise=last.status)
    marked = jnp.where(calm > 0, last.objective, objective)
    return _Schedule(status, penalty, run, low, calm, marked), jnp.sqrt(now.change / objective)
