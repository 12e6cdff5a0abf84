"""The non-convex counterparts: the gauge's own norm, with rank at most r."""

from typing import Any

from jaxlrn._equations import penalty, squared_penalty
from jaxlrn._gauges import GaugeLike
from jaxlrn._numerics import PyTree
from jaxlrn._operator import Operator, weighted


def prox_nonconvex_norm(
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
    """argmin_X  weight * scaling * g(X) + ||X - x||_F^2 / 2  subject to  rank X <= r.

    g is the gauge's own norm. A fractional r counts as its floor. Of tied entries the
    earlier ones stay; of tied singular values, those that the decomposition lists first.
    The arguments are those of `prox_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_nonconvex_norm(z, 3.0, r=2, gauge="spectral"))
      [ 3. -3.  0.  0.  0.]
    """
    arguments = weighted(weight, scaling)
    operator = Operator(penalty, convex=False)
    return operator(x, arguments, r, gauge, hermitian, max_rank, return_split, guess)


def prox_nonconvex_squared_norm(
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
    """argmin_X  weight * scaling * g(X)^2 / 2 + ||X - x||_F^2 / 2  subject to  rank X <= r.

    The arguments and the ties are as in `prox_nonconvex_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_nonconvex_squared_norm(z, 1.0, r=2))
      [ 2.5 -2.   0.   0.   0. ]
    """
    arguments = weighted(weight, scaling)
    operator = Operator(squared_penalty, convex=False)
    return operator(x, arguments, r, gauge, hermitian, max_rank, return_split, guess)


def projection_rank(
    x: PyTree,
    *,
    r: PyTree,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> Any:
    """argmin_X  ||X - x||_F  subject to  rank X <= r: the truncated SVD.

    For a vector, its r largest entries. The arguments and the ties are as in
    `prox_nonconvex_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.projection_rank(z, r=2))
      [ 5. -4.  0.  0.  0.]
    """
    return prox_nonconvex_norm(
        x, 0.0, r=r, hermitian=hermitian, max_rank=max_rank, return_split=return_split, guess=guess
    )
