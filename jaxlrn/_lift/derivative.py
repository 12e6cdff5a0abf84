"""The derivative of a map that acts on singular values, in closed form.

Z = U diag(sigma) V^H is tall or square, and A = U^H dZ V. A first derivative uses only the
tangent of sigma. Those of U and V, which exist only for distinct singular values that are
not 0, serve the second.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxlrn._backend.decompositions import Factors
from jaxlrn._lift import subspace
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled
from jaxlrn._search.types import TIE

_MAX_SOLVE_ITERATIONS = 2000


@jax.custom_jvp
def attach(z: Array, factors: Factors) -> tuple[Factors, Array]:
    """All the factors of z with their derivatives, and `motion`, whose tangent is dZ V.

    `assemble` needs dZ V too, and by sharing it reverse mode saves a matrix product.
    """
    return factors, z


@attach.defjvp
def _attach_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    factors, _ = attached = attach(*primals)
    moved = matmul(tangents[0], factors.v)
    a = matmul(adjoint(factors.u), moved)
    d_u, _, d_v = _turning(factors, a)
    outside = scaled(moved - matmul(factors.u, a), divide(1, factors.sigma))
    d_sigma = jnp.sum(jnp.conj(factors.u) * moved, axis=0).real
    return attached, (Factors(d_u + outside, d_sigma, d_v), moved)


@jax.custom_jvp
def assemble(value: Array, motion: Array, factors: Factors, x: Array, slope: Array) -> Array:
    """`value`, which is U diag(x) V^H, with a derivative that needs no distinct values."""
    return value


@assemble.defjvp
def _assemble_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, _, (u, sigma, v), x, slope = primals
    _, moved, _, dx, _ = tangents
    a, ratio = matmul(adjoint(u), moved), _secant(x, sigma, slope, sigma)
    core = _core(a, sigma, x, dx, slope) - scaled(a, ratio)
    return assemble(*primals), matmul(matmul(u, core) + scaled(moved, ratio), adjoint(v))


class Motion(NamedTuple):
    """Its tangents are A, and the parts of dU and dV that leave the subspace."""

    inside: Array
    left: Array
    right: Array


@jax.custom_jvp
def attach_leading(z: Array, factors: Factors) -> tuple[Factors, Motion]:
    """As `attach`, for factors whose non-zero columns are the leading ones of z."""
    return factors, Motion(matmul(adjoint(factors.v), factors.v), factors.u, factors.v)


@attach_leading.defjvp
def _attach_leading_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    factors, _ = attached = attach_leading(*primals)
    (u, sigma, v), (z, dz) = factors, map(subspace.of_matrix, (primals[0], tangents[0]))
    inverse = jnp.where(jnp.any(v != 0, axis=0), divide(1, sigma), 0)

    def outside(basis: Array, block: Array) -> Array:
        return scaled(subspace.outside(basis, block), inverse)

    # With R the rest of z:  sigma du = dZ v + R dv  and  sigma dv = dZ^H u + R^H du.
    def system(right: Array) -> Array:
        return right - outside(v, z.backward(outside(u, z.forward(subspace.outside(v, right)))))

    def solve(linear: Any, b: Array) -> Array:
        return cg(
            linear, b, tol=subspace.ROUNDINGS * epsilon(sigma), maxiter=_MAX_SOLVE_ITERATIONS
        )[0]

    moved = dz.forward(v)
    target = outside(v, dz.backward(u) + z.backward(outside(u, moved)))
    # On its own, `cg` makes its start depend on the target, and then cannot be transposed.
    right = lax.custom_linear_solve(system, target, solve, transpose_solve=solve)
    motion = Motion(matmul(adjoint(u), moved), outside(u, moved + z.forward(right)), right)
    d_u, d_sigma, d_v = _turning(factors, motion.inside)
    return attached, (Factors(d_u + motion.left, d_sigma, d_v + motion.right), motion)


@jax.custom_jvp
def assemble_leading(
    value: Array, motion: Motion, factors: Factors, x: Array, slope: Array
) -> Array:
    """As `assemble`, for a map that is 0 on the values that the factors leave out."""
    return value


@assemble_leading.defjvp
def _assemble_leading_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, _, (u, sigma, v), x, slope = primals
    _, (a, d_u, d_v), _, dx, _ = tangents
    left = matmul(u, _core(a, sigma, x, dx, slope)) + scaled(d_u, x)
    return assemble_leading(*primals), matmul(left, adjoint(v)) + matmul(scaled(u, x), adjoint(d_v))


def _turning(factors: Factors, a: Array) -> Factors:
    """The tangents of the factors within their own span."""
    u, sigma, v = factors
    row, column = sigma[:, None], sigma[None, :]
    even = scaled(a + adjoint(a), divide(0.5, column - row))
    odd = scaled(a - adjoint(a), divide(0.5, column + row))
    return Factors(matmul(u, even + odd), jnp.diagonal(a).real, matmul(v, even - odd))


def _core(a: Array, sigma: Array, x: Array, dx: Array, slope: Array) -> Array:
    """U^H dX V."""
    mean_slope = (slope[:, None] + slope[None, :]) / 2
    even = _secant(x[:, None] - x[None, :], sigma[:, None] - sigma[None, :], mean_slope, sigma)
    even = jnp.where(jnp.eye(sigma.size, dtype=bool), 0, even)
    odd = _secant(x[:, None] + x[None, :], sigma[:, None] + sigma[None, :], mean_slope, sigma)
    own, mirror = scaled(a, (even + odd) / 2), scaled(a, (even - odd) / 2)
    return own + adjoint(mirror) + jnp.diag(dx).astype(a.dtype)


def _secant(rise: Array, run: Array, slope: Array, sigma: Array) -> Array:
    # Where the slope explains the rise to rounding, it is the more accurate of the
    # two. That covers ties, zeros and any two values of one linear run.
    noise = epsilon(sigma) * lax.stop_gradient(sigma[0])
    explained = (abs(rise - slope * run) <= subspace.ROUNDINGS * noise) | (abs(run) <= TIE * noise)
    return jnp.where(explained, slope, rise / jnp.where(explained, 1, run))
