"""Full decompositions. They take finite matrices and carry no derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrn._backend.control import in_turn, repeat
from jaxlrn._numerics import adjoint, epsilon, pseudorandom, scaled

T = TypeVar("T")


class Factors(NamedTuple):
    """A matrix as u @ diag(sigma) @ v^H, with sigma descending."""

    u: Array
    sigma: Array
    v: Array


def full(z: Array, hermitian: bool) -> Factors:
    return with_retry(unguarded_eigh if hermitian else unguarded_svd, z)


def svd(z: Array) -> Factors:
    return with_retry(unguarded_svd, z)


def singular_values(z: Array) -> Array:
    # `svdvals` sets aside room for a square matrix of left vectors, however tall z is.
    routine = partial(in_turn, lambda a: jnp.linalg.svd(a, full_matrices=False, compute_uv=False))
    return abs(with_retry(routine, z))


def unguarded_eigh(z: Array) -> Factors:
    """The SVD of a Hermitian matrix, from its eigendecomposition."""
    values, vectors = eigenpairs(z)
    order = jnp.argsort(abs(values), descending=True)
    values, vectors = values[order], vectors[:, order]
    signs = jnp.where(values < 0, -1, jnp.ones_like(values))
    return Factors(scaled(vectors, signs), abs(values), vectors)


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


def with_retry(compute: Callable[[Array], T], z: Array) -> T:
    """LAPACK can fail on an exact structure, such as a matrix of ones. Rounding noise ends it.

    As a loop, so that a second attempt takes no code and no memory of its own.
    """
    compute = jax.jit(compute)

    def attempt(last: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        _, count, _ = last
        result = compute(perturbed(z, count))
        parts = [a for a in jax.tree.leaves(result) if a.ndim and jnp.issubdtype(a, jnp.inexact)]
        return result, count + 1, jnp.isnan(sum(jnp.sum(abs(a)) for a in parts)) & (count == 0)

    start = placeholder(compute, z), jnp.int32(0), jnp.array(True)
    return repeat(lambda last: last[2], attempt, start, like=z)[0]


def perturbed(z: Array, failures: Array) -> Array:
    """z itself, or after a failure with each entry moved by its rounding."""
    return z + z * scaled(pseudorandom(z, failures), failures.astype(z.real.dtype) * epsilon(z))


def placeholder(function: Callable[..., T], *arguments: Any) -> T:
    """Arrays like the function's results, for a loop to overwrite.

    XLA compiles a kernel to fill an array with one value, and none to copy a constant.
    """

    def like(a: Any) -> Any:
        if a.size > 2**14:
            return jnp.zeros(a.shape, a.dtype)
        return np.eye(1, a.size, dtype=a.dtype).reshape(a.shape)

    return jax.tree.map(like, jax.eval_shape(function, *arguments))
