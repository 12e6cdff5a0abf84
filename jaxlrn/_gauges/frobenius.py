"""The Frobenius gauge. Its parameter is the ratio x / y in the head."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxlrn._gauges.base import Condensed, PathGauge, PathPoint, Runs
from jaxlrn._numerics import divide, power


@dataclass(frozen=True)
class Frobenius(PathGauge):
    moment = 2

    def measure(self, x: Condensed) -> Array:
        return power(jnp.sum(x.values**2) + x.slots * x.level**2, 0.5)

    def measure_dual(self, y: Condensed) -> Array:
        return self.measure(y)

    def point(self, runs: Runs, parameter: Array) -> PathPoint:
        threshold = runs.mean / (1 + runs.share * parameter)
        edge = threshold * (1 + parameter)
        dual_norm = power(runs.head + runs.slots * edge**2, 0.5) / (1 + parameter)
        return PathPoint(threshold, parameter * threshold, parameter * dual_norm, dual_norm)

    def parameter(self, threshold: Array, level: Array) -> Array:
        return divide(level, threshold, jnp.where(level > 0, jnp.inf, level))

    def head(self, z: Array, parameter: Array) -> tuple[Array, Array, Array]:
        rest = 1 / (1 + parameter)
        slope = parameter * rest
        return slope * z, rest * z, jnp.broadcast_to(slope, z.shape)
