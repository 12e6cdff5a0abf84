"""The derivative of a map that acts on singular values, in closed form.

Z = U diag(sigma) V^H is tall or square, and A = U^H dZ V.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._lift.decompose import Factors
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled


@jax.custom_jvp
def attach(z: Array, factors: Factors) -> tuple[Factors, Array]:
    """The factors of z with their derivatives, and `motion`, whose tangent is dZ V.

    A first derivative uses only that of sigma. Those of u and v, which exist only for
    distinct singular values, serve the second. `assemble` needs dZ V too, and by
    sharing it reverse mode saves a matrix product.
    """
    return factors, z


@attach.defjvp
def _attach_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    (u, sigma, v), _ = attached = attach(*primals)
    moved = matmul(tangents[0], v)
    d_sigma = jnp.sum(jnp.conj(u) * moved, axis=0).real

    a = matmul(adjoint(u), moved)
    row, column = sigma[:, None], sigma[None, :]
    even = scaled(a + adjoint(a), divide(0.5, column - row))
    odd = scaled(a - adjoint(a), divide(0.5, column + row))
    outside = scaled(moved - matmul(u, a), divide(1, sigma))
    d_factors = Factors(matmul(u, even + odd) + outside, d_sigma, matmul(v, even - odd))
    return attached, (d_factors, moved)


@jax.custom_jvp
def assemble(value: Array, motion: Array, factors: Factors, x: Array, slope: Array) -> Array:
    """`value`, which is U diag(x) V^H, with a derivative that needs no distinct values."""
    return value


@assemble.defjvp
def _assemble_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, _, (u, sigma, v), x, slope = primals
    _, moved, _, dx, _ = tangents
    noise = epsilon(sigma) * lax.stop_gradient(sigma[0])

    def secant(rise: Array, run: Array, slope: Array) -> Array:
        # Where the slope explains the rise to rounding, it is the more accurate of the
        # two. That covers ties, zeros and any two values of one linear run.
        explained = (abs(rise - slope * run) <= 8 * noise) | (abs(run) <= 64 * noise)
        return jnp.where(explained, slope, rise / jnp.where(explained, 1, run))

    mean_slope = (slope[:, None] + slope[None, :]) / 2
    even = secant(x[:, None] - x[None, :], sigma[:, None] - sigma[None, :], mean_slope)
    even = jnp.where(jnp.eye(sigma.size, dtype=bool), 0, even)
    odd = secant(x[:, None] + x[None, :], sigma[:, None] + sigma[None, :], mean_slope)
    ratio = secant(x, sigma, slope)
    own, mirror = (even + odd) / 2 - ratio[None, :], (even - odd) / 2

    a = matmul(adjoint(u), moved)
    core = scaled(a, own) + adjoint(scaled(a, mirror)) + jnp.diag(dx).astype(a.dtype)
    left = matmul(u, core) + scaled(moved, ratio)
    return assemble(*primals), matmul(left, adjoint(v))
