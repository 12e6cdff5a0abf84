"""Full decompositions, each by the algorithm that suits the platform.

They take finite matrices and carry no derivative. A caller that has another way to go on can say
that one `may_fail`, with NaN, which saves compiling a second attempt.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend import tpu
from jaxlrn._backend.control import branch, by_platform, in_turn, repeat
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, pseudorandom, scaled

T = TypeVar("T")

_NARROW = 25  # up to this size LAPACK uses QR iteration, and beyond it divide and conquer
# If a side is at most the first and none is over the second, cuSOLVER writes a square of vectors.
_CUSOLVER_NARROW, _CUSOLVER_LONG = 32, 1024


class Factors(NamedTuple):
    """A matrix as u @ diag(sigma) @ v^H, with sigma descending."""

    u: Array
    sigma: Array
    v: Array

    @property
    def adjoint(self) -> "Factors":
        return Factors(self.v, self.sigma, self.u)


@partial(jax.jit, static_argnames="may_fail")
def svd(z: Array, *, may_fail: bool = False) -> Factors:
    return _per_platform(z, _svd, _svd_by_qr, _svd_on_tpu, may_fail)


@jax.jit
def singular_values(z: Array) -> Array:
    return _per_platform(z, _values, lambda a: _svd_by_qr(a).sigma, lambda a: _svd_on_tpu(a).sigma)


@partial(jax.jit, static_argnames="may_fail")
def eigendecomposition(z: Array, *, may_fail: bool = False) -> tuple[Array, Array]:
    """The descending eigenvalues of a Hermitian matrix, and its eigenvectors."""
    values, vectors = _per_platform(z, _eigh, None, tpu.eigh, may_fail)
    return values[::-1], vectors[:, ::-1]


def leading_half_of_svd(square: Array, used: Array) -> Factors:
    """Of a matrix that is 0 beyond its first `used` rows and columns. It may fail, with NaN.

    A larger SVD than needed would wake the threads of BLAS, which then spin and slow XLA's own.
    """
    half = len(square) // 2

    def of(size: int) -> Factors:
        (u, sigma, v), rest = svd(square[:size, :size], may_fail=True), len(square) - size
        u, v = (jnp.pad(part[:, :half], ((0, rest), (0, 0))) for part in (u, v))
        return Factors(u, sigma[:half], v)

    of_all, of_corner = partial(of, len(square)), partial(of, half)
    return by_platform(cpu=lambda: branch(used > half, of_all, of_corner), accelerator=of_all)


def householder_qr(z: Array) -> tuple[Array, Array]:
    """Of a tall or square matrix. The diagonal of r is not negative."""
    q, r = in_turn(partial(lax.linalg.qr, full_matrices=False), z)
    signs = jnp.where(jnp.diagonal(r).real < 0, -1, jnp.ones((), r.real.dtype))
    return scaled(q, signs), scaled(r.T, signs).T


def zeros_like_result(function: Callable[..., T], *arguments: Any) -> T:
    """The start of a loop that calls the function, so that the program holds one copy of it."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def _per_platform(
    z: Array,
    routine: Callable[[Array], T],
    narrow_on_cuda: Callable[[Array], T] | None,
    on_tpu: Callable[[Array], T],
    may_fail: bool = False,
) -> T:
    short, long = sorted(z.shape)
    special = {}
    if narrow_on_cuda and short <= _CUSOLVER_NARROW < long <= _CUSOLVER_LONG:
        special["cuda"] = narrow_on_cuda
    if short <= tpu.LARGEST:
        special["tpu"] = on_tpu
    lapack = routine if may_fail or short <= _NARROW else partial(_with_retry, routine)
    return lax.platform_dependent(z, cpu=partial(in_turn, lapack), default=routine, **special)


def _with_retry(routine: Callable[[Array], T], z: Array) -> T:
    """Divide and conquer can fail on an exact structure, such as a matrix of ones. It then gives
    NaN throughout, and succeeds once each entry is moved by its rounding."""

    def attempt(last: tuple[T, Array]) -> tuple[T, Array]:
        failures = last[1]
        noise = scaled(pseudorandom(z, failures), failures.astype(z.real.dtype) * epsilon(z))
        return routine(z + z * noise), failures + 1

    def unfinished(last: tuple[T, Array]) -> Array:
        failed = jnp.isnan(min(jax.tree.leaves(last[0]), key=jnp.ndim)[0])
        return last[1] < 1 + failed.astype(jnp.int32)

    return repeat(unfinished, attempt, (zeros_like_result(routine, z), jnp.int32(0)), like=z)[0]


def _svd(z: Array) -> Factors:
    u, sigma, vh = jnp.linalg.svd(z, full_matrices=False)
    return Factors(u, abs(sigma), adjoint(vh))  # LAPACK can return -0.0


def _values(z: Array) -> Array:
    # `svdvals` sets aside room for a square matrix of left vectors, however tall z is.
    return abs(jnp.linalg.svd(z, full_matrices=False, compute_uv=False))


def _eigh(z: Array) -> tuple[Array, Array]:
    return lax.linalg.eigh(z, symmetrize_input=False)[::-1]


def _svd_by_qr(z: Array) -> Factors:
    if z.shape[0] < z.shape[1]:
        return _svd_by_qr(adjoint(z)).adjoint
    q, r = lax.linalg.qr(z, full_matrices=False)
    u, sigma, v = _svd(r)
    return Factors(matmul(q, u), sigma, v)


def _svd_on_tpu(z: Array) -> Factors:
    if z.shape[0] < z.shape[1]:
        return _svd_on_tpu(adjoint(z)).adjoint
    sigma, v = tpu.right_singular_pairs(z)
    image = scaled(matmul(z, v), divide(1, sigma[0]))  # a TPU's QR squares what it is given
    return Factors(householder_qr(image)[0], sigma, v)
