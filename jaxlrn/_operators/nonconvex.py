"""The non-convex counterparts: the gauge's own norm, with rank at most r."""

from jaxlrn._gauges import GaugeLike
from jaxlrn._numerics import PyTree
from jaxlrn._operators.equations import penalty, squared_penalty
from jaxlrn._operators.operator import Operator, weighted
from jaxlrn._operators.signatures import typed_operator


@typed_operator
def prox_nonconvex_norm(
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
    r"""The prox of the gauge itself, among the matrices of rank at most r.

    $$\operatorname*{argmin}_X \; \gamma \, g(X) + \tfrac12 \|X - x\|_F^2
    \quad \text{subject to} \quad \operatorname{rank} X \le r$$

    $g(X)$ is the gauge of the singular values of X. The problem is not convex, but the result is
    a global minimiser. A fractional r is rounded down. Where entries or groups tie for the last
    of the r places, the earlier ones stay; where singular values do, those that the decomposition
    lists first. Otherwise $\gamma$, the arguments and the result are as in `prox_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_nonconvex_norm(z, 3.0, r=2, gauge="spectral"))
      [ 3. -3.  0.  0.  0.]
    """
    arguments = weighted(weight, scaling)
    operator = Operator(penalty, convex=False)
    return operator(x, arguments, r, gauge, groups, hermitian, max_rank, return_split, guess)


@typed_operator
def prox_nonconvex_squared_norm(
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
    r"""The prox of half the squared gauge, among the matrices of rank at most r.

    $$\operatorname*{argmin}_X \; \tfrac{\gamma}{2} \, g(X)^2 + \tfrac12 \|X - x\|_F^2
    \quad \text{subject to} \quad \operatorname{rank} X \le r$$

    The symbols, the arguments, the result and the rule for ties are as in `prox_nonconvex_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_nonconvex_squared_norm(z, 1.0, r=2))
      [ 2.5 -2.   0.   0.   0. ]
    """
    arguments = weighted(weight, scaling)
    operator = Operator(squared_penalty, convex=False)
    return operator(x, arguments, r, gauge, groups, hermitian, max_rank, return_split, guess)


@typed_operator
def projection_rank(
    x: PyTree,
    *,
    r: PyTree,
    groups: PyTree = None,
    hermitian: bool = False,
    max_rank: int | None = None,
    return_split: bool = False,
    guess: PyTree = None,
) -> PyTree:
    r"""The nearest matrix of rank at most r: the truncated SVD.

    $$\operatorname*{argmin}_X \; \|X - x\|_F \quad \text{subject to} \quad
    \operatorname{rank} X \le r$$

    Of a vector it keeps the r entries of largest magnitude. The arguments, the result and the
    rule for ties are as in `prox_nonconvex_norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.projection_rank(z, r=2))
      [ 5. -4.  0.  0.  0.]
    """
    arguments, operator = weighted(0.0, 1.0), Operator(penalty, convex=False)
    return operator(x, arguments, r, "frobenius", groups, hermitian, max_rank, return_split, guess)
