"""A matrix's spectrum is its singular values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array, lax

from jaxlrn._lift import decompose, gram, jacobi
from jaxlrn._lift.derivative import assemble, attach
from jaxlrn._lift.scaling import Scaled
from jaxlrn._numerics import adjoint, divide, hermitian_part, matmul, scaled
from jaxlrn._search.types import Shrunk, Spectrum


def spectrum_of(sigma: Array, unit: Array) -> Spectrum:
    return Spectrum(sigma, lax.stop_gradient(sigma[0]), unit, ordered=True)


def singular_values(x: Scaled, hermitian: bool) -> Spectrum:
    wide = x.array.shape[0] < x.array.shape[1]
    return spectrum_of(_singular_values(x.array.T if wide else x.array, hermitian), x.unit)


def lift_matrix(
    x: Scaled, operator: Callable[[Spectrum], Shrunk], hermitian: bool, breaks_ties: bool
) -> tuple[Array, Shrunk]:
    """An operator that breaks ties takes one route, whatever the size of its batch."""
    wide = x.array.shape[0] < x.array.shape[1]
    z = x.array.T if wide else x.array
    fixed, tiny = lax.stop_gradient(z), jacobi.suits(z) and not (hermitian or breaks_ties)
    by_gram = gram.suits(z) and not tiny
    if by_gram:
        factors = gram.gram(fixed, wide, lambda s: operator(spectrum_of(s, x.unit)).threshold)
    else:
        factors = jacobi.svd(fixed) if tiny else decompose.full(fixed, hermitian)
    attached, motion = attach(z, factors)
    shrunk = operator(spectrum_of(attached.sigma, x.unit))

    (u, sigma, v), kept = factors, lax.stop_gradient(shrunk.kept)
    if by_gram:
        # u is never formed, and a wide matrix is never transposed.
        action = matmul(scaled(v, divide(kept, sigma, lax.stop_gradient(shrunk.slope))), adjoint(v))
        value = matmul(action.T, fixed.T).T if wide else matmul(fixed, action)
    else:
        value = matmul(scaled(u, kept), adjoint(v))
    result = assemble(value, motion, attached, shrunk.kept, shrunk.slope)
    if hermitian:
        result = hermitian_part(result)
    return result.T if wide else result, shrunk


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _singular_values(z: Array, hermitian: bool) -> Array:
    return decompose.eigh(z).sigma if hermitian else decompose.singular_values(z)


@_singular_values.defjvp
def _singular_values_jvp(hermitian: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    factors = decompose.full(lax.stop_gradient(primals[0]), hermitian)
    return jax.jvp(lambda z: attach(z, factors)[0].sigma, primals, tangents)
