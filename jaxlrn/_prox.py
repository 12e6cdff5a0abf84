"""Proximal maps. Each is one closing equation."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxlrn._equations import Composed, in_units, penalty, squared_penalty, strength
from jaxlrn._gauges import GaugeLike
from jaxlrn._inputs.functions import check_callable
from jaxlrn._inputs.scalars import FINITE_NON_NEGATIVE
from jaxlrn._numerics import PyTree
from jaxlrn._operator import Operator, weighted
from jaxlrn._search.types import Sides


def prox_norm(
    x: PyTree,
    weight: PyTree = None,
    scaling: PyTree = 1.0,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> Any:
    """argmin_X  weight * scaling * ||X|| + ||X - x||_F^2 / 2.

    ||.|| is the low-rank inducing norm of `gauge` and `r`.

    Args:
      x: a vector, a matrix, a batch of matrices, or a pytree of these.
      weight: at least 0; None means 1. Like `scaling` and `r`, it is a scalar, an array
        that broadcasts over the batch, or a pytree that matches x.
      scaling: a second factor, which jaxopt uses for the step size.
      r: the rank, or a vector's number of non-zeros: any real number from 1 up.
      gauge: "frobenius", "spectral", "nuclear", a `Schatten` or a `Gauge`.
      hermitian: act on the Hermitian part of x, by the faster `eigh`.
      return_split: also return the `Split`, or a pytree of them.
      guess: an earlier `Split` for the search to try first. It never changes the answer.

    Returns:
      The minimiser, with the structure, shapes and dtypes of x.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_norm(z, 3.0, r=2))
      [ 2.857 -1.9    0.9    0.     0.   ]
    """
    arguments = weighted(weight, scaling)
    return Operator(penalty)(x, arguments, r, gauge, hermitian, max_rank, return_split, guess)


def prox_squared_norm(
    x: PyTree,
    weight: PyTree = None,
    scaling: PyTree = 1.0,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> Any:
    """argmin_X  weight * scaling * ||X||^2 / 2 + ||X - x||_F^2 / 2.

    The arguments are those of `prox_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(7 * jaxlrn.prox_squared_norm(z, 0.5, r=2))
      [ 23. -16.   9.   0.   0.]
    """
    arguments = weighted(weight, scaling)
    return Operator(squared_penalty)(
        x, arguments, r, gauge, hermitian, max_rank, return_split, guess
    )


def prox_dual_norm(
    x: PyTree,
    weight: PyTree = None,
    scaling: PyTree = 1.0,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> Any:
    """argmin_X  weight * scaling * dual_norm(X) + ||X - x||_F^2 / 2.

    The arguments are those of `prox_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_dual_norm(z, 2.0, r=2, gauge="spectral"))
      [ 3.  -2.5  2.5  1.   0.5]
    """
    arguments = weighted(weight, scaling)
    return Operator(_dual_penalty, complement=True)(
        x, arguments, r, gauge, hermitian, max_rank, return_split, guess
    )


def prox_composed(
    x: PyTree,
    hyperparams: PyTree = None,
    scaling: PyTree = 1.0,
    *,
    prox_f: Callable[[Array, Any, Array], Array],
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> Any:
    """argmin_X  scaling * f(||X||) + ||X - x||_F^2 / 2,  for a convex increasing f.

    The other arguments are those of `prox_norm`.

    Args:
      hyperparams: a scalar or a pytree of scalars for `prox_f`; each broadcasts over a
        batch. If they have the structure of x, each leaf of x gets its own. For a table
        of values, let `prox_f` close over it.
      scaling: finite and at least 0.
      prox_f: `prox_f(u, hyperparams, scaling)`, the prox of scaling * f at a scalar u.
        Define it once: each new function costs a compilation.

    Example:
      >>> def prox_hinge(u, knee, scaling):  # f(u) = max(u - knee, 0)
      ...     return u - jnp.clip(u - knee, 0, scaling)
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_composed(z, 2.0, 9.0, prox_f=prox_hinge, r=2))
      [ 1.541 -1.138  0.138  0.     0.   ]
    """
    check_callable("prox_f", prox_f, "(u, hyperparams, scaling)")
    arguments = {"hyperparams": (hyperparams, None), "scaling": (scaling, FINITE_NON_NEGATIVE)}
    return Operator(Composed(prox_f))(
        x, arguments, r, gauge, hermitian, max_rank, return_split, guess
    )


def _dual_penalty(
    norm: Array, dual_norm: Array, unit: Array, weight: Array, scaling: Array
) -> Sides:
    return norm, in_units(strength(weight, scaling), unit)
