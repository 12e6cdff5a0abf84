"""An operator on a slowly changing matrix, from its leading singular subspace alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxlrn._batching import in_turn, only_if
from jaxlrn._lift import decompose, gram
from jaxlrn._lift.decompose import Factors
from jaxlrn._lift.matrix import spectrum_of
from jaxlrn._numerics import adjoint, divide, epsilon, hermitian_part, matmul, scaled
from jaxlrn._search.types import Shrunk, Spectrum, Split

_MARGIN = 2  # this many of the subspace's values must lie in the tail
_PATIENCE = 8  # a rank that outgrows the subspace often falls back within this many steps
# Subspace iteration is slow unless the kept values stand clear of the subspace's edge.
_CLEAR, _SWEEPS_IF_CLOSE = 0.8, 4


class Subspace(NamedTuple):
    basis: Array  # spans the leading right singular vectors of the last matrix
    patience: Array  # how many more estimates may overflow it; at 0, decompose afresh
    sweeps: Array  # of subspace iteration, for the next estimate


class Tracked(NamedTuple):
    x: Array
    split: Split
    exact: Array  # it came from a full decomposition
    subspace: Subspace


def first_subspace(z: Array, width: int, exact: bool) -> Subspace:
    """A random subspace for z. With `exact`, the first step decomposes afresh instead."""
    basis = np.random.default_rng(0).normal(size=(z.shape[1], width)).astype(z.dtype)
    zero = jnp.zeros_like(z, jnp.int32, shape=())
    patience = 0 if exact else _PATIENCE
    return Subspace(basis + zero.astype(z.dtype), zero + patience, zero + _SWEEPS_IF_CLOSE)


def track(
    z: Array,
    subspace: Subspace,
    valid: Array,
    exact: Array,
    operator: Callable[[Spectrum], Shrunk],
    hermitian: bool,
) -> Tracked:
    """The operator at a z near 1, by subspace iteration; NaN unless `valid`.

    That cannot see a singular value that grows outside the subspace. So its result
    is an estimate, and `exact` asks for the full decomposition.
    """
    width = subspace.basis.shape[1]

    def apply(factors: Factors, exact: bool) -> Tracked:
        u, sigma, v = factors
        padded = jnp.pad(sigma, (0, min(z.shape) - sigma.size))
        shrunk = operator(spectrum_of(padded, jnp.ones((), sigma.dtype)))
        x = matmul(scaled(u, shrunk.kept[: sigma.size]), adjoint(v))
        edge = sigma[max(width - _MARGIN, 0)]
        suffices = (edge < shrunk.threshold) | (edge <= epsilon(sigma) * sigma[0])
        patience = jnp.where(suffices, _PATIENCE, (subspace.patience - 1) * int(not exact))
        close = jnp.any((shrunk.kept > 0) & (_CLEAR * padded < edge))
        sweeps = jnp.where(close, jnp.int32(_SWEEPS_IF_CLOSE), 1)
        following = Subspace(v[:, :width], patience, sweeps)
        return Tracked(x, shrunk.split, (edge < 0) | exact, following)

    def sweep(_: Array, bases: tuple[Array, Array]) -> tuple[Array, Array]:
        left = _orthonormal(matmul(z, bases[1]))
        return left, adjoint(matmul(adjoint(left), z))

    def refined(basis: Array) -> Tracked:
        start = (jnp.zeros_like(z, shape=(z.shape[0], width)), basis)
        left, projected = lax.fori_loop(jnp.int32(0), subspace.sweeps, sweep, start)
        v, sigma, rotation = gram.gram(projected, False, lambda sigma: sigma[-1])
        return apply(Factors(matmul(left, rotation), sigma, v), exact=False)

    def afresh(z: Array) -> Tracked:
        return apply(decompose.full(z, hermitian), exact=True)

    exact = exact | (subspace.patience <= 0)
    unset = jnp.zeros_like(subspace.patience)
    result = Tracked(jnp.full_like(z, jnp.nan), Split(unset, unset, unset), unset > 0, subspace)
    result = only_if(valid & ~exact, refined, subspace.basis, result)
    result = only_if(valid & exact, afresh, z, result)
    return result._replace(x=hermitian_part(result.x)) if hermitian else result


def _orthonormal(columns: Array) -> Array:
    """A basis of their span. A tracked subspace's are nearly orthogonal, which suits Cholesky."""
    products = matmul(adjoint(columns), columns)
    inverse = divide(1, jnp.sqrt(jnp.diagonal(products).real))
    cosines = scaled(products, inverse[:, None] * inverse[None, :])
    identity = jnp.eye(len(inverse), dtype=columns.dtype)
    # By Gershgorin's theorem, the condition number of `cosines` is then below 20.
    easy = jnp.max(jnp.sum(abs(cosines - identity), axis=1)) < 0.9
    whitening = in_turn(_inverse_cholesky, jnp.where(easy, cosines, identity))
    quick = matmul(columns, adjoint(scaled(whitening, inverse)))
    return only_if(~easy, lambda a: in_turn(lambda a: jnp.linalg.qr(a)[0], a), columns, quick)


def _inverse_cholesky(a: Array) -> Array:
    return solve_triangular(jnp.linalg.cholesky(a), jnp.eye(len(a), dtype=a.dtype), lower=True)
