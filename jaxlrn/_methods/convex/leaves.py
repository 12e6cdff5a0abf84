"""What a limit on the rank means for each kind of leaf.

Every array here is real. Its last axis holds a number's real part, and any imaginary part.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend import decompositions, tall
from jaxlrn._backend.sums import TOTAL_ROUNDING, totals
from jaxlrn._devices import vary_like
from jaxlrn._lift import decompose
from jaxlrn._methods.convex.shrinkage import Limit, Selection, select_largest, shrink
from jaxlrn._numerics import adjoint, divide, epsilon, hermitian_part, matmul, pseudorandom, scaled
from jaxlrn._results.rounding import SHARED

# A matrix this many times wider than a block with these spare columns is truncated by sweeps.
_LARGE, _SPARE, _SWEEPS = 8, 5, 12


def as_parts(z: Array) -> Array:
    return jnp.stack([z.real, z.imag], -1) if jnp.iscomplexobj(z) else z[..., None]


def as_numbers(x: Array) -> Array:
    return lax.complex(x[..., 0], x[..., 1]) if x.shape[-1] == 2 else x[..., 0]


def sizes_of(x: Array) -> Array:
    return abs(as_numbers(x))


@dataclass(frozen=True)
class Free:
    """A leaf with no limit. The other kinds say where they differ."""

    @property
    def limited(self) -> bool:
        return type(self) is not Free

    def allowed(self, x: Array) -> Array:
        """The nearest point of the linear space in which the leaf lies."""
        return x

    def pooled(self, scale: Array) -> Array:
        """A positive scale near the given one, such that scaling keeps the rank."""
        return jnp.broadcast_to(jnp.mean(scale, -1, keepdims=True), scale.shape)

    def metric(self, scale: Array) -> Array:
        """A diagonal metric near scale**2, in which `prox` can work."""
        return scale**2

    def truncate(self, x: Array, r: Array) -> tuple[Array, Any]:
        """The nearest point within the limit: factors that can vary, and a pattern that cannot."""
        return x, None

    def product(self, factors: Array, pattern: Any) -> Array:
        return factors

    def curvature(self, factors: Array, residual: Array) -> Array:
        """In each factor, of a loss whose curvature is 1 and whose gradient has this length."""
        return jnp.ones_like(factors)

    def prox(self, z: Array, weight: Array, limit: Limit) -> tuple[Array, Array]:
        """The prox of `weight` / 2 times the squared norm, and the result's squared norm."""
        x = z / (1 + weight)
        return x, jnp.sum(x * x)

    def shortfall(self, g: Array, x: Array, limit: Limit) -> Array:
        """The most of |g|**2 - |y - x + g|**2 for a y within the limit, rounded up."""
        return _rounded_up(g**2)


@dataclass(frozen=True)
class Vector(Free):
    """At most r entries are not 0. The pattern is the support."""

    def truncate(self, x: Array, r: Array) -> tuple[Array, Any]:
        support = (jnp.argsort(jnp.argsort(-sizes_of(x))).astype(r.dtype) < r)[:, None]
        return jnp.where(support, x, 0), support

    def product(self, factors: Array, pattern: Any) -> Array:
        return jnp.where(pattern, factors, 0)

    def prox(self, z: Array, weight: Array, limit: Limit) -> tuple[Array, Array]:
        factor, norm = shrink(sizes_of(z), weight[:, 0], limit)
        return z * factor[:, None], norm

    def shortfall(self, g: Array, x: Array, limit: Limit) -> Array:
        return self.selection(g, x, limit)[0]

    def selection(self, g: Array, x: Array, limit: Limit) -> tuple[Array, Selection]:
        found = select_largest(sizes_of(x - g) ** 2, limit)
        terms = jnp.where(found.chosen[:, None], g**2, (2 * g - x) * x)
        return _rounded_up(terms) + found.spare, found


@dataclass(frozen=True)
class Matrix(Free):
    """p @ q^H, with q stored under p. A Hermitian one is (p * signs) @ p^H."""

    rows: int
    width: int
    hermitian: bool
    psd: bool

    def allowed(self, x: Array) -> Array:
        return as_parts(hermitian_part(as_numbers(x))) if self.hermitian else x

    def pooled(self, scale: Array) -> Array:
        entries = jnp.mean(scale, -1)
        rows = _row_means(entries)
        if self.hermitian:
            rows = columns = divide(rows, jnp.sqrt(jnp.sum(rows) / len(rows)))
        else:
            columns = _row_means(divide(entries, rows[:, None]).T)
        return jnp.broadcast_to(jnp.outer(rows, columns)[..., None], scale.shape)

    def metric(self, scale: Array) -> Array:
        return jnp.full_like(scale, jnp.sum(scale**2) / scale.size)

    def truncate(self, x: Array, r: Array) -> tuple[Array, Any]:
        block = self.width + _SPARE
        large = min(x.shape[:2]) >= _LARGE * block and not self.hermitian
        found = _leading(_finite(x), block) if large else self._decomposed(x)
        u, sigma, v = (part[..., : self.width] for part in found)
        roots = jnp.where(jnp.arange(self.width, dtype=r.dtype) < r, jnp.sqrt(sigma), 0)
        if self.hermitian:
            return as_parts(scaled(v, roots)), jnp.sign(jnp.diagonal(matmul(adjoint(v), u)).real)
        return as_parts(scaled(jnp.concatenate([u, v]), roots)), None

    def product(self, factors: Array, pattern: Any) -> Array:
        p = as_numbers(factors)
        p, q = (scaled(p, pattern), p) if self.hermitian else (p[: self.rows], p[self.rows :])
        return as_parts(matmul(p, adjoint(q)))

    def curvature(self, factors: Array, residual: Array) -> Array:
        """The diagonal of scaled gradient descent's metric, damped for columns that vanish."""
        energy = jnp.sum(factors**2, -1)
        # The factors start balanced, and stay nearly so.
        columns = _row_means(energy.T) * (len(energy) * (2 if self.hermitian else 0.5))
        damping = residual / max(self.rows, len(energy) - self.rows) ** 0.5
        return jnp.broadcast_to((columns + damping)[None, :, None], factors.shape)

    def prox(self, z: Array, weight: Array, limit: Limit) -> tuple[Array, Array]:
        # In float64, half of the digits are enough for a step.
        quick = z.dtype == jnp.float64 and not self.hermitian
        u, sigma, v = _by_gram(_finite(z)) if quick else self._decomposed(z)
        factor, norm = shrink(sigma, weight[0, 0, 0], limit)
        return as_parts(matmul(scaled(u, sigma * factor), adjoint(v))), norm

    def shortfall(self, g: Array, x: Array, limit: Limit) -> Array:
        """From the leading values, and from the others. The one with less rounding wins."""
        if self.psd:
            values = decompositions.eigendecomposition(hermitian_part(_finite(x - g)))[0]
        else:
            values = decompositions.singular_values(_finite(x - g))
        kept = (jnp.arange(len(values), dtype=limit.r.dtype) < limit.r) & (values > 0)
        head, tail = totals(jnp.where(kept, values, 0) ** 2, jnp.where(kept, 0, values) ** 2)
        error, cross = SHARED * epsilon(x) * jnp.sqrt(head + tail), (2 * g - x) * x
        cross, size, energy = totals(cross, abs(cross), g**2)
        slack = TOTAL_ROUNDING * epsilon(x)
        return jnp.minimum(
            cross + (jnp.sqrt(head) + error) ** 2 + slack * (size + head),
            energy - jnp.maximum(jnp.sqrt(tail) - error, 0) ** 2 + slack * (energy + tail),
        )

    def _decomposed(self, x: Array) -> decompositions.Factors:
        """If LAPACK fails, the NaN is stepped back from like any other."""
        if not self.hermitian:
            return decompositions.svd(_finite(x))
        return decompose.full(hermitian_part(_finite(x)), hermitian=True, psd=self.psd)


@dataclass(frozen=True)
class Stack(Free):
    """Matrices along a leading axis, each within the limit."""

    each: Free

    def allowed(self, x: Array) -> Array:
        return jax.vmap(self.each.allowed)(x)

    def pooled(self, scale: Array) -> Array:
        return jax.vmap(self.each.pooled)(scale)

    def metric(self, scale: Array) -> Array:
        return jax.vmap(self.each.metric)(scale)

    def truncate(self, x: Array, r: Array) -> tuple[Array, Any]:
        return jax.vmap(self.each.truncate, (0, None))(x, r)

    def product(self, factors: Array, pattern: Any) -> Array:
        return jax.vmap(self.each.product)(factors, pattern)

    def curvature(self, factors: Array, residual: Array) -> Array:
        return jax.vmap(self.each.curvature, (0, None))(factors, residual / len(factors) ** 0.5)

    def prox(self, z: Array, weight: Array, limit: Limit) -> tuple[Array, Array]:
        x, norms = jax.vmap(self.each.prox, (0, 0, None))(z, weight, limit)
        return x, jnp.sum(norms)

    def shortfall(self, g: Array, x: Array, limit: Limit) -> Array:
        return _rounded_up(jax.vmap(self.each.shortfall, (0, 0, None))(g, x, limit))


def _by_gram(z: Array) -> decompositions.Factors:
    """The SVD in under half of the time, but only to the root of the precision."""
    if z.shape[0] < z.shape[1]:
        return decompositions.Factors(*_by_gram(adjoint(z))[::-1])
    values, v = decompositions.eigendecomposition(matmul(adjoint(z), z))
    sigma = jnp.sqrt(jnp.maximum(values, 0))
    return decompositions.Factors(scaled(matmul(z, v), divide(1, sigma)), sigma, v)


def _leading(z: Array, block: int) -> decompositions.Factors:
    """Roughly the leading singular triplets, by subspace iteration. The fit mends the rest."""

    def image(u: Array) -> Array:
        return adjoint(matmul(adjoint(u), z))

    start = vary_like(pseudorandom(z[:, :block]), z)
    u = lax.fori_loop(0, _SWEEPS, lambda _, u: tall.qr(matmul(z, image(u))).q, start)
    v, sigma, rotation = tall.svd(image(u))
    return decompositions.Factors(matmul(u, rotation), sigma, v)


def _rounded_up(terms: Array) -> Array:
    value, size = totals(terms, abs(terms))
    return value + TOTAL_ROUNDING * epsilon(terms) * size


def _row_means(a: Array) -> Array:
    return matmul(a, jnp.full(a.shape[1], 1 / a.shape[1], a.dtype))


def _finite(x: Array) -> Array:
    """LAPACK must never see NaN. The sums that stand beside each decomposition report it."""
    return as_numbers(jnp.where(jnp.isfinite(x), x, 0))
