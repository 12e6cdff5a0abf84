"""The spectral gauge. Its parameter is the cap on x, which is also the norm."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxlrn._gauges.base import Condensed, PathGauge, PathPoint, Runs
from jaxlrn._numerics import divide


@dataclass(frozen=True)
class Spectral(PathGauge):
    moment = 1

    def measure(self, x: Condensed) -> Array:
        return jnp.maximum(jnp.max(x.values), jnp.where(x.slots > 0, x.level, 0))

    def measure_dual(self, y: Condensed) -> Array:
        return jnp.sum(y.values) + y.slots * y.level

    def point(self, runs: Runs, parameter: Array) -> PathPoint:
        threshold = runs.mean - runs.share * parameter
        threshold = jnp.where(threshold > 0, threshold, 0)
        dual_norm = runs.head - runs.heads * parameter + runs.slots * threshold
        return PathPoint(threshold, parameter, parameter, dual_norm)

    def parameter(self, threshold: Array, level: Array) -> Array:
        # The path goes on after the threshold reaches 0, so the search for the head's
        # length is also the paper's search over the break points k.
        return level

    def head(self, z: Array, parameter: Array) -> tuple[Array, Array, Array]:
        zero = z == 0
        x = jnp.where(zero, z, parameter)
        return x, z - x, zero.astype(z.dtype)

    def limit(self, runs: Runs) -> Array:
        return jnp.maximum(runs.peak, divide(runs.mean, runs.share))


@dataclass(frozen=True)
class Nuclear(Spectral):
    """The l1 gauge gives the nuclear norm at any r, and so does any gauge at r = 1."""

    def effective_r(self, r: Array) -> Array:
        return jnp.ones_like(r)
