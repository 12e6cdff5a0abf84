"""The spectrum from the Gram matrix, where that loses no accuracy.

Rounding perturbs Z^H Z by about eps sigma_1^2. The result Z f(Z^H Z) then moves by about
eps sigma_1^2 / sigma, where sigma is the smallest singular value that the operator does
not treat as tail. The route is taken when that is at most 3e-12 of sigma_1 in float64,
or 3e-6 in float32.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend import decompositions, tall
from jaxlrn._backend.control import anywhere, repeat, varying
from jaxlrn._backend.decompositions import Factors
from jaxlrn._lift.routes import Found, OnValues
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled, squares
from jaxlrn._search.types import Shrunk

_SMALLEST = 24  # below this size, a square matrix's SVD costs little more
_ACCURACY = {"float64": 3e-12, "float32": 3e-6}
_LEEWAY = 0.3  # the share of the digits that a jump in the operator may cost
_FLAT = 0.25  # over this share of the largest value, squaring loses next to nothing
_FORECAST, _GRAM, _CAREFUL = np.arange(3, dtype=np.int32)


class _Attempt(NamedTuple):
    sigma: Array
    rows: Array  # v transposed, as LAPACK leaves it
    shrunk: Shrunk
    following: Any  # the next stage
    unfinished: Array


def is_tall(z: Array) -> bool:
    """Is the matrix so tall that even a second attempt costs no more than its SVD?"""
    return z.shape[0] >= 2 * z.shape[1]


def is_worth_trying(z: Array) -> bool:
    return min(z.shape) >= _SMALLEST


def forecast(z: Array) -> Array:
    """A geometric fall that has the true sums of squares and of fourth powers, and ends in 0."""
    energy = jnp.sum(squares(z))
    peaked = jnp.minimum(divide(jnp.sum(squares(matmul(adjoint(z), z))), energy**2), 1)
    ratio = (1 - peaked) / (1 + peaked)
    places = jnp.arange(z.shape[1] - 1, dtype=energy.dtype)
    return jnp.pad(jnp.sqrt(energy * (1 - ratio) * ratio**places), (0, 1))


def is_accurate(sigma: Array, shrunk: Shrunk) -> Array:
    """Would the Gram matrix do for these singular values and this action on them?"""
    eps = epsilon(sigma)
    least = divide(jnp.maximum(sigma[-1], shrunk.threshold), sigma[0], 1)
    # A cut to rank r magnifies any error by its jump over the gap. So it does the SVD's.
    rise, run = abs(jnp.diff(shrunk.kept)), abs(jnp.diff(sigma)) + eps * sigma[0]
    steepest = jnp.sum(jnp.maximum(rise * eps**_LEEWAY - least * run, 0))
    gentle = (steepest == 0) | (least >= _FLAT)
    return (eps <= least * _ACCURACY[sigma.dtype.name]) & gentle


def route(z: Array, operator: OnValues, *, transposed: bool, forecast: Array | None) -> Found:
    """`transposed` says that z is stored as its transpose, so that no copy need be made.

    If a `forecast` of the singular values would not do, the SVD is taken at once. Columns of u for
    negligible singular values are short, not orthonormal. The derivative stays right, for
    the operator is linear on those values.
    """
    narrow, eps, n = is_tall(z), epsilon(z), z.shape[1]
    stored = z.T if transposed else z

    def by_gram() -> tuple[Array, Array]:
        z = stored.T if transposed else stored
        # XLA's faster product needs the rows of its left factor to lie in one piece.
        left = lax.optimization_barrier(adjoint(z)) if narrow and not transposed else adjoint(z)
        values, v = decompositions.eigendecomposition(matmul(left, adjoint(left)))
        return jnp.sqrt(jnp.maximum(values, 0)), v.T

    def accurately(last: _Attempt) -> tuple[Array, Array]:
        z = stored.T if transposed else stored
        if not narrow:
            _, sigma, v = decompositions.svd(z)
            return sigma, v.T
        _, sigma, rotation = tall.svd(matmul(z, last.rows.T))
        return sigma, matmul(rotation.T, last.rows)

    # A loop over the stages, so that the search is compiled once.
    def attempt(last: _Attempt) -> _Attempt:
        stages, stage = [lambda: last[:2], by_gram, lambda: accurately(last)], last.following
        sigma, rows = lax.switch(stage, [varying(one, z) for one in stages])
        shrunk = operator(sigma)
        doubtful = anywhere(~is_accurate(sigma, shrunk)) & (stage < _CAREFUL)
        following = jnp.where(doubtful, _CAREFUL, jnp.where(stage == _FORECAST, _GRAM, stage))
        return _Attempt(sigma, rows, shrunk, following, following != stage)

    unforeseen = narrow or forecast is None
    sigma = jnp.zeros(n, z.real.dtype) if narrow or forecast is None else forecast
    start = _Attempt(
        sigma=sigma,
        rows=jnp.zeros((n, n), z.dtype),
        shrunk=decompositions.zeros_like_result(operator, sigma),
        following=_GRAM if unforeseen else _FORECAST,
        unfinished=jnp.array(True),
    )
    sigma, rows, shrunk, stage, _ = repeat(lambda a: a.unfinished, attempt, start, like=z)
    v = rows.T

    def rebuild(new: Shrunk) -> Array:
        ratio = divide(new.kept, sigma, new.slope)
        action = matmul(scaled(v, ratio), adjoint(v))
        return matmul(action.T, stored).T if transposed else matmul(z, action)

    noise = jnp.where(stage >= _CAREFUL, eps * sigma[0], eps**0.5 * sigma[0])
    u = scaled(matmul(z, v), divide(1, jnp.maximum(sigma, noise)))
    return Found(Factors(u, sigma, v), shrunk, rebuild)
