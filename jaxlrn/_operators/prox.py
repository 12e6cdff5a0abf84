"""Proximal maps. Each is one closing equation."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxlrn._gauges import GaugeLike
from jaxlrn._inputs.functions import check_callable
from jaxlrn._inputs.scalars import FINITE_NON_NEGATIVE
from jaxlrn._numerics import PyTree
from jaxlrn._operators.equations import composed, mirrored, penalty, squared_penalty
from jaxlrn._operators.operator import Operator, weighted
from jaxlrn._operators.signatures import typed_operator
from jaxlrn._search.types import Equation


@typed_operator
def prox_norm(
    x: PyTree,
    weight: PyTree = None,
    scaling: PyTree = 1.0,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    groups: PyTree = None,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> PyTree:
    r"""The prox of the low-rank inducing norm: shrink x towards a matrix of rank r.

    $$\operatorname*{argmin}_X \; \gamma \|X\| + \tfrac12 \|X - x\|_F^2$$

    Here $\|X\|$ is `norm`, $\|X\|_F$ is the Frobenius norm, and $\gamma$ is `weight * scaling`.
    The result has the singular vectors of x, or a vector's signs. Its rank can be above r. It
    falls as $\gamma$ grows, and the result is 0 once $\gamma$ reaches the `dual_norm` of x.

    Args:
      x: a vector, a matrix, a batch of matrices, or a pytree of these.
      weight: at least 0; None means 1. Like `scaling` and `r`, it is a scalar, an array
        that broadcasts over the batch, or a pytree that matches x.
      scaling: a second factor, at least 0. Solvers pass their step size here.
      r: the rank to aim for, or a vector's number of non-zeros. It is any real number from 1
        up, and may be traced. An r above the number of singular values counts as that number.
      gauge: the ordinary norm of the singular values that `norm` is built from: "frobenius"
        ($\ell_2$), "spectral" ($\ell_\infty$) or "nuclear" ($\ell_1$), in upper or lower case;
        a `Schatten`; or a `Gauge`.
      groups: concrete integer labels that broadcast to the shape of x, or a pytree of them that
        matches x, with None for an array without groups. The array is then one vector of groups,
        whose Euclidean lengths stand for the singular values, and r counts the groups that are not
        0. `np.arange(m)[:, None]` makes rows the groups, and `np.arange(c)` the last axis.
      hermitian: act on the Hermitian part of x, $(x + x^H) / 2$, by the faster `eigh`.
      max_rank: a promise that the result has at most this rank; static under `jit`. The compiled
        program then has no full decomposition, only products of x with narrow blocks, and
        gradients still work. A promise that is broken, or cannot be confirmed, gives NaN and
        never a truncated answer. Vectors and groups ignore it.
      return_split: also return a `Split`, which says how the singular values were grouped.
      guess: the `Split` of a similar input, to try first. It never changes the answer.

    Returns:
      The minimiser, with the structure, shapes and dtypes of x. With `return_split=True`, the
        pair of it and a `Split` for each array.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_norm(z, 3.0, r=2))
      [ 2.857 -1.9    0.9    0.     0.   ]
      >>> matrix = jnp.diag(z)
      >>> print(jnp.linalg.matrix_rank(jaxlrn.prox_norm(matrix, 3.0, r=2, max_rank=3)))
      3
      >>> print(jaxlrn.prox_norm(matrix, 3.0, r=2, max_rank=2)[0, 0])
      nan
      >>> print(jaxlrn.prox_norm(z, 3.0, r=1, groups=[0, 1, 1, 2, 2]))
      [ 2.  -1.6  1.2  0.   0. ]
    """
    arguments = weighted(weight, scaling)
    return Operator(penalty)(
        x, arguments, r, gauge, groups, hermitian, max_rank, return_split, guess
    )


@typed_operator
def prox_squared_norm(
    x: PyTree,
    weight: PyTree = None,
    scaling: PyTree = 1.0,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    groups: PyTree = None,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> PyTree:
    r"""The prox of half the squared norm.

    $$\operatorname*{argmin}_X \; \tfrac{\gamma}{2} \|X\|^2 + \tfrac12 \|X - x\|_F^2$$

    With the Frobenius gauge, $\|X\|^2$ is the largest convex function that equals $\|X\|_F^2$ on
    the matrices of rank at most r. So this is the prox for least squares under a rank
    constraint. $\gamma$, the arguments and the result are as in `prox_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(7 * jaxlrn.prox_squared_norm(z, 0.5, r=2))
      [ 23. -16.   9.   0.   0.]
    """
    arguments = weighted(weight, scaling)
    return Operator(squared_penalty)(
        x, arguments, r, gauge, groups, hermitian, max_rank, return_split, guess
    )


@typed_operator
def prox_dual_norm(
    x: PyTree,
    weight: PyTree = None,
    scaling: PyTree = 1.0,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    groups: PyTree = None,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> PyTree:
    r"""The prox of the dual norm: lower the largest singular values, and keep the small ones.

    $$\operatorname*{argmin}_X \; \gamma \|X\|_{\mathrm{dual}} + \tfrac12 \|X - x\|_F^2$$

    $\|X\|_{\mathrm{dual}}$ is `dual_norm`. The result is x minus its `projection_ball` of radius
    $\gamma$, and `max_rank` and the `Split` describe that part which is taken away. Otherwise
    $\gamma$, the arguments and the result are as in `prox_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_dual_norm(z, 2.0, r=2, gauge="spectral"))
      [ 3.  -2.5  2.5  1.   0.5]
    """
    arguments = weighted(weight, scaling)
    return Operator(_dual_penalty, complement=True)(
        x, arguments, r, gauge, groups, hermitian, max_rank, return_split, guess
    )


@typed_operator
def prox_composed(
    x: PyTree,
    hyperparams: PyTree = None,
    scaling: PyTree = 1.0,
    *,
    prox_f: Callable[[Array, Any, Array], Array],
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    groups: PyTree = None,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> PyTree:
    r"""The prox of any convex increasing function f of the norm, given the scalar prox of f.

    $$\operatorname*{argmin}_X \; \mathrm{scaling} \cdot f(\|X\|) + \tfrac12 \|X - x\|_F^2$$

    The arrays that `prox_f` closes over are data, and may be traced: new values compile nothing.
    The other arguments and the result are as in `prox_norm`.

    Args:
      hyperparams: a scalar or a pytree of scalars for `prox_f`; each broadcasts over a
        batch. If they have the structure of x, each leaf of x gets its own. For a table
        of values, let `prox_f` close over it.
      scaling: finite and at least 0.
      prox_f: `prox_f(u, hyperparams, scaling)` returns the number $w$ that minimises
        $\mathrm{scaling} \cdot f(w) + \tfrac12 (w - u)^2$.

    Example:
      >>> def prox_hinge(u, knee, scaling):  # f(u) = max(u - knee, 0)
      ...     return u - jnp.clip(u - knee, 0, scaling)
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_composed(z, 2.0, 9.0, prox_f=prox_hinge, r=2))
      [ 1.541 -1.138  0.138  0.     0.   ]
    """
    check_callable("prox_f", prox_f, "(u, hyperparams, scaling)")
    arguments = {"hyperparams": (hyperparams, None), "scaling": (scaling, FINITE_NON_NEGATIVE)}
    return Operator(composed)(
        x, arguments, r, gauge, groups, hermitian, max_rank, return_split, guess, prox_f
    )


def _dual_penalty(unit: Array, weight: Array, scaling: Array) -> Equation:
    return mirrored(penalty(unit, weight, scaling))
