"""The singular values of a solver's answer, and what follows from them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend import decompositions, tall
from jaxlrn._backend.control import branch
from jaxlrn._backend.sums import CAREFUL_RUN, totals
from jaxlrn._gauges.base import BaseGauge, Condensed
from jaxlrn._lift import matrix
from jaxlrn._lift.scaling import Scaled
from jaxlrn._lift.tracking import Subspace, Tracker
from jaxlrn._loop import trees
from jaxlrn._numerics import adjoint, epsilon, graft, hermitian_part, matmul, nan_unless, squares
from jaxlrn._results.rounding import COMPUTED, svd_rounding


def singular_values(x: Array, *, hermitian: bool = False, psd: bool = False) -> Array:
    """Of a matrix near 1, or NaN. With `psd`, the eigenvalues from the top down, signs and all."""
    (energy,) = totals(squares(x))
    finite = energy < jnp.inf
    x = jnp.where(finite, x, 0)
    if psd:
        vectors = decompositions.eigendecomposition(lax.stop_gradient(x))[1]
        sigma = jnp.sum(jnp.conj(vectors) * matmul(x, vectors), axis=0).real
    else:
        near_one = Scaled(x, energy, jnp.ones_like(energy), finite)
        sigma = matrix.singular_values(near_one, hermitian=hermitian).values
    return sigma * nan_unless(finite, sigma)


def values_near(x: Array, last: Subspace | None, tracker: Tracker, tolerance: Array) -> Array:
    """The singular values of x, to within `tolerance`; from the subspace if it will do.

    Under `max_rank` it must do. What it leaves out then stands as one more value.
    """
    hermitian, size = tracker.hermitian, min(x.shape)
    if last is None:
        return singular_values(x, hermitian=hermitian)
    fixed = lax.stop_gradient(jnp.where(jnp.isfinite(x), x, 0))
    basis = tall.qr(last.basis).q
    image = matmul(fixed, basis)
    u, sigma, rotation = tall.svd(image)
    (rest,) = trees.lengths(fixed - matmul(image, adjoint(basis)))
    moving = jnp.sum(jnp.conj(u) * matmul(x, matmul(basis, rotation)), axis=0).real
    sigma = jnp.append(graft(sigma, moving) * nan_unless(jnp.isfinite(moving[0]), rest), rest)
    near = jnp.pad(sigma, (0, size))[:size]
    if tracker.max_rank is not None:
        return near
    return branch(rest > tolerance, lambda: singular_values(x, hermitian=hermitian), lambda: near)


def numerical_rank(sigma: Array, tolerance: Array) -> Array:
    """The least rank within a Frobenius distance `tolerance`; -1 for NaN."""
    tails = jnp.cumsum(lax.stop_gradient(sigma)[::-1] ** 2)
    rank = jnp.sum(tails > tolerance**2, dtype=jnp.int32)
    return jnp.where(jnp.isnan(tails[-1] + tolerance), -1, rank)


def eckart_young(x: Array, r: Array, *, hermitian: bool = False, psd: bool = False) -> Array:
    """A lower bound on the distance from x to the matrices of rank r that have this symmetry.

    A fractional r counts in part. It carries no derivative.
    """
    x = lax.stop_gradient(x)
    part = hermitian_part(x) if hermitian else x
    sigma = singular_values(part, hermitian=hermitian, psd=psd)
    return tail_length(sigma, r, x.shape, skew=jnp.sum(squares(x - part)) if hermitian else 0)


def tail_length(sigma: Array, r: Array, shape: tuple[int, ...], skew: Array | int = 0) -> Array:
    """A lower bound on the length of the values past the r-th, and of any negative ones.

    `skew` is a further squared distance.
    """
    beyond = jnp.where(sigma < 0, 1, jnp.clip(lax.iota(r.dtype, sigma.size) + 1 - r, 0, 1))
    tail, whole = (e + skew for e in totals(beyond * sigma**2, sigma**2, run=CAREFUL_RUN))
    error, along = (count * epsilon(r) for count in svd_rounding(shape))
    tail = jnp.sqrt(jnp.maximum(tail - error**2 * whole, 0)) * (1 - 2 * COMPUTED * epsilon(r))
    return jnp.maximum(tail - along * jnp.sqrt(whole), 0)


def gauge_of(sigma: Array, gauge: BaseGauge) -> Array:
    """The gauge itself. The nuclear one is the spectral one of a single slot."""
    flat, size = sigma[0] == 0, jnp.asarray(sigma.size, sigma.dtype)
    sigma, apart = jnp.where(flat, 1, sigma), gauge.effective_r(size) == size
    pooled = jnp.where(apart, 0, jnp.sum(sigma)), (~apart).astype(sigma.dtype)
    head = Condensed(jnp.where(apart, sigma, 0), jnp.broadcast_to(apart, sigma.shape), *pooled)
    return jnp.where(flat, 0, gauge.measure(head))


def dual_norm_of(sigma: Array, r: Array, gauge: BaseGauge) -> Array:
    """Of descending values."""
    flat, r = sigma[0] == 0, gauge.effective_r(jnp.minimum(r, sigma.size))
    sigma, whole = jnp.where(flat, 1, sigma), jnp.floor(r)
    head = lax.iota(r.dtype, sigma.size) < whole
    level = lax.dynamic_index_in_dim(sigma, whole.astype(np.uint32), keepdims=False)
    leading = Condensed(jnp.where(head, sigma, 0), head, level, r - whole)
    return jnp.where(flat, 0, gauge.measure_dual(leading))
