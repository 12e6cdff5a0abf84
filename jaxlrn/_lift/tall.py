"""QR and the SVD of a tall block from products alone, so that its rows may lie on many devices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._batching import in_turn, repeat
from jaxlrn._lift import decompose
from jaxlrn._lift.decompose import Factors
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled, speckle

_MOST_PASSES = 16


class QR(NamedTuple):
    q: Array
    r: Array
    inverse: Array  # of r
    passes: Array
    orthonormal: Array


def qr(block: Array) -> QR:
    """Shifted Cholesky QR, repeated until the columns are orthonormal.

    One pass does for columns that are nearly orthogonal, whatever their lengths.
    """
    (rows, width), eps = block.shape, epsilon(block)
    identity = jnp.eye(width, dtype=block.dtype)

    def one_pass(last: QR) -> QR:
        products = matmul(adjoint(last.q), last.q)
        lengths = jnp.sqrt(jnp.diagonal(products).real)
        lengths = jnp.where(lengths > eps**2 * jnp.max(lengths), lengths, 0)
        inverse = divide(1, lengths)
        cosines = scaled(products, inverse[:, None] * inverse[None, :]) * (1 - identity)
        # By Gershgorin's theorem, the condition number is then below 20.
        easy = ~(jnp.max(jnp.sum(abs(cosines), axis=1)) >= 0.9)
        shift = jnp.where(easy, 0, jnp.asarray(32 * width * eps, lengths.dtype))
        shifted = cosines + scaled(identity, 1 + shift)
        lower = in_turn(lambda a: jnp.linalg.cholesky(a, symmetrize_input=False), shifted)
        whitening = adjoint(scaled(_inverse(lower), inverse))
        q = matmul(last.q, whitening)
        # Columns that depend on others exactly, rounding and all, would do so for ever.
        q += scaled(
            speckle(q, last.passes), jnp.where(easy, 0, jnp.asarray(eps / rows**0.5, lengths.dtype))
        )
        r = matmul(scaled(adjoint(lower), lengths), last.r)
        return QR(q, r, matmul(last.inverse, whitening), last.passes + 1, easy)

    start = QR(block, identity, identity, passes=jnp.int32(0), orthonormal=jnp.array(False))
    return repeat(lambda s: ~s.orthonormal & (s.passes < _MOST_PASSES), one_pass, start, like=block)


def _inverse(lower: Array) -> Array:
    """Of a triangular matrix, by diagonal blocks of twice the size each time.

    BLAS would wake its threads for this, which then spin and slow XLA's own for milliseconds.
    """
    size = len(lower)
    row, column = (lax.broadcasted_iota(jnp.int32, lower.shape, axis) for axis in (0, 1))

    def joined(level: Array, inverse: Array) -> Array:
        between = jnp.where((row ^ column) >> level == 1, lower, 0)
        return inverse - matmul(inverse, between, inverse)

    start = jnp.diag(1 / jnp.diagonal(lower))
    return lax.fori_loop(jnp.int32(0), jnp.int32((size - 1).bit_length()), joined, start)


def svd(block: Array) -> Factors:
    """Fully accurate if the columns are roughly the singular directions already."""
    q, r, *_ = qr(block)
    u, sigma, v = decompose.unguarded_svd(r)
    return Factors(matmul(q, u), sigma, v)
