"""The matrices that agree with known entries, and the bound on the least norm among them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.control import branch
from jaxlrn._backend.sums import totals
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._inputs import arrays
from jaxlrn._lift.tracking import Tracker
from jaxlrn._loop import trees
from jaxlrn._loop.splitting import End, ProxPoint
from jaxlrn._loop.stopping import ITERATE_ROUNDING
from jaxlrn._methods import spectrum
from jaxlrn._methods.squares.low_rank import Penalty
from jaxlrn._methods.weighted import RTOL_SCALE, read_squares
from jaxlrn._numerics import adjoint, divide, epsilon, hermitian_part, power, scaled, squares
from jaxlrn._results.rounding import ACCURACY, COMPUTED, Misfit, svd_rounding

# Steps, as fractions of a bound on a dual norm.
_COLD_STEP = 0.35  # the whole matrix's: to start from no z0
_STATE_STEP = 0.3  # the known entries': what `state` and z0 mean, so stored states depend on it
# The prox's own limit on the dual norm will do if it is within this many tolerances, or eps, of 1.
_SHARP_TOLERANCES, _SHARP_ROUNDINGS = 50, 100


class Entries(NamedTuple):
    """Divided by `unit`, which is NaN if a traced argument was bad."""

    values: Array  # 0 where unknown
    known: Array
    noise: Array | None
    unit: Array
    offset: Array | None  # the columns' means, in the caller's units
    length: Array  # of `values`
    whole: Array  # how many times as long the whole matrix would be
    spread: Array  # its length without any offset
    rounding: Array  # of the caller's numbers

    def project(self, z: Array) -> Array:
        if self.noise is None:
            return jnp.where(self.known, self.values, z)
        misfit = jnp.where(self.known, z - self.values, 0)
        distance = _frobenius(misfit)
        shrink = jnp.where(distance <= self.noise, 1, divide(self.noise, distance))
        allowed = self.values + scaled(misfit, jnp.where(self.noise == 0, 0, shrink))
        return jnp.where(self.known, allowed, z)


def read(
    observed: Array, mask: Array | None, noise: Array | None, *, hermitian: bool, center: bool
) -> Entries:
    observed = observed.astype(arrays.working_dtype(observed))
    known = ~jnp.isnan(observed) if mask is None else ~jnp.isnan(observed) & mask.astype(bool)
    values, binary = observed, jnp.array(True)
    if mask is not None and mask.dtype != bool:
        binary = jnp.all((mask == 0) | (mask == 1))
    if hermitian:
        values = jnp.where(known, values, 0)
        values = jnp.where(known & known.T, hermitian_part(values), values + adjoint(values))
        known = known | known.T
    loss = read_squares(values, known, binary)
    unit, level = loss.unit, loss.sizes.mean
    values, offset = loss.values, None
    if center:
        counts = jnp.sum(known, axis=0, keepdims=True, dtype=unit.dtype)
        means = scaled(jnp.sum(values, axis=0, keepdims=True), divide(1, counts))
        values, offset, level = (
            jnp.where(known, values - means, 0),
            scaled(means, unit),
            jnp.zeros_like(level),
        )
    count, energy, spread = totals(
        known.astype(unit.dtype), squares(values), squares(jnp.where(known, values - level, 0))
    )
    whole = jnp.sqrt(known.size / count)
    return Entries(
        values=values,
        known=known,
        noise=None if noise is None else noise / unit,
        unit=unit,
        offset=offset,
        length=jnp.sqrt(energy),
        whole=whole,
        spread=whole * jnp.sqrt(spread),
        rounding=epsilon(unit) * known.size**0.5 * loss.sizes.typical,
    )


def default_steps(entries: Entries, r: Array, gauge: BaseGauge) -> tuple[Array, Array]:
    """The first step without z0, long enough for low-rank iterates at once; and that with z0."""
    size = min(entries.known.shape)
    # The dual norm that the entries would have, with r equal singular values.
    flat = spectrum.dual_norm_of(jnp.ones(size, r.dtype), r, gauge)
    bound = entries.length * flat / jnp.sqrt(jnp.minimum(r, size))
    bound = jnp.where(bound == 0, 1, bound)
    return _COLD_STEP * bound * entries.whole, _STATE_STEP * bound


def feasible_dual(
    entries: Entries, point: ProxPoint, end: End, r: Array, penalty: Penalty, gauge: BaseGauge
) -> Array:
    """The dual variable, made 0 on the unknown entries and of dual norm at most 1."""
    tracker, eps, size = penalty.tracker, epsilon(r), min(entries.known.shape)
    dual = jnp.where(entries.known, point.dual, 0)
    dual = hermitian_part(dual) if tracker.hermitian else dual
    length, change = trees.lengths(dual, point.dual - dual)

    def decomposed() -> Array:
        sigma = spectrum.singular_values(dual, hermitian=tracker.hermitian, psd=tracker.psd)
        error = svd_rounding(dual.shape)[1] * eps * length
        return spectrum.dual_norm_of(jnp.maximum(sigma, 0) + error, r, gauge)

    if not tracker.width:
        return scaled(dual, divide(1, decomposed()))

    # No matrix has a dual norm above its Frobenius norm times this.
    most = spectrum.dual_norm_of(jnp.asarray(np.arange(1, size + 1) ** -0.5, r.dtype), r, gauge)

    # An exact convex prox leaves a dual norm of at most 1, so only the change can add to it.
    lengths = end.lengths
    excess = most * (change + COMPUTED * eps * (lengths.size + lengths.shrinkage) / point.step)
    excess = jnp.where(end.exact & penalty.operator.convex, excess, jnp.inf)
    slack = jnp.maximum(
        _SHARP_ROUNDINGS * eps, _SHARP_TOLERANCES * divide(end.tolerance, lengths.size)
    )
    sharp = (excess <= jnp.minimum(slack, ACCURACY / COMPUTED)) & (lengths.size > 0)
    limit = lax.stop_gradient(jnp.minimum(1 + excess, most * length))
    if tracker.max_rank is None:
        return scaled(dual, divide(1, branch(~sharp, decomposed, lambda: limit)))
    return scaled(dual, divide(1, limit))


def measured(
    entries: Entries, x: Array, dual: Array, end: End, tracker: Tracker, gauge: BaseGauge
) -> tuple[Array, Misfit, Array]:
    """The dual objective, the gauge of x, and its numerical rank."""
    products = (jnp.conj(dual) * entries.values).real
    value, length = jnp.sum(products), _frobenius(dual)
    slack = COMPUTED * entries.rounding + (0 if entries.noise is None else entries.noise)
    rounding = ITERATE_ROUNDING * entries.rounding
    tolerance = jnp.minimum(RTOL_SCALE * end.tolerance, ACCURACY * entries.spread)
    sigma = spectrum.values_near(x, end.memory, tracker, tolerance + rounding)
    objective, noise = spectrum.gauge_of(sigma, gauge), entries.rounding * lax.stop_gradient(length)
    rank = spectrum.numerical_rank(sigma, jnp.minimum(tolerance, ACCURACY * objective) + rounding)
    misfit = Misfit(objective, noise, exact=objective <= COMPUTED * noise)
    return jnp.maximum(value - slack * length, 0), misfit, rank


def _frobenius(x: Array) -> Array:
    return power(jnp.sum(squares(x)), 0.5)
