"""What a limit on the rank means for each kind of leaf.

Every array here is real. Its last axis holds a number's real part, and any imaginary part.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend import decompositions
from jaxlrn._backend.sums import TOTAL_ROUNDING, totals
from jaxlrn._lift import decompose
from jaxlrn._lift.groups import Groups
from jaxlrn._methods.convex.shrinkage import Limit, Selection, perspective_prox, select_largest
from jaxlrn._numerics import adjoint, divide, epsilon, hermitian_part, matmul, scaled
from jaxlrn._results.rounding import svd_rounding


def as_parts(z: Array) -> Array:
    return jnp.stack([z.real, z.imag], -1) if jnp.iscomplexobj(z) else z[..., None]


def as_numbers(x: Array) -> Array:
    return lax.complex(x[..., 0], x[..., 1]) if x.shape[-1] == 2 else x[..., 0]


@dataclass(frozen=True)
class Free:
    """A leaf with no limit. The other kinds say where they differ."""

    def allowed(self, x: Array) -> Array:
        """The nearest point of the linear space in which the leaf lies."""
        return x

    def zeros(self, x: Array) -> Array:
        """Where the limit makes x exactly 0."""
        return jnp.zeros_like(x, bool)

    def pool(self, shape: tuple[int, ...]) -> int:
        """How many entries share a scale. A free leaf is small, and a rough scale will do."""
        return 8

    def pooled(self, scale: Array) -> Array:
        """A positive scale near the given one, such that scaling keeps the rank."""
        return jnp.broadcast_to(jnp.mean(scale, -1, keepdims=True), scale.shape)

    def metric(self, scale: Array) -> Array:
        """A diagonal metric near scale**2, in which `prox` can work."""
        return scale**2

    def truncate(self, x: Array, limit: Limit) -> tuple[Array, Any]:
        """The nearest point within the limit: factors that can vary, and a pattern that cannot."""
        return x, None

    def product(self, factors: Array, pattern: Any) -> Array:
        return factors

    def curvature(self, factors: Array, residual: Array) -> Array:
        """In each factor, of a loss whose curvature is 1 and whose gradient has this length."""
        return jnp.ones_like(factors)

    def prox(self, z: Array, weight: Array, limit: Limit) -> tuple[Array, Array]:
        """The prox of `weight` / 2 times the limit's squared norm, and that of the result."""
        return z, jnp.zeros((), z.dtype)

    def shortfall(self, g: Array, x: Array, limit: Limit) -> Array:
        """The most of |g|**2 - |y - x + g|**2 for a y within the limit, rounded up."""
        return _rounded_up(g**2)


@dataclass(frozen=True)
class Vector(Free):
    """At most r entries, or groups of them, are not 0. The pattern is the support."""

    groups: Groups | None = None

    def sizes(self, x: Array) -> Array:
        if self.groups is None:
            return abs(as_numbers(x))
        return jnp.sqrt(self.groups.sum(jnp.sum(x**2, -1)))

    def zeros(self, x: Array) -> Array:
        return self._spread(self.sizes(x) == 0, x)

    def pool(self, shape: tuple[int, ...]) -> int:
        return 1

    def pooled(self, scale: Array) -> Array:
        return self._spread(self._means(scale), scale)

    def truncate(self, x: Array, limit: Limit) -> tuple[Array, Any]:
        allowed = True if limit.fixed is None else limit.fixed >= 0
        places = jnp.argsort(jnp.argsort(jnp.where(allowed, -self.sizes(x), 1)))
        support = self._spread((places.astype(jnp.int32) < limit.r) & allowed, x)
        return jnp.where(support, x, 0), support

    def product(self, factors: Array, pattern: Any) -> Array:
        return jnp.where(pattern, factors, 0)

    def prox(self, z: Array, weight: Array, limit: Limit) -> tuple[Array, Array]:
        factor, norm = perspective_prox(self.sizes(z), self._means(weight), limit)
        return z * self._spread(factor, z), norm

    def shortfall(self, g: Array, x: Array, limit: Limit) -> Array:
        found = self.selection(g, x, limit)
        terms = jnp.where(self._spread(found.chosen, x), g**2, (2 * g - x) * x)
        return _rounded_up(terms) + found.spare

    def selection(self, g: Array, x: Array, limit: Limit) -> Selection:
        return select_largest(self.sizes(x - g) ** 2, limit)

    def _means(self, x: Array) -> Array:
        means = jnp.mean(x, -1)
        if self.groups is None:
            return means
        return self.groups.sum(means) / self.groups.sum(jnp.ones_like(means))

    def _spread(self, values: Array, like: Array) -> Array:
        entries = values if self.groups is None else self.groups.spread(values)
        return jnp.broadcast_to(entries[..., None], like.shape)


@dataclass(frozen=True)
class Matrix(Free):
    """p @ q^H, with q stored under p. A Hermitian one is (p * signs) @ p^H."""

    rows: int
    width: int
    hermitian: bool
    psd: bool

    def allowed(self, x: Array) -> Array:
        return as_parts(hermitian_part(as_numbers(x))) if self.hermitian else x

    def pool(self, shape: tuple[int, ...]) -> int:
        return min(shape[-2:])

    def pooled(self, scale: Array) -> Array:
        entries = jnp.mean(scale, -1)
        rows = jnp.mean(entries, 1)
        if self.hermitian:
            rows = columns = divide(rows, jnp.sqrt(jnp.mean(rows)))
        else:
            columns = jnp.mean(divide(entries, rows[:, None]), 0)
        return jnp.broadcast_to(jnp.outer(rows, columns)[..., None], scale.shape)

    def metric(self, scale: Array) -> Array:
        return jnp.full_like(scale, jnp.mean(scale**2))

    def truncate(self, x: Array, limit: Limit) -> tuple[Array, Any]:
        u, sigma, v = self._decomposed(x, self.width)
        roots = jnp.where(jnp.arange(self.width, dtype=jnp.int32) < limit.r, jnp.sqrt(sigma), 0)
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
        columns = jnp.sum(energy, 0) * (2 if self.hermitian else 0.5)
        damping = residual / max(self.rows, len(energy) - self.rows) ** 0.5
        return jnp.broadcast_to((columns + damping)[None, :, None], factors.shape)

    def prox(self, z: Array, weight: Array, limit: Limit) -> tuple[Array, Array]:
        u, sigma, v = self._decomposed(z, min(z.shape[:2]))
        factor, norm = perspective_prox(sigma, weight[0, 0, 0], limit)
        return as_parts(matmul(scaled(u, sigma * factor), adjoint(v))), norm

    def shortfall(self, g: Array, x: Array, limit: Limit) -> Array:
        """From the leading values, and from the others. The one with less rounding wins."""
        if self.psd:
            values = decompositions.eigendecomposition(hermitian_part(_finite(x - g)))[0]
        else:
            values = decompositions.singular_values(_finite(x - g))
        kept = (jnp.arange(len(values), dtype=limit.r.dtype) < limit.r) & (values > 0)
        head, tail = totals(jnp.where(kept, values, 0) ** 2, jnp.where(kept, 0, values) ** 2)
        error = svd_rounding(x.shape[:2])[0] * epsilon(x) * jnp.sqrt(head + tail)
        cross = (2 * g - x) * x
        cross, size, energy = totals(cross, abs(cross), g**2)
        slack = TOTAL_ROUNDING * epsilon(x)
        return jnp.minimum(
            cross + (jnp.sqrt(head) + error) ** 2 + slack * (size + head),
            energy - jnp.maximum(jnp.sqrt(tail) - error, 0) ** 2 + slack * (energy + tail),
        )

    def _decomposed(self, x: Array, count: int) -> decompositions.Factors:
        """The first triples. The fit mends a rough one, and NaN is stepped back from."""
        if not self.hermitian:
            return decompose.rough(_finite(x), count)
        found = decompose.full(hermitian_part(_finite(x)), hermitian=True, psd=self.psd)
        return decompositions.Factors(*(part[..., :count] for part in found))


@dataclass(frozen=True)
class Stack(Free):
    """Matrices along a leading axis, each within the limit."""

    each: Free

    def allowed(self, x: Array) -> Array:
        return jax.vmap(self.each.allowed)(x)

    def pool(self, shape: tuple[int, ...]) -> int:
        return self.each.pool(shape)

    def pooled(self, scale: Array) -> Array:
        return jax.vmap(self.each.pooled)(scale)

    def metric(self, scale: Array) -> Array:
        return jax.vmap(self.each.metric)(scale)

    def truncate(self, x: Array, limit: Limit) -> tuple[Array, Any]:
        return jax.vmap(self.each.truncate, (0, None))(x, limit)

    def product(self, factors: Array, pattern: Any) -> Array:
        return jax.vmap(self.each.product)(factors, pattern)

    def curvature(self, factors: Array, residual: Array) -> Array:
        return jax.vmap(self.each.curvature, (0, None))(factors, residual / len(factors) ** 0.5)

    def prox(self, z: Array, weight: Array, limit: Limit) -> tuple[Array, Array]:
        x, norms = jax.vmap(self.each.prox, (0, 0, None))(z, weight, limit)
        return x, jnp.sum(norms)

    def shortfall(self, g: Array, x: Array, limit: Limit) -> Array:
        return _rounded_up(jax.vmap(self.each.shortfall, (0, 0, None))(g, x, limit))


def _rounded_up(terms: Array) -> Array:
    value, size = totals(terms, abs(terms))
    return value + TOTAL_ROUNDING * epsilon(terms) * size


def _finite(x: Array) -> Array:
    """A decomposition must never see NaN. The sums that stand beside it report that."""
    return as_numbers(jnp.where(jnp.isfinite(x), x, 0))
