"""Full decompositions. They take finite matrices and carry no derivative."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._batching import branch, in_turn
from jaxlrn._numerics import adjoint, epsilon, scaled, speckle


class Factors(NamedTuple):
    """A matrix as u @ diag(sigma) @ v^H, with sigma descending."""

    u: Array
    sigma: Array
    v: Array


def full(z: Array, hermitian: bool) -> Factors:
    return eigh(z) if hermitian else svd(z)


def svd(z: Array) -> Factors:
    return _unless_failed(unguarded_svd(z), z)


def singular_values(z: Array) -> Array:
    # `svdvals` sets aside room for a square matrix of left vectors, however tall z is.
    sigma = in_turn(lambda a: jnp.linalg.svd(a, full_matrices=False, compute_uv=False), z)
    return branch(jnp.isnan(jnp.sum(sigma)), lambda: _second_svd(z).sigma, lambda: abs(sigma))


def eigh(z: Array) -> Factors:
    """The SVD of a Hermitian matrix, from its eigendecomposition."""
    values, vectors = eigenpairs(z)
    order = jnp.argsort(abs(values), descending=True)
    values, vectors = values[order], vectors[:, order]
    signs = jnp.where(values < 0, -1, jnp.ones_like(values))
    return _unless_failed(Factors(scaled(vectors, signs), abs(values), vectors), z)


def positive_part(z: Array) -> Factors:
    """The SVD of the nearest positive semidefinite matrix to a Hermitian one."""
    values, vectors = eigenpairs(z)
    return Factors(vectors[:, ::-1], jnp.maximum(values[::-1], 0), vectors[:, ::-1])


def eigenpairs(z: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a Hermitian matrix, and its eigenvectors."""
    return in_turn(lambda a: jnp.linalg.eigh(a, symmetrize_input=False), z)


def unguarded_svd(z: Array) -> Factors:
    u, sigma, vh = in_turn(lambda a: jnp.linalg.svd(a, full_matrices=False), z)
    return Factors(u, abs(sigma), adjoint(vh))  # LAPACK can return -0.0


def _second_svd(z: Array) -> Factors:
    """LAPACK can fail on an exact structure, such as a matrix of ones. Rounding noise ends it."""
    return unguarded_svd(z + scaled(speckle(z), epsilon(z) * jnp.max(abs(z))))


def _unless_failed(factors: Factors, z: Array) -> Factors:
    failed = jnp.any(jnp.stack([jnp.isnan(jnp.sum(part)) for part in factors]))
    return branch(failed, lambda: _second_svd(z), lambda: factors)
