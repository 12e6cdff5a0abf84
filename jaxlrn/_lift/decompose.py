"""Full decompositions. They take finite matrices and carry no derivative."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._batching import in_turn, only_if
from jaxlrn._numerics import adjoint, scaled


class Factors(NamedTuple):
    """A matrix as u @ diag(sigma) @ v^H, with sigma descending."""

    u: Array
    sigma: Array
    v: Array


def full(z: Array, hermitian: bool) -> Factors:
    return eigh(z) if hermitian else svd(z)


def svd(z: Array) -> Factors:
    return _unless_failed(_svd(z), z)


def singular_values(z: Array) -> Array:
    sigma = in_turn(jnp.linalg.svdvals, z)
    return only_if(jnp.isnan(jnp.sum(sigma)), lambda z: _second_svd(z).sigma, z, abs(sigma))


def eigh(z: Array) -> Factors:
    """The SVD of a Hermitian matrix, from its eigendecomposition."""
    values, vectors = eigenpairs(z)
    order = jnp.argsort(abs(values), descending=True)
    values, vectors = values[order], vectors[:, order]
    signs = jnp.where(values < 0, -1, jnp.ones_like(values))
    return _unless_failed(Factors(scaled(vectors, signs), abs(values), vectors), z)


def eigenpairs(z: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a Hermitian matrix, and its eigenvectors."""
    return in_turn(lambda a: jnp.linalg.eigh(a, symmetrize_input=False), z)


def _svd(z: Array, algorithm: lax.linalg.SvdAlgorithm | None = None) -> Factors:
    u, sigma, vh = in_turn(lambda a: lax.linalg.svd(a, full_matrices=False, algorithm=algorithm), z)
    return Factors(u, abs(sigma), adjoint(vh))  # LAPACK can return -0.0


def _second_svd(z: Array) -> Factors:
    """Another route: the adjoint, and on the CPU QR iteration for divide and conquer."""
    u, sigma, v = lax.platform_dependent(
        adjoint(z), cpu=lambda a: _svd(a, lax.linalg.SvdAlgorithm.QR), default=_svd
    )
    return Factors(v, sigma, u)


def _unless_failed(factors: Factors, z: Array) -> Factors:
    failed = jnp.any(jnp.stack([jnp.isnan(jnp.sum(part)) for part in factors]))
    return only_if(failed, _second_svd, z, factors)
