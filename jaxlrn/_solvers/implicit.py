"""Derivatives of a fixed point, without going back through the steps that found it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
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
    # As one real vector, whose transpose is its adjoint, whatever the leaves' dtypes.
    size = trees.length(b)
    size = jnp.where(size > 0, size, 1)
    flat, unflatten = trees.as_vector(trees.times(b, 1 / size))

    def forward(v: Array) -> Array:
        return trees.as_vector(linear(unflatten(v)))[0]

    backward = jax.linear_transpose(forward, flat)

    def normal(v: Array) -> Array:
        return backward(forward(v))[0]

    target, tol = backward(flat)[0], epsilon(size) ** 0.8
    solution, _ = cg(normal, target, tol=0, atol=tol, maxiter=_MAX_STEPS)
    error = trees.length(normal(solution) - target)
    return trees.times(unflatten(solution), size * nan_unless(error <= tol**0.5, size))
