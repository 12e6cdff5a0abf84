"""The Schatten gauges, with 1/p + 1/q = 1.

The parameter is x^(1/q) / y^(1/p), which the head's entries share. Unlike the
multiplier x / y^(q-1), it stays within floating-point range for every p.
"""

import math
import reprlib
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import sigmoid, softplus

from jaxlrn._gauges.base import BaseGauge, Condensed, PathGauge, PathPoint, Runs
from jaxlrn._gauges.frobenius import Frobenius
from jaxlrn._gauges.spectral import Nuclear, Spectral
from jaxlrn._numerics import divide, power

_MAX_NEWTON_STEPS = 64


@dataclass(frozen=True)
class Schatten(PathGauge):
    r"""The gauge of the Schatten p-norm: the $\ell_p$ norm of the singular values.

    $$g(\sigma) = (\sigma_1^p + \dots + \sigma_n^p)^{1/p}$$

    Args:
      p: a number from 1 to infinity, which cannot be traced. 1, 2 and infinity give the
        "nuclear", "frobenius" and "spectral" gauges.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.prox_norm(z, 3.0, r=2, gauge=jaxlrn.Schatten(3)))
      [ 3.11 -2.11  1.11  0.    0.  ]
    """

    p: float

    def __post_init__(self) -> None:
        p: Any = self.p
        if isinstance(p, jax.Array | np.ndarray) and not isinstance(p, jax.core.Tracer):
            p = p.tolist()
        if isinstance(p, bool) or not isinstance(p, Real):
            raise TypeError(f"p must be one concrete real number, got {reprlib.repr(p)}.")
        if not float(p) >= 1:
            raise ValueError(f"p must be at least 1, got {p}.")
        object.__setattr__(self, "p", float(p))

    def simplified(self) -> BaseGauge:
        return {1: Nuclear(), 2: Frobenius(), math.inf: Spectral()}.get(self.p, self)

    @property
    def _q(self) -> float:
        return self.p / (self.p - 1)

    def measure(self, x: Condensed) -> Array:
        return _lp_norm(x.values, x.level, x.slots, self.p)

    def measure_dual(self, y: Condensed) -> Array:
        return _lp_norm(y.values, y.level, y.slots, self._q)

    def point(self, runs: Runs, parameter: Array) -> PathPoint:
        # The plateau's mean splits into share * level and threshold as a head entry
        # splits into x and y, with the share folded into the parameter.
        folded = parameter * runs.share ** (1 / self._q)
        x, y, _ = self.head(
            jnp.append(runs.head, runs.mean),
            jnp.append(jnp.broadcast_to(parameter, runs.head.shape), folded),
        )
        threshold, level = y[-1], x[-1] / runs.share
        norm = _lp_norm(x[:-1], level, runs.slots, self.p)
        return PathPoint(threshold, level, norm, _lp_norm(y[:-1], threshold, runs.slots, self._q))

    def parameter(self, threshold: Array, level: Array) -> Array:
        past_the_end = jnp.where(level > 0, jnp.inf, level)
        return divide(level ** (1 / self._q), threshold ** (1 / self.p), past_the_end)

    def head(self, z: Array, parameter: Array) -> tuple[Array, Array, Array]:
        a, b = 1 / self.p, 1 / self._q
        regular = (z > 0) & (parameter > 0)
        target = jnp.log(jnp.where(parameter > 0, parameter, 1))
        odds = _log_odds(a, b, target + (a - b) * jnp.log(jnp.where(z > 0, z, 1)))
        # Near z = 0, x outweighs y if p > 2 and vanishes beside it if p < 2.
        at_zero = ((parameter > 0) & (self.p > 2)).astype(z.dtype)
        kept = jnp.where(regular, sigmoid(odds), at_zero)
        rest = jnp.where(regular, sigmoid(-odds), 1 - at_zero)
        return kept * z, rest * z, a * kept / (a * kept + b * rest)


def _lp_norm(values: Array, level: Array, slots: Array, p: float) -> Array:
    largest = lax.stop_gradient(jnp.maximum(jnp.max(values), level))
    unit = jnp.where(largest > 0, largest, 1)
    total = jnp.sum(power(values * (1 / unit), p)) + slots * power(level * (1 / unit), p)
    return unit * power(total, 1 / p)


def _odds_slope(a: float, b: float, odds: Array) -> Array:
    return a * sigmoid(odds) + b * sigmoid(-odds)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_odds(a: float, b: float, target: Array) -> Array:
    """The w with a softplus(w) - b softplus(-w) = target, elementwise: log(x / y).

    The left side is monotone with curvature of one sign, so Newton's method converges. From the
    asymptote it crosses the bend, which is |log(a / b)| wide, at 1 a step. Then each step doubles
    the digits.
    """

    def step(_: int, odds: Array) -> Array:
        error = a * softplus(odds) - b * softplus(-odds) - target
        return odds - error / _odds_slope(a, b, odds)

    steps = math.ceil(abs(math.log(a / b))) + (2 if target.dtype == np.float32 else 3)
    start = target / jnp.where(target > 0, jnp.full_like(target, a), b)
    return lax.fori_loop(0, min(steps, _MAX_NEWTON_STEPS), step, start)


@_log_odds.defjvp
def _log_odds_jvp(a: float, b: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    odds = _log_odds(a, b, *primals)
    return odds, tangents[0] / _odds_slope(a, b, odds)
