"""The singular values of a solver's answer, and what follows from them."""

import jax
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
from jaxlrn._numerics import adjoint, graft, hermitian_part, matmul, nan_unless, squares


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
    (rest,) = trees.lengths(fixed - matmul(image, adjoint(basis)), near_one=True)
    moving = jnp.sum(jnp.conj(u) * matmul(x, matmul(basis, rotation)), axis=0).real
    sigma = jnp.append(graft(sigma, moving) * nan_unless(jnp.isfinite(moving[0]), rest), rest)
    near = jnp.pad(sigma, (0, size))[:size]
    if tracker.max_rank is not None:
        return near
    return branch(rest > tolerance, lambda: singular_values(x, hermitian=hermitian), lambda: near)


def numerical_rank(sigma: Array, tolerance: Array) -> Array:
    """The least rank within a Frobenius distance `tolerance`; -1 for NaN."""
    energies, places = lax.stop_gradient(sigma) ** 2, lax.iota(np.int32, sigma.size)
    # A sum for each tail is one kernel, and little work beside the decomposition. `cumsum` is many.
    tails = jax.vmap(lambda first: jnp.sum(jnp.where(places >= first, energies, 0)))(places)
    counted = tails > tolerance**2, jnp.isnan(tails + tolerance)
    rank, faults = totals(*(marks.astype(np.int32) for marks in counted))
    return jnp.where(faults > 0, -1, rank)


def distance_to_rank(x: Array, r: Array, tracker: Tracker) -> Array:
    """To the matrices of rank r that have the tracker's symmetry. A fractional r counts in part."""
    part = hermitian_part(x) if tracker.hermitian else x
    sigma = singular_values(part, hermitian=tracker.hermitian, psd=tracker.psd)
    beyond = jnp.clip(lax.iota(r.dtype, sigma.size) + 1 - r, 0, 1)
    (energy,) = totals(jnp.where(sigma < 0, 1, beyond) * sigma**2, run=CAREFUL_RUN)
    if tracker.hermitian:
        energy += totals(squares(x - part), run=CAREFUL_RUN)[0]
    return jnp.sqrt(energy)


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
