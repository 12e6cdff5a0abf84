"""The weighted sum of squares as a loss, on data that are brought near 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.sums import totals
from jaxlrn._inputs import arrays
from jaxlrn._loop.rank import Rank
from jaxlrn._loop.status import Status, first_of
from jaxlrn._numerics import (
    adjoint,
    bits,
    divide,
    epsilon,
    from_bits,
    graft,
    hermitian_part,
    nan_unless,
    power,
    scaled,
    squares,
)
from jaxlrn._results import rounding
from jaxlrn._results.approximation import Approximation, judged
from jaxlrn._results.notes import Notes

RTOL_SCALE = 10  # `rtol` refers to this many times the objective
_EVEN = 256  # weights that differ by under this many eps are equal
_WILD = 2  # a filled value is far out if it is this many times as far from the mean as any datum


class Squares(NamedTuple):
    """The loss sum(weights |x - values|^2) / 2.

    If a traced argument was bad, the arrays are harmless and `unit` is NaN.
    """

    values: Array  # divided by `unit`; 0 where unknown
    weights: Array  # divided by `weight_unit`, their geometric mean; 0 where unknown
    unit: Array  # a power of two
    weight_unit: Array
    least: Array  # of `weights`, zeros included
    most: Array
    sizes: rounding.Sizes

    @property
    def valid(self) -> Array:
        return ~jnp.isnan(self.unit)

    @property
    def has_equal_weights(self) -> Array:
        return self.least >= (1 - _EVEN * epsilon(self.least)) * self.most

    def objective(self, x: Array) -> Array:
        """The root of twice the loss."""
        return power(jnp.sum(self.weights * squares(x - self.values)), 0.5)

    def gradient(self, x: Array) -> Array:
        return scaled(x - self.values, self.weights)

    def misfit(self, x: Array) -> rounding.Misfit:
        return rounding.misfit(x, self.values, self.weights, self.sizes)


class Weighting(NamedTuple):
    """What is known of the weights before the program runs, so that it holds only what it needs.

    Only `binary` chooses a method, and types decide it. The others drop work that changes nothing.
    """

    equal: bool = False  # all are, and none is 0
    binary: bool = False  # their type allows only 0 and 1
    gapped: bool = False  # some weight is 0


class Answer(NamedTuple):
    x: Array  # with its derivative
    lower_bound: Array
    status: Array
    iterations: Array


def weighting_of(data: Any, weights: Any) -> Weighting:
    readable = arrays.is_readable(data)
    gapped = readable and bool(np.isnan(np.asarray(data)).any())
    if weights is None:
        return Weighting(equal=readable and not gapped, binary=True, gapped=gapped)
    gapped |= arrays.is_readable(weights) and not np.all(np.asarray(weights))
    return Weighting(equal=False, binary=weights.dtype == bool, gapped=gapped)


def evened(loss: Squares) -> tuple[Squares, Array]:
    """The loss of X times `roots`, a column times a row: so the rank is the same.

    Each row and column of its weights has a geometric mean near 1.
    """
    weights = lax.stop_gradient(loss.weights)
    known, logs = (weights > 0).astype(weights.dtype), jnp.log(jnp.where(weights > 0, weights, 1))

    def mean(values: Array, axis: int) -> Array:
        return divide(*(jnp.sum(a, axis, keepdims=True) for a in (known * values, known)))

    by_row = mean(logs, axis=1)
    by_column = mean(logs - by_row, axis=0)
    roots = jnp.exp(by_row / 2) * jnp.exp(by_column / 2)
    return _reweighted(loss, scaled(loss.values, roots), loss.weights / roots**2), roots


def mirrored(loss: Squares) -> tuple[Squares, Array]:
    """The Hermitian data that have the same best Hermitian fit, and the squared misfit it adds."""
    values, weights, apart = loss.values, loss.weights, adjoint(loss.values) - loss.values
    share = divide(weights.T, weights + weights.T)
    # From the heavier of the two, which a pinned entry must equal to the last bit.
    means = values + scaled(apart, share)
    means = hermitian_part(jnp.where(weights >= weights.T, means, adjoint(means)))
    (unavoidable,) = totals(weights * share * squares(apart) / 2)
    return _reweighted(loss, means, weights / 2 + weights.T / 2), unavoidable


def _reweighted(loss: Squares, values: Array, weights: Array) -> Squares:
    fixed = lax.stop_gradient(weights)
    return loss._replace(values=values, weights=weights, least=fixed.min(), most=fixed.max())


def read_squares(
    data: Array, weights: Array | None, valid: Array, projected: Array | None = None
) -> Squares:
    """NaN in the data has weight 0. `projected`, the data on a set, may be the larger."""
    data = data.astype(arrays.working_dtype(data))
    real, info = data.real.dtype, jnp.finfo(data.dtype)
    given = jnp.ones(data.shape, real) if weights is None else weights.astype(real)
    given = jnp.where(jnp.isnan(data), 0, given)
    known = given > 0
    size = jnp.where(known, abs(data), 0)
    size = size if projected is None else jnp.maximum(size, abs(projected))
    bad = ~((size < jnp.inf) & (given >= 0) & (given < jnp.inf) & valid)
    peak, most, faults, count, logs = totals(
        size,
        given,
        bad.astype(real),
        known.astype(real),
        jnp.log(jnp.where(known, given, 1)),
        maxima=3,
    )
    fine, least = (faults == 0) & (count > 0), abs(jnp.min(lax.stop_gradient(given)))
    unit = jnp.minimum(from_bits(bits(peak) >> info.nmant << info.nmant), 0.5 / info.tiny)
    unit = jnp.where(peak >= info.tiny, unit, 1) * nan_unless(fine, unit)
    # The lower limit keeps weighted sums finite.
    lowest = jnp.maximum(least, most / float(info.max) ** 0.7)
    typical = jnp.clip(jnp.exp(logs / count), lowest, most)
    least, most = (jnp.where(fine, weight / typical, 1) for weight in (least, most))
    values = jnp.where(known & fine, scaled(jnp.where(known, data, 0), 1 / unit), 0)
    weights = jnp.where(fine, jnp.where(known, given / typical, 0), 1)
    sizes = rounding.sizes_of(*lax.stop_gradient((values, weights)))
    return Squares(values, weights, unit, typical, least, most, sizes)


def result(
    loss: Squares,
    x: Array,
    *,
    rank: Rank,
    lower_bound: Array,
    status: Array,
    iterations: Array,
    dtype: Any,
    known: Array | None = None,
) -> Approximation:
    """x and the bound come in the units of the loss. `known` marks the entries that bear on x."""
    fixed = lax.stop_gradient(x)
    objective, noise, exact = loss.misfit(fixed)
    weighed, mean = loss.weights > 0, loss.sizes.mean
    filled, spread = totals(
        jnp.where(loss.weights < 1 / rounding.HEAVY, abs(fixed - mean), 0),
        jnp.where(weighed, abs(loss.values - mean), 0),
        maxima=2,
    )

    far = filled > _WILD * spread + rounding.ACCURACY * loss.sizes.typical
    rows = columns = None
    if x.ndim == 2:
        known = weighed if known is None else known
        rows, columns = (jnp.sum(~known.any(axis), dtype=jnp.int32) for axis in (1, 0))
    notes = Notes(
        status=first_of((rank.too_large, Status.R_OVER_MAX_RANK), otherwise=status),
        gapped=loss.least == 0,
        empty_rows=rows,
        empty_columns=columns,
        wild=far & ~exact,
        inner=rank.r,
    )
    unit = loss.unit * jnp.sqrt(loss.weight_unit)
    misfit = rounding.Misfit(unit * graft(objective, loss.objective(x)), unit * noise, exact)
    return judged(scaled(x, loss.unit).astype(dtype), misfit, unit * lower_bound, iterations, notes)
