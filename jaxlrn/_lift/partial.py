"""An operator on a slowly changing matrix, from its leading singular subspace alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._lift import decompose
from jaxlrn._lift.decompose import Factors
from jaxlrn._lift.matrix import spectrum_of
from jaxlrn._numerics import adjoint, epsilon, hermitian_part, matmul, only_if, scaled
from jaxlrn._search.types import Shrunk, Spectrum, Split

_MARGIN = 2  # this many of the subspace's values must lie in the tail


class Subspace(NamedTuple):
    basis: Array  # spans the leading right singular vectors of the last matrix
    suffices: Array  # all that the operator kept of that matrix lay inside it


class Tracked(NamedTuple):
    x: Array
    split: Split
    exact: Array  # it came from a full decomposition
    subspace: Subspace


def unknown_subspace(z: Array, width: int) -> Subspace:
    basis = jnp.zeros_like(z, shape=(z.shape[1], width))
    return Subspace(basis, basis[0, 0] != 0)


def track(
    z: Array,
    subspace: Subspace,
    exact: Array,
    operator: Callable[[Spectrum], Shrunk],
    hermitian: bool,
) -> Tracked:
    """The operator at a finite z near 1, by one step of subspace iteration if that suffices.

    The step cannot see a singular value that grows outside the subspace. So its result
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
        return Tracked(x, shrunk.split, (edge < 0) | exact, Subspace(v[:, :width], suffices))

    def refined(z: Array) -> Tracked:
        left = jnp.linalg.qr(matmul(z, subspace.basis))[0]
        v, sigma, rotation = decompose.svd(adjoint(matmul(adjoint(left), z)))
        return apply(Factors(matmul(left, rotation), sigma, v), exact=False)

    def afresh(z: Array) -> Tracked:
        return apply(decompose.full(z, hermitian), exact=True)

    no = subspace.suffices & False
    blank = Tracked(z, Split(*[no.astype(jnp.int32)] * 3), no, subspace._replace(suffices=no))
    estimate = only_if(subspace.suffices & ~exact, refined, z, blank)
    result = only_if(~estimate.subspace.suffices, afresh, z, estimate)
    return result._replace(x=hermitian_part(result.x)) if hermitian else result
