"""Decompositions for a TPU, by repeated passes of Jacobi's method.

There JAX's SVD and `eigh` are compiled code: a minute's work for each copy beyond a size of 256.
And in float32 their vectors are orthonormal only to 1e-5. Jacobi's method compiles in seconds.
Each pass starts from the last one's vectors, made orthonormal again, and removes their error.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._devices import vary_like
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled

LARGEST = 1024  # rotations have no use for the matrix unit, so JAX's own take over from here
_PASSES, _MOST_SWEEPS = 2, 30


def eigh(z: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors."""
    z, unit = _near_one(z)
    values, v = _diagonalised(lambda v: matmul(adjoint(v), z, v), z)
    return values * unit, v


def right_singular_pairs(z: Array) -> tuple[Array, Array]:
    """Descending singular values, and right vectors, from Gram matrices.

    The first pass resolves half of the digits. After it, each entry of the Gram matrix is exact
    beside its own two columns, and rotations keep that accuracy (Demmel and Veselic, 1992).
    """
    z, unit = _near_one(z)

    def gram(v: Array) -> Array:
        image = matmul(z, v)
        return matmul(adjoint(image), image)

    values, v = _diagonalised(gram, z)
    return jnp.sqrt(jnp.maximum(values[::-1], 0)) * unit, v[:, ::-1]


def _near_one(z: Array) -> tuple[Array, Array]:
    unit = jnp.max(abs(z))
    return scaled(z, divide(1, unit)), unit


def _diagonalised(in_basis: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """The eigenpairs of the Hermitian matrix that `in_basis` gives for the identity."""
    identity = jnp.eye(z.shape[1], dtype=z.dtype)

    def one_pass(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        values, rotation = vary_like(_jacobi(in_basis(last[1])), z)
        v = matmul(last[1], rotation)
        return values, v + matmul(v, identity - matmul(adjoint(v), v)) / 2  # Newton and Schulz

    start = vary_like((jnp.zeros(len(identity), z.real.dtype), identity), z)
    return lax.fori_loop(0, _PASSES, one_pass, start)


def _jacobi(z: Array) -> tuple[Array, Array]:
    """XLA's own, under a name that `jax.export` keeps stable. `lax.linalg.eigh` can ask for it, but
    not for this tolerance, nor in a program that is exported for the CPU too."""
    # XLA gives all calls of one shape the options of the first. So this shape is ours alone.
    z = z[None, None, None]
    call = jax.ffi.ffi_call(
        "Eigh",
        [jax.ShapeDtypeStruct(z.shape, z.dtype), jax.ShapeDtypeStruct(z.shape[:-1], z.real.dtype)],
        vmap_method="broadcast_all",
        custom_call_api_version=1,
        legacy_backend_config=f"1,1,{_MOST_SWEEPS},{epsilon(z) ** 2}",  # lower triangle; sorted
    )
    vectors, values = call(z)
    return values[0, 0, 0], vectors[0, 0, 0]
