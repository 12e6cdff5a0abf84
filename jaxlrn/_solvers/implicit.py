"""Derivatives of a fixed point, without going back through the steps that found it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from jaxlrn._inputs import PyTree
from jaxlrn._numerics import epsilon, nan_unless
from jaxlrn._solvers import trees

Map = Callable[[PyTree], PyTree]
_MAX_STEPS = 10_000


def implicit_zero(gap: Map, z: PyTree) -> PyTree:
    """z, a zero of `gap`, with the derivatives of the implicit function theorem."""
    return lax.custom_root(
        gap,
        lax.stop_gradient(z),
        solve=lambda _, known: known,
        tangent_solve=lambda linear, b: lax.custom_linear_solve(
            linear, b, solve=_least_squares, transpose_solve=_least_squares
        ),
    )


def _least_squares(linear: Map, b: PyTree) -> PyTree:
    """The shortest least-squares solution, or NaN if it is not found.

    The system is singular whenever the dual solution is not unique, as in exact
    completion. The primal solution's derivative does not depend on the null space.
    """
    transposed = jax.linear_transpose(linear, b)

    def adjoint(v: PyTree) -> PyTree:
        return jax.tree.map(jnp.conj, transposed(jax.tree.map(jnp.conj, v))[0])

    def normal(v: PyTree) -> PyTree:
        return adjoint(linear(v))

    size = trees.length(b)
    size = jnp.where(size > 0, size, 1)
    target, tol = adjoint(trees.times(b, 1 / size)), epsilon(size) ** 0.8
    solution, _ = cg(normal, target, tol=0, atol=tol, maxiter=_MAX_STEPS)
    error = trees.length(trees.subtract(normal(solution), target))
    return trees.times(solution, size * nan_unless(error <= tol**0.5, size))
