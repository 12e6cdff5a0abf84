"""A matrix of low rank as two factors, and their weighted least-squares fits.

Each row of a factor is only ever multiplied from the right. So it keeps its own relative
accuracy, however small it is beside the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend import decompositions, elimination, tall
from jaxlrn._backend.hints import PIECES
from jaxlrn._lift import decompose
from jaxlrn._loop.conjugate import Conjugate
from jaxlrn._loop.rank import Rank
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, pseudorandom, scaled, squares
from jaxlrn._operators.nonconvex import projection_rank

_MOST_DECOMPOSED = 256**2  # entries; beyond them, the operators' routes repay their compilation
_WIDEST_ELIMINATED = 16  # beyond it, a system of its own for each row costs more than it gains
_GRADIENT_STEPS = 3  # in a sweep; each sweep goes on from the last
_RIDGE = 16  # eps of a Gram matrix's trace, which keep a singular one positive


class Pair(NamedTuple):
    """left @ basis^H. The basis is nearly orthonormal, and near the right singular vectors.

    Columns from r on are 0, and stay so.
    """

    left: Array
    basis: Array

    @property
    def product(self) -> Array:
        return matmul(self.left, adjoint(self.basis))

    @property
    def terms(self) -> Array:
        return matmul(abs(self.left), abs(self.basis).T)

    def extrapolated(self, earlier: "Pair", share: Array) -> "Pair":
        """The earlier pair is turned to match first, for a turn within the span is no progress."""
        turn = matmul(adjoint(earlier.basis), self.basis - earlier.basis)
        pairs = zip(self, earlier, strict=True)
        return Pair(*(new + scaled(new - old - matmul(old, turn), share) for new, old in pairs))


def truncated(x: Array, rank: Rank, *, exact: bool) -> Pair:
    """The truncated SVD. If it need not be `exact`, a large x needs no full decomposition."""
    width = min(rank.width, *x.shape)
    if x.size <= _MOST_DECOMPOSED and not PIECES.value():
        basis = decompositions.svd(x).v[:, :width]
    elif not exact and not PIECES.value():
        basis = decompose.rough(x, width).v
    else:
        x = projection_rank(x, r=rank.r)
        columns = tall.qr(matmul(x, pseudorandom(jnp.zeros((x.shape[1], width), x.dtype)))).q
        basis = tall.svd(matmul(adjoint(x), columns)).u
    basis = jnp.where(np.arange(width, dtype=np.int32)[None] < rank.r, basis, 0)
    return Pair(matmul(x, basis), basis)


def swept(
    pair: Pair, product: Array, data: Array, shift: Array | None, weights: Array, penalty: Array
) -> Pair:
    """Each factor in turn, refitted to `data - shift` under a penalty on the nuclear norm."""

    def slope(x: Array) -> Array:
        return scaled(data - x if shift is None else data - x - shift, weights)

    left = _refitted(pair.left, pair.basis, matmul(slope(product), pair.basis), weights, penalty)
    u, right = _orthonormalised(left, pair.basis)
    slopes = adjoint(matmul(adjoint(u), slope(matmul(u, adjoint(right)))))
    basis, left = _orthonormalised(_refitted(right, u, slopes, weights.T, penalty), u)
    return Pair(left, basis)


def _orthonormalised(factor: Array, other: Array) -> tuple[Array, Array]:
    """Nearly so; and the other factor, which keeps the product."""
    (q, r, _), _ = tall.cholesky_pass(factor)
    return q, matmul(other, adjoint(r))


def _refitted(factor: Array, basis: Array, slopes: Array, weights: Array, penalty: Array) -> Array:
    """As a correction, so that it refines. `slopes` is the weighted residual times the basis."""
    # The nuclear norm lies under a ridge on each column, which touches it here.
    sigma = jnp.sqrt(jnp.sum(squares(factor), 0))
    ridge = divide(penalty, jnp.maximum(sigma, epsilon(penalty) * penalty))
    small = basis.shape[1] <= _WIDEST_ELIMINATED
    solve = _by_elimination if small else _by_conjugate_gradients
    return factor + solve(basis, weights, ridge, slopes - scaled(factor, ridge))


def _by_elimination(basis: Array, weights: Array, ridge: Array, slopes: Array) -> Array:
    width, eps = basis.shape[1], epsilon(ridge)
    pairs = (jnp.conj(basis)[:, :, None] * basis[:, None, :]).reshape(-1, width**2)
    grams = matmul(pairs.real.T, weights.T).astype(basis.dtype)
    if jnp.iscomplexobj(basis):
        grams -= 1j * matmul(pairs.imag.T, weights.T).astype(basis.dtype)
    grams = grams.reshape(width, width, -1)
    # A row with fewer than r known entries leaves a system singular.
    trace = jnp.trace(grams).real
    floor = _RIDGE * eps * trace + eps**2
    diagonal = (ridge[:, None, None] + floor[None, None]).astype(grams.dtype)
    grams += jnp.where(np.eye(width, dtype=bool)[:, :, None], diagonal, 0)
    return elimination.solve(grams, slopes.T[:, None])[:, 0].T


def _by_conjugate_gradients(basis: Array, weights: Array, ridge: Array, slopes: Array) -> Array:
    """On all rows at once, each with its own step. It costs only products."""

    def product(rows: Array) -> Array:
        return matmul(scaled(matmul(rows, adjoint(basis)), weights), basis) + scaled(rows, ridge)

    start = Conjugate.start(slopes)
    return lax.fori_loop(0, _GRADIENT_STEPS, lambda _, last: last.step(product), start).solution
