"""A vector's spectrum is its magnitudes."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxlrn._lift.scaling import Scaled
from jaxlrn._numerics import epsilon, graft, scaled
from jaxlrn._search.types import Shrunk, Spectrum


def magnitudes(x: Scaled) -> Spectrum:
    zero = _negligible(x.array)
    values = graft(abs(x.array), jnp.where(zero, 0, abs(jnp.where(zero, 1, x.array))))
    return Spectrum(values, x.peak, x.unit, ordered=False)


def lift_vector(x: Scaled, operator: Callable[[Spectrum], Shrunk]) -> tuple[Array, Shrunk]:
    shrunk = operator(magnitudes(x))
    zero = _negligible(x.array)
    safe = jnp.where(zero, 1, x.array)
    phase = scaled(safe, 1 / abs(safe)) if jnp.iscomplexobj(safe) else jnp.sign(safe)
    result = scaled(phase, shrunk.kept)
    value = jnp.where(zero | (shrunk.kept == 0), 0, result)
    return graft(value, jnp.where(zero, scaled(x.array, shrunk.slope), result)), shrunk


def _negligible(x: Array) -> Array:
    """Entries with no usable phase. The derivative of a tiny complex one's would overflow."""
    return abs(x) < epsilon(x) ** 2 if jnp.iscomplexobj(x) else x == 0
