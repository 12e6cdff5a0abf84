"""A diagonal scale under which the Hessian's rows are about 1 long.

This is Ruiz's iteration, with the rows' lengths estimated from products with random signs. It
takes the units out of the loss and out of each feature.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import totals
from jaxlrn._loop.driver import Report, run
from jaxlrn._methods.convex.leaves import Free, Vector
from jaxlrn._methods.convex.problem import DOUBT, Problem, Tangent, join
from jaxlrn._numerics import matmul, pseudorandom

_SAMPLES = 32  # for each number of the scale
_SAMPLES_IF_FREE = 4  # such a leaf is small as a rule, and a rough scale costs it few steps
_BALANCED = 3  # the factor by which a row may miss the length 1
_MOST_SWEEPS = 10  # each halves the logarithm of the imbalance


class Equilibrated(NamedTuple):
    tangent: Tangent
    scale: Array
    refuted: Array  # the loss curves downward
    finite: Array  # the tangent is
    size: Array  # of the largest entry of x


def equilibrate(problem: Problem, x: Array, scale: Array, *, cold: Array) -> Equilibrated:
    """The scale at x, from an earlier one or, if `cold`, from an arbitrary one."""

    def gradient(x: Array) -> tuple[Array, Tangent]:
        tangent = problem.tangent(x)
        return tangent.gradient, tangent

    # The Hessian is its own transpose, and reverse mode also goes through a `custom_vjp`.
    layout, (_, hessian, tangent) = problem.layout, jax.vjp(gradient, x, has_aux=True)
    count = max(map(_probes, layout.kinds, layout.types))
    signs = jnp.where(
        pseudorandom(jnp.zeros((count, x.size), x.dtype)) < 0, -1, jnp.ones((), x.dtype)
    )
    steepest, size, nan = totals(abs(tangent.gradient), abs(x), 0 * tangent.gradient, maxima=2)
    # Where a loss is flat, a step may as well be as long as x.
    flat = jnp.where(steepest > 0, steepest, 1) / jnp.where(size > 0, size, 1)

    def sweep(state: tuple[Array, Array], done: Array) -> tuple[tuple[Array, Array], Report]:
        scale = state[0]
        images = jax.vmap(hessian)(signs / scale[None])[0] / scale[None]
        images = jnp.where(jnp.isfinite(images), images, 0)
        mean = jnp.full(count, 1 / count, x.dtype)
        rows = join(layout.map("pooled", matmul(mean, abs(images))))
        curvature = matmul(mean, images * signs) - problem.ridge / scale**2
        misses = jnp.where(rows > 0, jnp.maximum(rows, 1 / rows), 0)
        worst, length, trace = totals(misses, rows, curvature, maxima=1)
        scale *= jnp.sqrt(jnp.where(rows > 0, rows, length / x.size))
        scale = jnp.where(length > 0, scale, jnp.sqrt(flat))
        balanced = (worst < _BALANCED) & ~(cold & (done == 0))
        return (scale, (length > 0) & (trace < -DOUBT * length)), Report(balanced, worst)

    start = scale, jnp.array(False)
    (scale, refuted), _ = run(sweep, start, limit=_MOST_SWEEPS, progress=None, like=(problem, x))
    return Equilibrated(tangent, scale, refuted, jnp.isfinite(tangent.value + nan), size)


def _probes(kind: Free, leaf: jax.ShapeDtypeStruct) -> int:
    if not kind.limited:
        return _SAMPLES_IF_FREE
    return _SAMPLES if isinstance(kind, Vector) else math.ceil(_SAMPLES / min(leaf.shape[-2:]))
