"""Projections on balls and epigraphs. Each is one closing equation."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlrn._equations import in_units
from jaxlrn._gauges import GaugeLike
from jaxlrn._inputs.scalars import FINITE_NON_NEGATIVE, NON_NEGATIVE, REAL
from jaxlrn._inputs.trees import check_one_array
from jaxlrn._numerics import PyTree
from jaxlrn._operator import Operator
from jaxlrn._search.types import Sides


def projection_ball(
    x: PyTree,
    radius: PyTree = None,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> Any:
    """argmin_X  ||X - x||_F  subject to  ||X|| <= radius.

    `radius` is at least 0, and None means 1. Each leaf of a pytree has a ball of its own.
    The other arguments are those of `prox_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.projection_ball(z, 2.0, r=2, gauge="spectral"))
      [ 2.  -1.5  0.5  0.   0. ]
    """
    arguments = {"radius": (1.0 if radius is None else radius, NON_NEGATIVE)}
    return Operator(_ball)(x, arguments, r, gauge, hermitian, max_rank, return_split, guess)


def projection_dual_ball(
    x: PyTree,
    radius: PyTree = None,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> Any:
    """argmin_X  ||X - x||_F  subject to  dual_norm(X) <= radius.

    The arguments are those of `projection_ball`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.projection_dual_ball(z, 3.0, r=2, gauge="spectral"))
      [ 1.5 -1.5  1.5  1.   0.5]
    """
    arguments = {"radius": (1.0 if radius is None else radius, NON_NEGATIVE)}
    return Operator(_dual_ball, complement=True)(
        x, arguments, r, gauge, hermitian, max_rank, return_split, guess
    )


def projection_epigraph(
    x: ArrayLike,
    v: ArrayLike,
    *,
    r: ArrayLike,
    gauge: GaugeLike = "frobenius",
    scale: ArrayLike = 1.0,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> Any:
    """argmin_(X, w)  ||X - x||_F^2 + (w - v)^2  subject to  scale * ||X|| <= w.

    x is one array. `v` is any real number, `scale` is finite and at least 0, and both
    broadcast over a batch. The other arguments are those of `prox_norm`.

    Returns:
      (X, w), or (X, w, split) with `return_split=True`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(*jaxlrn.projection_epigraph(z, 4.0, r=1))
      [ 3. -2.  1.  0.  0.] 6.0
    """
    check_one_array(x)
    arguments = {"v": (v, REAL), "scale": (scale, FINITE_NON_NEGATIVE)}
    return Operator(_epigraph, height=_height)(
        x, arguments, r, gauge, hermitian, max_rank, return_split, guess
    )


def projection_dual_epigraph(
    x: ArrayLike,
    v: ArrayLike,
    *,
    r: ArrayLike,
    gauge: GaugeLike = "frobenius",
    scale: ArrayLike = 1.0,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> Any:
    """argmin_(X, w)  ||X - x||_F^2 + (w - v)^2  subject to  scale * dual_norm(X) <= w.

    The arguments and results are those of `projection_epigraph`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(*jaxlrn.projection_dual_epigraph(z, 3.0, r=1))
      [ 4.  -4.   3.   1.   0.5] 4.0
    """
    check_one_array(x)
    arguments = {"v": (v, REAL), "scale": (scale, FINITE_NON_NEGATIVE)}
    operator = Operator(_dual_epigraph, complement=True, height=_height)
    return operator(x, arguments, r, gauge, hermitian, max_rank, return_split, guess)


def _ball(norm: Array, dual_norm: Array, unit: Array, radius: Array) -> Sides:
    return norm, in_units(radius, unit)


def _dual_ball(norm: Array, dual_norm: Array, unit: Array, radius: Array) -> Sides:
    return in_units(radius, unit), dual_norm


def _epigraph(norm: Array, dual_norm: Array, unit: Array, v: Array, scale: Array) -> Sides:
    """scale * norm = v + dual_norm / scale, multiplied through to suit a scale near 0."""
    large = scale > 1
    rise, run = jnp.where(large, 1, scale), 1 / jnp.where(large, scale, 1)
    return rise * rise * norm, rise * run * in_units(v, unit) + run * run * dual_norm


def _dual_epigraph(norm: Array, dual_norm: Array, unit: Array, v: Array, scale: Array) -> Sides:
    left, right = _epigraph(dual_norm, norm, unit, v, scale)
    return right, left


def _height(norm: Array, unit: Array, v: Array, scale: Array) -> Array:
    return jnp.maximum(v, scale * norm * unit)
