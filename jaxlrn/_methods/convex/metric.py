"""Coordinates in which the Hessian is near the identity, whatever the data's units and means.

First each intercept b becomes b + shear @ x, with shear = H_bb^-1 H_bx: for least squares, that
centres the features. Then Ruiz's iteration scales the Hessian's rows to a length of about 1, which
products with random signs estimate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrn._backend.decompositions import eigendecomposition
from jaxlrn._backend.sums import totals
from jaxlrn._loop.driver import Report, run
from jaxlrn._methods.convex.problem import DOUBT, Layout, Problem, Tangent, join
from jaxlrn._numerics import divide, hermitian_part, matmul, pseudorandom
from jaxlrn._results.rounding import SHARED

_SAMPLES = 32  # for each number of the scale
_BALANCED = 3  # the factor by which a row may miss the length 1
_LIGHT = 1e4  # the most by which a shared scale may overstate the terms of one entry
_MOST_SWEEPS = 10  # each halves the logarithm of the imbalance
# Each centred intercept costs a product with the Hessian, and a row of the shear.
_MOST_CENTRED, _LARGEST_SHEAR = 128, 2**24
# A smooth loss f >= 0 has a curvature of at least gradient**2 / (2 f) somewhere. Where it is nearly
# straight, as a robust loss is far from the data, this share of that stands in.
_LEAST_BEND = 1e-2
_SINGULAR = 256  # eps: an eigenvalue under this is rounding
# Products with so many mixtures of the signs must equal the mixed products, to this share.
_MIXTURES, _NOISY = 4, 0.05


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Metric:
    scale: Array  # of the centred coordinates
    raw: Array  # of x's own, which tells how large the terms of the loss are
    shear: Array  # a row for each centred intercept, with zeros in their columns
    layout: Layout = field(metadata={"static": True})

    @classmethod
    def unit(cls, layout: Layout, x: Array) -> "Metric":
        shear = jnp.zeros((len(_centred(layout)), x.size), x.dtype)
        return cls(jnp.ones_like(x), jnp.ones_like(x), shear, layout)

    def centred(self, x: Array) -> Array:
        return x.at[_centred(self.layout)].add(matmul(self.shear, x))

    def uncentred(self, x: Array) -> Array:
        return x.at[_centred(self.layout)].subtract(matmul(self.shear, x))

    def pulled(self, gradient: Array) -> Array:
        """The gradient in the centred coordinates."""
        return gradient - matmul(gradient[_centred(self.layout)], self.shear)

    def sizes(self, x: Array) -> Array:
        """Their sum is the squared length of x without its intercepts: about twice its gain."""
        return jnp.where(self.layout.spread(self.layout.intercepts), 0, self.scale * x) ** 2

    def steepness(self, gradient: Array) -> Array:
        """Their sum is the squared length of the gradient."""
        return (self.pulled(gradient) / self.scale) ** 2

    def curvature(self) -> Array:
        """The mean over all but the intercepts."""
        counted = ~self.layout.spread(self.layout.intercepts)
        return jnp.mean(self.scale**2, where=counted)

    def times(self, factor: Array | float) -> "Metric":
        return replace(self, scale=factor * self.scale, raw=factor * self.raw)


class Curvature(NamedTuple):
    """The objective to second order at a point."""

    tangent: Tangent
    hessian: Callable[[Array], Array]  # its product with a direction
    metric: Metric
    finite: Array  # the tangent is
    refuted: Array  # the loss curves downward


def equilibrate(problem: Problem, x: Array, earlier: Metric, *, wanted: Array) -> Curvature:
    """The earlier metric is the start. It stays unless a new one is `wanted`."""

    def gradient(x: Array) -> tuple[Array, Tangent]:
        tangent = problem.tangent(x)
        return tangent.gradient, tangent

    def hessian(direction: Array) -> Array:
        return jnp.nan_to_num(transpose(direction)[0], nan=0, posinf=0, neginf=0)

    # The Hessian is its own transpose, and reverse mode also goes through a `custom_vjp`.
    layout, (_, transpose, tangent) = problem.layout, jax.vjp(gradient, x, has_aux=True)
    columns = jax.nn.one_hot(_centred(layout), x.size, dtype=x.dtype)
    columns = jax.vmap(hessian)(columns) if columns.size else columns
    leaves = zip(layout.kinds, layout.types, strict=True)
    count = max(math.ceil(_SAMPLES / kind.pool(leaf.shape)) for kind, leaf in leaves)
    signs = jnp.where(pseudorandom(jnp.zeros((count, x.size), x.dtype)) < 0, -1, 1).astype(x.dtype)
    mixtures = 2 * pseudorandom(jnp.zeros((min(count, _MIXTURES), count), x.dtype), 1) / count**0.5
    probes = jnp.concatenate([signs, matmul(mixtures, signs)])
    linear, steepest = totals(abs(tangent.gradient * x), abs(tangent.gradient))
    terms = jnp.where(abs(tangent.value) + linear > 0, abs(tangent.value) + linear, steepest)
    least = tangent.gradient * jnp.sqrt(divide(_LEAST_BEND, terms))

    def pooled(rows: Array) -> Array:
        return join(kind.pooled(block) for kind, block in layout.leaves(rows))

    def sweep(state: tuple[Metric, Array], _: Array) -> tuple[tuple[Metric, Array], Report]:
        scale = state[0].scale
        shear, hidden = _centring(layout, columns, scale, problem.eps)
        metric = replace(state[0], shear=shear)

        def image(v: Array) -> Array:
            return metric.pulled(hessian(metric.uncentred(v / scale))) / scale

        images = jax.vmap(image)(probes)
        images, errors = images[:count], images[count:] - matmul(mixtures, images[:count])
        floor, noise = metric.steepness(least), abs(errors).mean(0)
        # Where a loss ignores a shift, its slope and its row are rounding. Their terms count.
        noise = jnp.where(floor < SHARED**2 * problem.eps * noise, noise, 0)
        own = jnp.fmax(abs(images).mean(0), floor)
        lengths, noise = jax.vmap(pooled)(jnp.stack([own, noise]))
        share = jnp.minimum(divide(_LIGHT * own, lengths, 1), 1)
        lengths = jnp.where(noise > _NOISY * lengths, SHARED * noise / problem.eps, lengths)
        worst, total, curved, trace = totals(
            jnp.maximum(lengths, divide(1, lengths)),
            lengths,
            jnp.sign(lengths),
            jnp.mean(images * signs, 0) - problem.ridge / scale**2,
            maxima=1,
        )
        scale *= jnp.sqrt(jnp.where(lengths > 0, lengths, divide(total, curved, 1)))
        metric = replace(metric, scale=scale, raw=jnp.hypot(scale * jnp.sqrt(share), hidden))
        return (metric, (total > 0) & (trace < -DOUBT * total)), Report(worst < _BALANCED, worst)

    start, limit = (earlier, jnp.array(False)), jnp.where(wanted, _MOST_SWEEPS, 0)
    (metric, refuted), _ = run(sweep, start, limit=limit, progress=None, like=(problem, x, earlier))
    return Curvature(tangent, hessian, metric, jnp.isfinite(tangent.value + steepest), refuted)


def _centred(layout: Layout) -> np.ndarray:
    """The places of the intercepts, from the smallest leaf up, as far as they can be afforded."""
    sizes = [math.prod(shape) for shape in layout.shapes]
    most, places = min(_MOST_CENTRED, _LARGEST_SHEAR // sum(sizes)), list[int]()
    for leaf in np.argsort(sizes, kind="stable"):
        if layout.intercepts[leaf] and len(places) + sizes[leaf] <= most:
            places += range(sum(sizes[:leaf]), sum(sizes[: leaf + 1]))
    return np.array(places, np.int32)


def _centring(layout: Layout, columns: Array, scale: Array, eps: float) -> tuple[Array, Array]:
    """The shear, from the intercepts' columns of the Hessian; and the scale that it takes off."""
    places = _centred(layout)
    if not places.size:
        return columns, jnp.zeros_like(scale)
    units = 1 / scale[places, None]
    # A pseudo-inverse, for a shift of all intercepts can be free, as under a softmax.
    values, vectors = eigendecomposition(hermitian_part(units * columns[:, places] * units.T))
    kept = values > _SINGULAR * eps * jnp.maximum(values[0], 1)
    root = units * vectors * jnp.where(kept, values**-0.5, 0)[None]
    whitened = matmul(root.T, columns.at[:, places].set(0))
    return matmul(root, whitened), jnp.linalg.norm(whitened, axis=0)
