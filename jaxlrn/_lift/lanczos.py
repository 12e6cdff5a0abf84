"""Lanczos bidiagonalisation (Golub and Kahan, 1965): Z V = U B, one vector at a time.

Only V is reorthogonalised. That keeps the singular values of B accurate to the rounding of Z,
even where U is far from orthonormal (Simon and Zha, 2000; Barlow, 2013).
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend import decompositions
from jaxlrn._backend.control import branch, repeat, varying
from jaxlrn._backend.decompositions import Factors, zeros_like_result
from jaxlrn._lift.subspace import Linear, random_block
from jaxlrn._numerics import epsilon, matmul, pseudorandom, scaled, squares


class Krylov(NamedTuple):
    """The vectors are rows, and those from `steps` on are 0."""

    left: Array
    right: Array
    # B as LAPACK reads it, transposed, after a spare column. `placeholder` says why that is not 0.
    bidiagonal: Array
    u: Array  # the last left vector
    v: Array  # the next right one
    coupling: Array  # v^H Z^H u
    largest: Array  # of B's entries so far, which is soon near the norm of Z
    steps: Array


def start(z: Any, capacity: int) -> Krylov:
    """Only the shape and the dtype of z count."""
    (rows, columns), real = z.shape, jnp.finfo(z.dtype).dtype
    v = random_block(columns, 1, z.dtype, seed=0)[:, 0]
    return Krylov(
        left=jnp.zeros((capacity, rows), z.dtype),
        right=jnp.zeros((capacity, columns), z.dtype),
        bidiagonal=jnp.asarray(np.eye(capacity, capacity + 1, 1 - capacity, real)),
        u=zeros_like_result(lambda: jnp.zeros(rows, z.dtype)),
        v=jnp.asarray(v / np.linalg.norm(v)),
        coupling=jnp.zeros((), real),
        largest=jnp.zeros((), real),
        steps=jnp.int32(0),
    )


def extend(z: Linear, krylov: Krylov, steps: Array, like: Any) -> Krylov:
    """Up to `steps` in all. `like` holds the arrays that z reads."""

    def advance(last: Krylov) -> Krylov:
        right = _with_row(last.right, last.v, last.steps)

        def outside(_: Array, w: Array) -> Array:
            return w - matmul(jnp.conj(matmul(right, jnp.conj(w))), right)

        u, diagonal = _normalised(z.forward(last.v) - scaled(last.u, last.coupling))
        # Where the Krylov space is exhausted, noise as small as rounding starts a new one.
        # All the rest may then lie in that space, and two projections would not be enough.
        largest = jnp.maximum(last.largest, jnp.maximum(diagonal, last.coupling))
        noise = scaled(
            pseudorandom(last.v, last.steps), largest * (epsilon(u) / len(last.v) ** 0.5)
        )
        v, coupling = _normalised(lax.fori_loop(0, 3, outside, z.backward(u) + noise))
        column = jnp.stack([last.coupling, diagonal])[None]
        column = jnp.where(jnp.isfinite(column), column, 0)  # LAPACK must see no NaN
        bidiagonal = lax.dynamic_update_slice(
            last.bidiagonal, column, (last.steps, last.steps), allow_negative_indices=False
        )
        left = _with_row(last.left, u, last.steps)
        return Krylov(left, right, bidiagonal, u, v, coupling, largest, last.steps + 1)

    return repeat(lambda state: state.steps < steps, advance, krylov, like=like)


def ritz(krylov: Krylov, width: int) -> tuple[Factors, Array]:
    """The leading singular triples of B, with the vectors as rows, and the residual that each
    has as a triple of Z."""

    def of_corner(size: int) -> Factors:
        u, sigma, v = decompositions.svd(krylov.bidiagonal[:size, 1 : size + 1].T)
        rest = (0, 0), (0, capacity - size)
        return Factors(jnp.pad(u.T[:width], rest), sigma[:width], jnp.pad(v.T[:width], rest))

    # A larger SVD wakes the threads of BLAS, which then spin and halve the speed of XLA's own.
    capacity = len(krylov.left)
    full, corner = (varying(partial(of_corner, n), krylov) for n in (capacity, width))
    small = branch(krylov.steps > width, full, corner)
    return small, krylov.coupling * abs(small.u[:, krylov.steps - 1])


def expanded(rows: Array, coefficients: Array) -> Array:
    """Singular vectors of Z as columns, from those of B as rows."""
    return matmul(coefficients.astype(rows.dtype), rows).T


def _normalised(w: Array) -> tuple[Array, Array]:
    length = jnp.sqrt(jnp.sum(squares(w)))
    return scaled(w, 1 / jnp.maximum(length, epsilon(w) ** 2)), length


def _with_row(rows: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)
