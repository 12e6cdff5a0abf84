"""A tall matrix's spectrum from its Gram matrix, where that loses no accuracy.

Rounding perturbs Z^H Z by about eps sigma_1^2. The result Z f(Z^H Z) then moves by about
eps sigma_1^2 / sigma, where sigma is the smallest singular value that the operator does
not treat as tail. The route is taken when sigma_1 / sigma <= eps^(-1/5). That bounds the
relative error by a small multiple of eps^(4/5): 3e-13 in float64, 3e-6 in float32.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._batching import in_turn, only_if
from jaxlrn._lift.decompose import Factors, eigenpairs, svd
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled


def suits(z: Array) -> bool:
    """Is the matrix so tall that even the fallback costs no more than its SVD?"""
    return z.shape[0] >= 2 * z.shape[1]


def gram(z: Array, wide: bool, threshold_of: Callable[[Array], Array]) -> Factors:
    """Factors of z. `threshold_of(sigma)` is the level below which values do not matter.

    `wide` says that z is stored as its transpose, so that no copy need be made.
    Columns of u for negligible singular values are short, not orthonormal. The
    derivative stays right, for the operator is linear on those values.
    """
    eps = epsilon(z)
    squares, v = eigenpairs(matmul(adjoint(z), z))
    sigma, v = jnp.sqrt(jnp.maximum(squares[::-1], 0)), v[:, ::-1]
    smallest = jnp.maximum(sigma[-1], lax.stop_gradient(threshold_of(sigma)))
    trusted = smallest >= eps**0.2 * sigma[0]

    def accurate(stored: Array) -> tuple[Array, Array]:
        return svd(in_turn(lambda a: jnp.linalg.qr(a, mode="r"), stored.T if wide else stored))[1:]

    # The zero makes the carry vary as the predicate does, which shard_map asks for.
    zero = jnp.zeros_like(smallest)
    estimate = (sigma + zero, v + zero.astype(v.dtype))
    sigma, v = only_if(~trusted, accurate, z.T if wide else z, estimate)
    noise = jnp.where(trusted, eps**0.5 * sigma[0], eps * sigma[0])
    return Factors(scaled(matmul(z, v), divide(1, jnp.maximum(sigma, noise))), sigma, v)
