"""Projections on balls and epigraphs. Each is one closing equation."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlrn._gauges import GaugeLike
from jaxlrn._inputs.scalars import FINITE_NON_NEGATIVE, NON_NEGATIVE, REAL
from jaxlrn._inputs.trees import check_one_array
from jaxlrn._numerics import PyTree
from jaxlrn._operators.equations import in_units, mirrored
from jaxlrn._operators.operator import Operator
from jaxlrn._operators.signatures import typed_epigraph, typed_operator
from jaxlrn._search.types import Equation, Split


@typed_operator
def projection_ball(
    x: PyTree,
    radius: PyTree = None,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    groups: PyTree = None,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> PyTree:
    r"""The nearest point to x whose `norm` is at most a radius.

    $$\operatorname*{argmin}_X \; \|X - x\|_F \quad \text{subject to} \quad
    \|X\| \le \mathrm{radius}$$

    The other arguments and the result are as in `prox_norm`.

    Args:
      radius: at least 0; None means 1. It is a scalar, an array that broadcasts over the batch,
        or a pytree that matches x. Each vector or matrix has a ball of its own.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.projection_ball(z, 2.0, r=2, gauge="spectral"))
      [ 2.  -1.5  0.5  0.   0. ]
    """
    arguments = {"radius": (1.0 if radius is None else radius, NON_NEGATIVE)}
    return Operator(_ball)(x, arguments, r, gauge, groups, hermitian, max_rank, return_split, guess)


@typed_operator
def projection_dual_ball(
    x: PyTree,
    radius: PyTree = None,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    groups: PyTree = None,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> PyTree:
    r"""The nearest point to x whose `dual_norm` is at most a radius.

    $$\operatorname*{argmin}_X \; \|X - x\|_F \quad \text{subject to} \quad
    \|X\|_{\mathrm{dual}} \le \mathrm{radius}$$

    The result is x minus its `prox_norm` of weight `radius`, and `max_rank` and the `Split`
    describe that part which is taken away. Otherwise the arguments and the result are as in
    `projection_ball`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.projection_dual_ball(z, 3.0, r=2, gauge="spectral"))
      [ 1.5 -1.5  1.5  1.   0.5]
    """
    arguments = {"radius": (1.0 if radius is None else radius, NON_NEGATIVE)}
    return Operator(_dual_ball, complement=True)(
        x, arguments, r, gauge, groups, hermitian, max_rank, return_split, guess
    )


@typed_epigraph
def projection_epigraph(
    x: ArrayLike,
    v: ArrayLike,
    *,
    r: ArrayLike,
    gauge: GaugeLike = "frobenius",
    scale: ArrayLike = 1.0,
    groups: PyTree = None,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> tuple[Array, Array] | tuple[Array, Array, Split]:
    r"""The nearest pair to (x, v) in the norm's epigraph: the pairs on or above its graph.

    $$\operatorname*{argmin}_{X, w} \; \|X - x\|_F^2 + (w - v)^2 \quad \text{subject to} \quad
    \mathrm{scale} \cdot \|X\| \le w$$

    The other arguments are as in `prox_norm`.

    Args:
      x: a vector, a matrix or a batch of matrices, but no pytree.
      v: any real number. Like `scale`, it broadcasts over a batch.
      scale: finite and at least 0.

    Returns:
      `(X, w)`, or `(X, w, split)` with `return_split=True`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(*jaxlrn.projection_epigraph(z, 4.0, r=1))
      [ 3. -2.  1.  0.  0.] 6.0
    """
    check_one_array(x)
    arguments = {"v": (v, REAL), "scale": (scale, FINITE_NON_NEGATIVE)}
    return Operator(_epigraph, height=_height)(
        x, arguments, r, gauge, groups, hermitian, max_rank, return_split, guess
    )


@typed_epigraph
def projection_dual_epigraph(
    x: ArrayLike,
    v: ArrayLike,
    *,
    r: ArrayLike,
    gauge: GaugeLike = "frobenius",
    scale: ArrayLike = 1.0,
    groups: PyTree = None,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> tuple[Array, Array] | tuple[Array, Array, Split]:
    r"""The nearest pair to (x, v) in the epigraph of `dual_norm`.

    $$\operatorname*{argmin}_{X, w} \; \|X - x\|_F^2 + (w - v)^2 \quad \text{subject to} \quad
    \mathrm{scale} \cdot \|X\|_{\mathrm{dual}} \le w$$

    `max_rank` and the `Split` describe $x - X$, the part which is taken away. Otherwise the
    arguments and the results are as in `projection_epigraph`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(*jaxlrn.projection_dual_epigraph(z, 3.0, r=1))
      [ 4.  -4.   3.   1.   0.5] 4.0
    """
    check_one_array(x)
    arguments = {"v": (v, REAL), "scale": (scale, FINITE_NON_NEGATIVE)}
    operator = Operator(_dual_epigraph, complement=True, height=_height)
    return operator(x, arguments, r, gauge, groups, hermitian, max_rank, return_split, guess)


def _ball(unit: Array, radius: Array) -> Equation:
    level = in_units(radius, unit)
    return lambda norm, dual_norm: (norm, level)


def _dual_ball(unit: Array, radius: Array) -> Equation:
    return mirrored(_ball(unit, radius))


def _epigraph(unit: Array, v: Array, scale: Array) -> Equation:
    """scale * norm = v + dual_norm / scale, multiplied through to suit a scale near 0."""
    large = scale > 1
    rise, run = jnp.where(large, 1, scale), 1 / jnp.where(large, scale, 1)
    level = rise * run * in_units(v, unit)
    return lambda norm, dual_norm: (rise * rise * norm, level + run * run * dual_norm)


def _dual_epigraph(unit: Array, v: Array, scale: Array) -> Equation:
    return mirrored(_epigraph(unit, v, scale))


def _height(norm: Array, unit: Array, v: Array, scale: Array) -> Array:
    return jnp.maximum(v, scale * norm * unit)
