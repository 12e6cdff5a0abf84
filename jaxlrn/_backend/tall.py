"""QR and the SVD of a tall block, whose rows may lie on many devices.

From products alone, they need no row to move, and are the fastest on the CPU. But they loop until
they are done, which makes an accelerator's host wait.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend import decompositions
from jaxlrn._backend.control import by_platform, in_turn, repeat
from jaxlrn._backend.decompositions import Factors, householder_qr
from jaxlrn._backend.hints import PIECES
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, pseudorandom, scaled

T = TypeVar("T")

_MOST_PASSES = 16
_MOST_OVERLAP = 0.9  # by Gershgorin's theorem, the cosines' condition number is then below 20
_SHIFT = 32  # times the width and the rounding: more than rounding takes off an eigenvalue


class QR(NamedTuple):
    q: Array
    r: Array  # its diagonal is not negative
    inverse: Array  # of r


class _Passes(NamedTuple):
    factors: QR
    passes: Array
    orthonormal: Array


def qr(block: Array) -> QR:
    """The columns of q are orthonormal even where those of the block depend on each other."""
    return _either(block, _householder_qr, _cholesky_qr)


def svd(block: Array) -> Factors:
    """Fully accurate if the columns are roughly the singular directions already."""
    return _either(block, decompositions.svd, _cholesky_svd)


def _either(block: Array, direct: Callable[[Array], T], by_products: Callable[[Array], T]) -> T:
    if PIECES.value():
        return by_products(block)
    return by_platform(cpu=lambda: by_products(block), accelerator=lambda: direct(block))


def _householder_qr(block: Array) -> QR:
    q, r = householder_qr(block)
    return QR(q, r, _inverse(r.T).T)


def _cholesky_svd(block: Array) -> Factors:
    q, r, _ = _cholesky_qr(block)
    u, sigma, v = decompositions.svd(r)
    return Factors(matmul(q, u), sigma, v)


def cholesky_pass(block: Array) -> tuple[QR, Array]:
    """One pass of shifted Cholesky QR (Fukaya et al., 2020), and whether q is orthonormal.

    It is if the columns are nearly orthogonal, whatever their lengths. Zeros stay zeros.
    """
    width, eps, products = block.shape[1], epsilon(block), matmul(adjoint(block), block)
    lengths = jnp.sqrt(jnp.diagonal(products).real)
    lengths = jnp.where(lengths > eps**2 * jnp.max(lengths), lengths, 0)
    inverse, diagonal = divide(1, lengths), np.eye(width, dtype=bool)
    cosines = jnp.where(diagonal, 0, scaled(products, inverse[:, None] * inverse[None, :]))
    easy = ~(jnp.max(jnp.sum(abs(cosines), axis=1)) >= _MOST_OVERLAP)
    shifted = jnp.where(diagonal, jnp.where(easy, 1, 1 + _SHIFT * width * eps), cosines)
    lower = in_turn(lambda a: lax.linalg.cholesky(a, symmetrize_input=False), shifted)
    whitening = adjoint(scaled(_inverse(lower), inverse))
    return QR(matmul(block, whitening), scaled(adjoint(lower), lengths), whitening), easy


def _cholesky_qr(block: Array) -> QR:
    def one_pass(state: _Passes) -> _Passes:
        last, ((q, r, inverse), done) = state.factors, cholesky_pass(state.factors.q)
        # Columns that depend on others exactly, rounding and all, would do so for ever.
        q += jnp.where(done, 0, pseudorandom(q, state.passes) * (epsilon(q) / len(q) ** 0.5))
        factors = QR(q, matmul(r, last.r), matmul(last.inverse, inverse))
        return _Passes(factors, state.passes + 1, done)

    def unfinished(state: _Passes) -> Array:
        return ~state.orthonormal & (state.passes < _MOST_PASSES)

    identity = jnp.eye(block.shape[1], dtype=block.dtype)
    start = _Passes(QR(block, identity, identity), jnp.int32(0), jnp.array(False))
    return repeat(unfinished, one_pass, start, like=block).factors


def _inverse(lower: Array) -> Array:
    """Of a triangular matrix, by diagonal blocks of twice the size each time.

    BLAS would wake its threads for this, which then spin and slow XLA's own for milliseconds.
    """
    size = len(lower)
    row, column = (lax.broadcasted_iota(jnp.int32, lower.shape, axis) for axis in (0, 1))

    def joined(level: Array, inverse: Array) -> Array:
        between = jnp.where((row ^ column) >> jnp.int32(level) == 1, lower, 0)
        return inverse - matmul(inverse, between, inverse)

    start = jnp.where(row == column, divide(1, lower), 0)
    return lax.fori_loop(0, (size - 1).bit_length(), joined, start)
