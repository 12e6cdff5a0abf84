"""Singular triples of a matrix with a structure, or to a low accuracy. They carry no derivative."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.decompositions import Factors, eigendecomposition, svd
from jaxlrn._devices import vary_like
from jaxlrn._lift import subspace
from jaxlrn._numerics import adjoint, divide, matmul, scaled

# A matrix this many times wider than a block with these spare columns gets this many sweeps.
_LARGE, _SPARE, _SWEEPS = 8, 5, 8


def full(z: Array, *, hermitian: bool = False, psd: bool = False) -> Factors:
    """The SVD. With `psd`, that of the nearest positive semidefinite matrix to a Hermitian z."""
    if not (hermitian or psd):
        return svd(z)
    values, vectors = eigendecomposition(z)
    if psd:
        return Factors(vectors, jnp.maximum(values, 0), vectors)
    order = jnp.argsort(abs(values), descending=True)
    values, vectors = values[order], vectors[:, order]
    signs = jnp.where(values < 0, -1, jnp.ones_like(values))
    return Factors(scaled(vectors, signs), abs(values), vectors)


def rough(z: Array, count: int) -> Factors:
    """The first `count` triples, as cheaply as will do for a start or a step, and not for a bound.

    A few come from subspace iteration. In float64 the others keep half of their digits.
    """
    if min(z.shape) >= _LARGE * (count + _SPARE):
        found = _by_sweeps(z, count + _SPARE)
    else:
        found = _by_gram(z) if z.real.dtype == jnp.float64 else svd(z)
    return Factors(*(part[..., :count] for part in found))


def _by_sweeps(z: Array, width: int) -> Factors:
    products, start = subspace.of_matrix(z), vary_like(subspace.cold(z, width), z)
    return Factors(*lax.fori_loop(0, _SWEEPS, lambda _, s: subspace.sweep(products, s), start)[:3])


def _by_gram(z: Array) -> Factors:
    if z.shape[0] < z.shape[1]:
        return _by_gram(adjoint(z)).adjoint
    values, v = eigendecomposition(matmul(adjoint(z), z))
    sigma = jnp.sqrt(jnp.maximum(values, 0))
    return Factors(scaled(matmul(z, v), divide(1, sigma)), sigma, v)
