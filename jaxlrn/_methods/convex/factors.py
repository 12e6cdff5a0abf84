"""The points of rank r near a given one, as a smooth function of their factors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxlrn._loop.implicit import implicit_zero
from jaxlrn._methods.convex import lagrangian
from jaxlrn._methods.convex.lagrangian import Multiplier
from jaxlrn._methods.convex.metric import Metric, linearised
from jaxlrn._methods.convex.problem import Problem, join, split
from jaxlrn._methods.convex.shrinkage import Limit
from jaxlrn._numerics import divide, without_derivative

# Of a Newton step. The damping is in eps squared: under it, curvature may be rounding.
_DAMPING, _RESIDUAL, _MOST_PRODUCTS = 256**2, 1e-3, 500


class Chart(NamedTuple):
    """The factors are those of x in the metric's coordinates."""

    metric: Metric
    origins: list[Array]
    patterns: list[Any]

    @classmethod
    def near(cls, x: Array, metric: Metric, limits: tuple[Limit, ...]) -> "Chart":
        rows = zip(metric.layout.leaves(metric.scale * metric.centred(x)), limits, strict=True)
        found = [kind.truncate(block, limit) for (kind, block), limit in rows]
        return cls(metric, *map(list, zip(*found, strict=True)))

    def point(self, factors: Array) -> Array:
        rows = zip(self.metric.layout.kinds, self._blocks(factors), self.patterns, strict=True)
        product = join(kind.product(block, pattern) for kind, block, pattern in rows)
        return self.metric.uncentred(product / self.metric.scale)

    def curvature(self, factors: Array, gradient: Array) -> Array:
        """An estimate of the Hessian's diagonal in the factors, from the gradient in x."""
        residual = jnp.linalg.norm(self.metric.pulled(gradient) / self.metric.scale)
        rows = zip(self.metric.layout.kinds, self._blocks(factors), strict=True)
        return join(kind.curvature(block, residual) for kind, block in rows)

    def _blocks(self, factors: Array) -> list[Array]:
        return split(factors, [origin.shape for origin in self.origins])


class Newton(NamedTuple):
    step: Array
    gain: Array  # that it promises
    condition: Array  # an estimate from below, for the Hessian in the metric


def newton_step(problem: Problem, chart: Chart, multiplier: Multiplier | None) -> Newton:
    """The Gauss-Newton step from the origins, by conjugate gradients.

    Products with the Hessian see along a valley that is narrower than the rounding of x.
    """
    origins = join(chart.origins)
    x, forward = jax.linearize(chart.point, origins)
    backward = jax.linear_transpose(forward, origins)
    tangent, hessian = linearised(problem, x)
    gradient = lagrangian.augmented(problem, tangent, multiplier).gradient
    held = (
        0 if multiplier is None else jnp.where(gradient == tangent.gradient, 0, multiplier.weight)
    )
    units = divide(1, jnp.sqrt(chart.curvature(origins, gradient)))

    def normal(move: Array) -> Array:
        change = forward(units * move)
        image = units * backward(hessian(change) + held * change)[0]
        return image + _DAMPING * problem.eps**2 * move

    slope = units * backward(gradient)[0]
    length = jnp.linalg.norm(slope)
    move, _ = cg(normal, divide(-slope, length), tol=_RESIDUAL, maxiter=_MOST_PRODUCTS)
    return Newton(units * length * move, -length * jnp.sum(slope * move) / 2, jnp.linalg.norm(move))


def stationary(
    problem: Problem, x: Array, metric: Metric, multiplier: Multiplier | None
) -> tuple[Array, Array]:
    """A fitted x and its objective, with the derivatives of the implicit function theorem."""

    def prepared() -> tuple[Chart, Array]:
        chart = Chart.near(x, metric, problem.limits)
        gradient = lagrangian.augmented(problem, problem.tangent(x), multiplier).gradient
        return chart, divide(1, jnp.sqrt(chart.curvature(join(chart.origins), gradient)))

    chart, units = without_derivative(prepared)

    def point(move: Array) -> Array:
        return chart.point(join(chart.origins) + units * move)

    def mismatch(move: Array) -> Array:
        """The factors' move, and then any multiplier's, share one vector."""
        x, transpose = jax.vjp(point, move[: units.size])
        gradient = jax.grad(problem.objective)(x)
        if multiplier is None:
            return transpose(gradient)[0]
        root = jnp.sqrt(multiplier.weight)
        moved = multiplier._replace(normal=multiplier.normal + root * move[units.size :])
        y, following = lagrangian.nearest(problem, x, moved)
        return join([*transpose(gradient + following.normal), root * (x - y)])

    still = 0 * (units if multiplier is None else join([units, x]))
    found = point(implicit_zero(mismatch, still)[: units.size])
    return found, problem.objective(found)
