"""A matrix's spectrum is its singular values. This chooses the route to them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend import decompositions, jacobi, tall
from jaxlrn._backend.control import branch
from jaxlrn._backend.decompositions import Factors
from jaxlrn._backend.hints import PIECES
from jaxlrn._lift import decompose, derivative
from jaxlrn._lift.routes import Found, OnValues, full, gram, leading
from jaxlrn._lift.scaling import Lifted, Scaled, rescale, restored
from jaxlrn._numerics import adjoint, graft, hermitian_part, matmul, nan_unless, scaled
from jaxlrn._search.types import InUnits, Shrunk, Spectrum, ceiling


class Structure(NamedTuple):
    """What is known of a matrix and its operator before the program runs."""

    hermitian: bool = False
    psd: bool = False  # act on the positive eigenvalues, and drop the others
    max_rank: int | None = None
    breaks_ties: bool = False  # then it takes one route, whatever the size of its batch


def spectrum_of(sigma: Array, size: int = 0, *, smooth: bool = True) -> Spectrum:
    """`size` counts the zeros too that follow sigma."""
    zeros = max(size - sigma.size, 0)
    return Spectrum(sigma, lax.stop_gradient(sigma[0]), True, smooth, zeros)


def lift_matrix(
    x: Array, operator: InUnits, structure: Structure, valid: Array, *, smooth: bool
) -> Lifted:
    """Unless the result must be `smooth`, it has no derivative, which opens cheaper routes."""
    decomposed = partial(_decomposed, x, operator, structure, valid, smooth)
    if smooth or structure.psd or structure.max_rank is not None or not leading.is_worth_trying(x):
        return decomposed(None)

    unit = leading.rough_unit(x)
    triples, shrunk, trusted, steps = leading.by_lanczos(x, unit, _on_values(operator(unit), x))
    low = trusted & ~leading.has_tail(triples.sigma, shrunk)
    hidden = branch(low, lambda: low & leading.leaves_an_entry(x, unit, triples), lambda: low)

    def from_triples() -> Lifted:
        mark = nan_unless(valid, unit)
        value = _from_triples(x, triples, shrunk, unit * mark)
        value = hermitian_part(value) if structure.hermitian else value
        return Lifted(value, mark, shrunk.norm, unit, shrunk.split)

    def forecast(data: Scaled) -> Array:
        return leading.extrapolated(data.array, triples.sigma * (unit / data.unit), steps)

    return branch(~trusted | hidden, lambda: decomposed(forecast), from_triples)


def _on_values(operator: Callable[[Spectrum], Shrunk], x: Array) -> OnValues:
    """With no derivative. Under jit, so that it is traced once however often it is called."""
    size = min(x.shape)
    return jax.jit(lambda s: lax.stop_gradient(operator(spectrum_of(s, size, smooth=False))))


def _decomposed(
    x: Array,
    operator: InUnits,
    structure: Structure,
    valid: Array,
    smooth: bool,
    forecast: Callable[[Scaled], Array] | None,
) -> Lifted:
    data, transposed = rescale(x), x.shape[0] < x.shape[1]
    z, action = _upright(data.array), operator(data.unit)

    def on_values(sigma: Array) -> Shrunk:
        return action(spectrum_of(sigma, z.shape[1]))

    if structure.psd:
        value, shrunk = _on_positive_part(z, on_values)
    else:
        guess = None if forecast is None else forecast(data)
        found = _route(data, _on_values(action, x), structure, guess, smooth)
        lifted = _from_all if structure.max_rank is None else _from_leading
        value, shrunk = lifted(z, found, on_values) if smooth else found.result()
        valid &= found.trusted
    value = hermitian_part(value) if structure.hermitian else value
    return restored(x, data, value.T if transposed else value, shrunk, valid)


def _route(
    data: Scaled, operator: OnValues, structure: Structure, forecast: Array | None, smooth: bool
) -> Found:
    z = _upright(lax.stop_gradient(data.array))
    if structure.max_rank is not None:
        return leading.route(z, operator, max_rank=structure.max_rank)
    if structure.hermitian:
        return full.route(z, operator, partial(decompose.full, hermitian=True))
    if jacobi.suits(z) and not structure.breaks_ties:
        return full.route(z, operator, jacobi.svd)
    if gram.is_tall(z) or (z.shape[1] >= gram.SMALLEST and not smooth):
        return gram.route(data, operator, forecast, smooth=smooth)
    return full.route(z, operator, decompositions.svd)


def _from_triples(x: Array, triples: Factors, shrunk: Shrunk, factor: Array) -> Array:
    """As a rule one product, which writes the result, and no other pass over a matrix."""
    outside, changes = leading.beyond_the_tail(triples.sigma, shrunk)
    left = scaled(triples.u, jnp.where(shrunk.everything, 0, changes) * factor)
    added = shrunk.everything | (outside > 0)

    def product() -> Array:
        return matmul(left, adjoint(triples.v))

    return branch(added, lambda: product() + jnp.where(added, x, 0), product)


def _from_all(z: Array, found: Found, operator: OnValues) -> tuple[Array, Shrunk]:
    factors, motion = derivative.attach(z, found.factors)
    shrunk = operator(factors.sigma)
    value = found.rebuild(lax.stop_gradient(shrunk))
    return derivative.assemble(value, motion, factors, shrunk.kept, shrunk.slope), shrunk


def _from_leading(z: Array, found: Found, operator: OnValues) -> tuple[Array, Shrunk]:
    factors, motion = derivative.attach_leading(z, found.factors)
    width = factors.sigma.size
    shrunk = operator(jnp.pad(factors.sigma, (0, min(z.shape[1] - width, 1))))
    # The operator is linear on the values outside the subspace.
    outside = lax.stop_gradient(shrunk.slope[-1])
    x, slope = shrunk.kept[:width] - outside * factors.sigma, shrunk.slope[:width] - outside
    value = found.rebuild(lax.stop_gradient(shrunk))
    low_rank = derivative.assemble_leading(value, motion, factors, x, slope)
    return graft(value, low_rank + scaled(z, outside)), shrunk


def _on_positive_part(z: Array, operator: OnValues) -> tuple[Array, Shrunk]:
    """Shifted up until it is positive definite, a Hermitian matrix has its eigenvalues for
    singular values. So the derivative of a map on singular values serves here too."""
    values, vectors = decompositions.eigendecomposition(lax.stop_gradient(z))
    shift = 2 * jnp.max(abs(values))
    factors = Factors(vectors, values + shift, vectors)
    factors, motion = derivative.attach(z, factors)
    positive = values > 0
    shrunk = operator(jnp.where(positive, graft(values, factors.sigma), 0))
    kept, slope = jnp.where(positive, shrunk.kept, 0), jnp.where(positive, shrunk.slope, 0)
    value = matmul(scaled(vectors, lax.stop_gradient(kept)), adjoint(vectors))
    result = hermitian_part(derivative.assemble(value, motion, factors, kept, slope))
    return result, shrunk._replace(everything=shrunk.everything & jnp.all(positive))


def singular_values(x: Scaled, *, hermitian: bool) -> Spectrum:
    return spectrum_of(_singular_values(_upright(x.array), hermitian))


def leading_values(x: Array, count: Array, *, hermitian: bool) -> tuple[Array, Array]:
    """The singular values over a unit, and that unit, which is NaN unless x is finite.

    They carry no derivative, and those after the first `count` may be too low.
    """

    def in_full() -> tuple[Array, Array]:
        data = rescale(x)
        sigma = singular_values(data, hermitian=hermitian).values
        return sigma, data.unit * nan_unless(data.finite, sigma)

    if not leading.is_worth_trying(x):
        return in_full()
    last, unit = jnp.minimum(ceiling(count) - 1, leading.WIDTH), leading.rough_unit(x)
    triples, _, trusted, _ = leading.by_lanczos(x, unit, lambda sigma: leading.Cut(sigma[last]))
    return branch(~trusted, in_full, lambda: (leading.padded(triples.sigma, min(x.shape)), unit))


def _upright(z: Array) -> Array:
    return z.T if z.shape[0] < z.shape[1] else z


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _singular_values(z: Array, hermitian: bool) -> Array:
    if _needs_products(z):
        return tall.svd(z).sigma
    if hermitian:
        return decompose.full(z, hermitian=True).sigma
    return decompositions.singular_values(z)


def _needs_products(z: Array) -> bool:
    return PIECES.value() > 0 and gram.is_tall(z)


@_singular_values.defjvp
def _singular_values_jvp(hermitian: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    fixed = lax.stop_gradient(primals[0])
    routine = tall.svd if _needs_products(fixed) else partial(decompose.full, hermitian=hermitian)
    factors = routine(fixed)
    return jax.jvp(lambda z: derivative.attach(z, factors)[0].sigma, primals, tangents)
