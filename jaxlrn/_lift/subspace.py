"""Subspace iteration with Chebyshev's recurrence (Rutishauser, 1970), from products alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrn._backend import tall
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled, squares

# Chebyshev's recurrence damps the squared values up to this share of the subspace's last one.
# At 1 it would barely favour values that tie with that one.
_DAMPED = 0.99
ROUNDINGS = 8  # what a few products leave in their result


class Linear(NamedTuple):
    """A matrix Z, by its products."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]  # with Z^H


class Ritz(NamedTuple):
    """The best singular triples within a subspace: Z v = u sigma."""

    u: Array
    sigma: Array
    v: Array
    image: Array  # Z^H u
    errors: Array  # the lengths of its parts outside the subspace
    earlier: Array  # the recurrence's previous block


def of_matrix(z: Array) -> Linear:
    return Linear(lambda v: matmul(z, v), lambda u: adjoint(matmul(adjoint(u), z)))


def random_block(rows: int, width: int, dtype: Any, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(rows, width)).astype(dtype)


def cold(z: Any, width: int) -> Ritz:
    """A random start. Only the shape and the dtype of z count."""
    basis = np.linalg.qr(random_block(z.shape[1], width, z.dtype, seed=0))[0]
    return warm(z, jnp.asarray(basis))


def warm(z: Any, basis: Array) -> Ritz:
    zeros, block = jnp.zeros(basis.shape[1], basis.real.dtype), jnp.zeros(basis.shape, basis.dtype)
    u = jnp.zeros((z.shape[0], basis.shape[1]), basis.dtype)
    return Ritz(u=u, sigma=zeros, v=basis, image=block, errors=zeros, earlier=block)


def floor(sigma: Array) -> Array:
    """Singular values up to here are rounding."""
    return ROUNDINGS * epsilon(sigma) * sigma[0]


def outside(basis: Array, block: Array) -> Array:
    """The part of the block that is orthogonal to an orthonormal basis."""
    return block - matmul(basis, matmul(adjoint(basis), block))


def sweep(z: Linear, last: Ritz) -> Ritz:
    """One product with Z and one with its adjoint."""
    block, earlier = _recurrence(last, _DAMPED * last.sigma[-1] ** 2)
    basis = tall.qr(block)
    u, sigma, rotation = tall.svd(z.forward(basis.q))
    v, image = matmul(basis.q, rotation), z.backward(u)
    errors = jnp.sqrt(jnp.sum(squares(outside(v, image)), axis=0))
    return Ritz(u, sigma, v, image, errors, matmul(earlier, matmul(basis.inverse, rotation)))


def low_rank(ritz: Ritz, values: Array) -> Array:
    """The matrix with these singular values. Z^H u is half a sweep better than v sigma."""
    return matmul(scaled(ritz.u, divide(values, ritz.sigma)), adjoint(ritz.image))


def next_basis(ritz: Ritz) -> Array:
    """Half a sweep better than v, for a `warm` start on a nearby matrix."""
    return _recurrence(ritz, jnp.zeros_like(ritz.sigma[0]))[0]


def _recurrence(ritz: Ritz, damped: Array) -> tuple[Array, Array]:
    """(Z^H Z - damped / 2) v - (damped / 4)^2 earlier, scaled so that each column is near v's."""
    sigma, v = ritz.sigma, ritz.v
    inverse = jnp.where(sigma > floor(sigma), divide(1, sigma**2 - damped / 2), 0)
    share = damped / 4 * inverse
    residual = ritz.image - scaled(v, sigma)
    return v + scaled(residual, sigma * inverse) - scaled(ritz.earlier, share), scaled(v, share)
