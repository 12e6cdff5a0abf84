"""The spectrum from the Gram matrix, where that loses no accuracy, and otherwise from the SVD.

Rounding moves Z^H Z by about eps sigma_1^2, and so a singular value by that over itself. Where an
operator takes only a small threshold off a value, the result feels only that share of its error.
If that is still too much, the SVD of the least quarter of Z often mends it, at little cost.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend import tall
from jaxlrn._backend.control import anywhere, repeat, varying
from jaxlrn._backend.decompositions import Factors, eigendecomposition, svd, zeros_like_result
from jaxlrn._backend.hints import PIECES
from jaxlrn._backend.sums import totals
from jaxlrn._lift.routes import Found, OnValues
from jaxlrn._lift.scaling import Scaled
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled
from jaxlrn._search.types import Shrunk

SMALLEST = 24  # below this size, a square matrix's SVD costs little more
_ACCURACY = {"float64": 1e-11, "float32": 3e-6}  # of the result, over the largest value
_BENEFIT_OF_DOUBT = 4  # a forecast may miss the accuracy by this factor
_LEEWAY = 0.3  # the share of the digits that a jump in the operator may cost
_ROUNDINGS = 4  # an SVD's values are no better than this
_FORECAST, _GRAM, _REFINE, _SVD = np.arange(4, dtype=np.int32)


class _Attempt(NamedTuple):
    sigma: Array
    rows: Array  # the right vectors
    shrunk: Shrunk
    stage: Array  # the one that gave them
    following: Array  # the same, if they will do


def is_tall(z: Array) -> bool:
    """Is z, or its transpose, so tall that even a second attempt costs no more than its SVD?"""
    return max(z.shape) >= 2 * min(z.shape)


def route(data: Scaled, operator: OnValues, forecast: Array | None, *, smooth: bool) -> Found:
    """For the data's transpose, if they are wide.

    If a `forecast` of the singular values would not do, the SVD is taken at once. Columns of u for
    negligible singular values are short, not orthonormal. The derivative stays right, for
    the operator is linear on those values.
    """
    stored, transposed = lax.stop_gradient(data.array), len(data.array) < data.array.shape[1]
    z = stored.T if transposed else stored
    n, is_long = min(stored.shape), is_tall(stored)
    cut = n - n // 4 if n >= SMALLEST and not PIECES.value() else n
    spread = data.peak * max(stored.shape) ** 0.5

    def times(block: Array) -> Array:
        return matmul(block.T, stored).T if transposed else matmul(stored, block)

    def by_gram(*_: Array) -> tuple[Array, Array]:
        values, v = eigendecomposition(matmul(adjoint(z), z), may_fail=True)
        return jnp.sqrt(jnp.maximum(values, 0)), v.T

    def refined(sigma: Array, rows: Array) -> tuple[Array, Array]:
        if cut == n:
            return sigma, rows
        _, least, rotation = svd(times(rows[cut:].T), may_fail=True)
        sigma = sigma.at[cut:].set(jnp.minimum(least, sigma[cut - 1]))
        return sigma, rows.at[cut:].set(matmul(rotation.T, rows[cut:]))

    def by_svd(_: Array, rows: Array) -> tuple[Array, Array]:
        if not is_long:
            _, sigma, v = svd(z)
            return sigma, v.T
        _, sigma, rotation = tall.svd(times(rows.T))
        return sigma, matmul(rotation.T, rows)

    # A loop over the stages, so that the program holds the operator once.
    def attempt(last: _Attempt) -> _Attempt:
        stage, stages = last.following, (lambda *pairs: pairs, by_gram, refined, by_svd)
        sigma, rows = lax.switch(
            stage, [varying(partial(one, *last[:2]), stored) for one in stages]
        )
        shrunk = operator(sigma)
        once, again = _excess_errors(sigma, shrunk, cut, smooth, spread=spread)
        allowed = jnp.where(stage == _FORECAST, _BENEFIT_OF_DOUBT, jnp.ones_like(again))
        following = jnp.where(anywhere(~(once <= 1)), _REFINE, stage)
        following = jnp.where(stage == _FORECAST, _GRAM, jnp.maximum(following, stage))
        following = jnp.where(anywhere(~(again <= allowed)), _SVD, following)
        return _Attempt(sigma, rows, shrunk, stage, following)

    sigma, first = jnp.zeros(n, stored.real.dtype), jnp.int32(_GRAM)
    if forecast is not None and not is_long:  # a tall one's SVD starts from the Gram matrix
        reach = epsilon(stored) / (_BENEFIT_OF_DOUBT * _ACCURACY[sigma.dtype.name])
        steep = anywhere(forecast[cut - 1] < reach * forecast[0])
        sigma, first = forecast, jnp.where(steep, _FORECAST, first)
    blank = jnp.zeros((n, n), stored.dtype), zeros_like_result(operator, sigma)
    start = _Attempt(sigma, *blank, jnp.int32(-1), first)
    sigma, rows, shrunk, stage, _ = repeat(
        lambda a: a.following != a.stage, attempt, start, like=stored
    )
    v = rows.T

    def rebuild(new: Shrunk) -> Array:
        # Only what differs from a multiple of z goes through the vectors, and takes their error.
        ratio = divide(new.kept, sigma, new.slope)
        multiple = scaled(jnp.eye(n, dtype=stored.dtype), ratio[0])
        return times(multiple + matmul(scaled(v, ratio - ratio[0]), adjoint(v)))

    noise = jnp.where(stage == _GRAM, epsilon(stored) ** 0.5 * sigma[0], epsilon(stored) * sigma[0])
    u = scaled(times(v), divide(1, jnp.maximum(sigma, noise)))
    return Found(Factors(u, sigma, v), shrunk, rebuild)


def _excess_errors(sigma: Array, shrunk: Shrunk, cut: int, smooth: bool, *, spread: Array) -> Array:
    """The result's error over what is allowed: if the Gram matrix gave all these values, and if it
    gave only those before the cut. `spread` is the length of a column of the largest entries."""
    eps, place, unit = epsilon(sigma), np.arange(sigma.size, dtype=np.int32), divide(1, sigma[0])
    # The tail is dropped whatever its values, unless they could reach the threshold.
    level = jnp.maximum(jnp.maximum(sigma, shrunk.threshold) * unit, eps**2)
    errors = jnp.where(unit == 0, 0, eps / level)
    # The plateau feels its share of them, and the head and any derivative all.
    heads = shrunk.split.k - (shrunk.threshold > 0).astype(jnp.int32)
    share = jnp.where((place <= heads) | smooth, 1, shrunk.threshold * unit / level[-1])
    # A cut to rank r magnifies an error by its jump over the gap. So it does the SVD's.
    jump, gap = (abs(jnp.diff(part, append=part[-1:])) * unit for part in (shrunk.kept, sigma))
    steep = (jump > _ROUNDINGS * (gap + eps)) & (errors > _ROUNDINGS * eps)
    at_jump = jnp.where(steep, errors * jump / (gap + eps), 0) / eps ** (1 - _LEEWAY)
    # The promise is on entries, and an offset makes the largest value far larger than they are.
    offset = jnp.maximum(divide(sigma[0], spread), 1)
    errors = jnp.maximum(errors - _ROUNDINGS * eps, 0) * offset / _ACCURACY[sigma.dtype.name]
    counted = np.stack([place >= 0, place < cut])
    terms = jnp.maximum(share * errors, at_jump), errors**2
    worst, energy = totals(*(jnp.where(counted, t[None], 0) for t in terms), maxima=1, axis=1)
    # The mean of the errors can move the threshold itself.
    return jnp.maximum(worst, jnp.sqrt(energy) / sigma.size)
