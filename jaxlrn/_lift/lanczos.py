"""Lanczos bidiagonalisation (Golub and Kahan, 1965): Z V = U B, one vector at a time.

Only V is reorthogonalised. That keeps the singular values of B accurate to the rounding of Z,
even where U is far from orthonormal (Simon and Zha, 2000; Barlow, 2013).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.control import at_least
from jaxlrn._backend.decompositions import Factors, leading_half_of_svd
from jaxlrn._lift.subspace import Linear, random_block
from jaxlrn._numerics import epsilon, matmul, pseudorandom, scaled, squares

CAPACITY = 64  # steps
_MOST_AT_ONCE = 16  # it divides the capacity


class Krylov(NamedTuple):
    """The vectors are rows, and all entries from `steps` on are 0."""

    left: Array
    right: Array
    bands: Array  # for each column of B, the entry over the diagonal and the one on it
    u: Array  # the last left vector
    v: Array  # the next right one
    coupling: Array  # v^H Z^H u
    steps: Array


def start(z: Any) -> Krylov:
    """Only the shape and the dtype of z count."""
    (rows, columns), real = z.shape, jnp.finfo(z.dtype).dtype
    v = random_block(columns, 1, z.dtype, seed=0)[:, 0]
    return Krylov(
        left=jnp.zeros((CAPACITY, rows), z.dtype),
        right=jnp.zeros((CAPACITY, columns), z.dtype),
        bands=jnp.zeros((CAPACITY, 2), real),
        u=jnp.zeros(rows, z.dtype),
        v=jnp.asarray(v / np.linalg.norm(v)),
        coupling=jnp.zeros((), real),
        steps=jnp.int32(0),
    )


def extend(z: Linear, krylov: Krylov, count: Array) -> Krylov:
    """By `count` steps, or a few more."""

    def advance(last: Krylov) -> Krylov:
        def with_row(rows: Array, row: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, row, last.steps.astype(np.uint32), 0)

        def outside(_: Array, w: Array) -> Array:
            return w - matmul(jnp.conj(matmul(right, jnp.conj(w))), right)

        u, diagonal = _normalised(z.forward(last.v) - scaled(last.u, last.coupling))
        column = jnp.stack([last.coupling, diagonal])
        bands = with_row(last.bands, jnp.where(jnp.isfinite(column), column, 0))
        left, right = with_row(last.left, u), with_row(last.right, last.v)
        # Where the Krylov space is exhausted, noise as small as rounding starts a new one.
        # All the rest may then lie in that space, and two projections would not be enough.
        rounding = jnp.max(bands) * (epsilon(u) / len(last.v) ** 0.5)
        w = z.backward(u) + scaled(pseudorandom(last.v, last.steps), rounding)
        w = lax.fori_loop(0, 3, outside, w)
        return Krylov(left, right, bands, u, *_normalised(w), last.steps + 1)

    return at_least(count, _MOST_AT_ONCE, advance, krylov)


def ritz(krylov: Krylov) -> tuple[Factors, Array]:
    """The leading singular triples of B, and the residual that each has as a triple of Z."""
    above, diagonal = krylov.bands.T
    small = leading_half_of_svd(jnp.diag(diagonal) + jnp.diag(above[1:], 1), krylov.steps)
    return small, krylov.coupling * abs(small.u[krylov.steps - 1])


def expanded(rows: Array, coefficients: Array) -> Array:
    """Singular vectors of Z, from those of B."""
    return matmul(coefficients.T.astype(rows.dtype), rows).T


def _normalised(w: Array) -> tuple[Array, Array]:
    length = jnp.sqrt(jnp.sum(squares(w)))
    return scaled(w, 1 / jnp.maximum(length, epsilon(w) ** 2)), length
