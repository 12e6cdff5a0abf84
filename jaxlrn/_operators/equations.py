"""Closing equations that several operators share.

Each takes the unit and the operator's arguments. It returns the map from the norm of x and the
dual norm of y = z - x, both divided by the unit, to two sides whose difference rises along the
path from x = 0 to x = z.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.roots import Sides
from jaxlrn._numerics import divide
from jaxlrn._search.types import Equation

_MOST_RATIO = 2.0**20  # of the two norms; a caller's prox should not meet extreme scalings


def strength(weight: Array, scaling: Array) -> Array:
    """The product, with infinity times 0 as 0, and with finite derivatives."""
    infinite = (jnp.isinf(weight) & (scaling > 0)) | (jnp.isinf(scaling) & (weight > 0))
    finite = jnp.where(jnp.isinf(weight), 0, weight) * jnp.where(jnp.isinf(scaling), 0, scaling)
    return jnp.where(infinite, jnp.inf, finite)


def in_units(value: Array, unit: Array) -> Array:
    """value / unit, capped far beyond any norm so that arithmetic on it stays finite."""
    cap = float(jnp.finfo(unit.dtype).max) ** 0.5
    far = abs(value) >= cap * unit
    return jnp.where(far, cap * jnp.sign(value), jnp.where(far, 0, value) * (1 / unit))


def penalty(unit: Array, weight: Array, scaling: Array) -> Equation:
    """dual_norm = weight."""
    level = in_units(strength(weight, scaling), unit)
    return lambda norm, dual_norm: (level, dual_norm)


def squared_penalty(unit: Array, weight: Array, scaling: Array) -> Equation:
    """dual_norm = weight * norm, divided through by a large weight."""
    weight = strength(weight, scaling)
    large = weight > 1
    rise, run = jnp.where(large, 1, weight), jnp.where(large, weight, 1)
    return lambda norm, dual_norm: (rise * norm, dual_norm / run)


def mirrored(equation: Equation) -> Equation:
    """For the dual operator, in which x and y change places."""
    return lambda norm, dual_norm: equation(dual_norm, norm)[::-1]


def composed(
    unit: Array, prox_f: Callable[[Array, Any, Array], Array], hyperparams: Any, scaling: Array
) -> Equation:
    """norm = prox of c * scaling * f at norm + c * dual_norm, which holds for every c > 0."""

    def sides(norm: Array, dual_norm: Array) -> Sides:
        # With c = 1, a small dual norm would be lost in the sum's rounding.
        c = lax.stop_gradient(jnp.clip(divide(norm, dual_norm), 1, _MOST_RATIO))
        shrunk = prox_f((norm + c * dual_norm) * unit, hyperparams, c * scaling)
        return norm, shrunk.astype(norm.dtype) * (1 / unit)

    return sides
