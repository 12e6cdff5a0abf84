"""The points of rank r near a given one, as a smooth function of their factors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrn._loop.conjugate import Conjugate
from jaxlrn._loop.driver import Report, run
from jaxlrn._loop.implicit import implicit_zero
from jaxlrn._methods.convex import lagrangian
from jaxlrn._methods.convex.lagrangian import Multiplier
from jaxlrn._methods.convex.metric import Metric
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

    def curvature(self, factors: Array, steepness: Array) -> Array:
        """An estimate of the Hessian's diagonal, from the squared length of the gradient in x."""
        rows = zip(self.metric.layout.kinds, self._blocks(factors), strict=True)
        return join(kind.curvature(block, jnp.sqrt(steepness)) for kind, block in rows)

    def units(self, gradient: Array) -> Array:
        """Of the factors at the origins, in which the Hessian's diagonal is about 1."""
        steepness = jnp.sum(self.metric.steepness(gradient))
        return divide(1, jnp.sqrt(self.curvature(join(self.origins), steepness)))

    def _blocks(self, factors: Array) -> list[Array]:
        return split(factors, [origin.shape for origin in self.origins])


class Newton(NamedTuple):
    step: Array
    gain: Array  # that it promises


def newton_step(
    chart: Chart, gradient: Array, hessian: Callable[[Array], Array], eps: float
) -> Newton:
    """The Gauss-Newton step from the origins, by conjugate gradients.

    Products with the Hessian see along a valley that is narrower than the rounding of x.
    """
    origins, units = join(chart.origins), chart.units(gradient)
    forward = jax.linearize(chart.point, origins)[1]
    backward = jax.linear_transpose(forward, origins)

    def product(move: Array) -> Array:
        return units * backward(hessian(forward(units * move)))[0] + _DAMPING * eps**2 * move

    def advance(last: Conjugate, _: Array) -> tuple[Conjugate, Report]:
        new = last.step(product)
        return new, Report(~(new.energy > _RESIDUAL**2 * start.energy)[0], new.energy)

    start = Conjugate.start(-units * backward(gradient)[0])
    end, _ = run(advance, start, limit=_MOST_PRODUCTS, progress=None, like=(gradient, origins))
    return Newton(units * end.solution, jnp.sum(start.residual * end.solution) / 2)


def stationary(
    problem: Problem, x: Array, metric: Metric, multiplier: Multiplier | None
) -> tuple[Array, Array]:
    """A fitted x and its objective, with the derivatives of the implicit function theorem."""

    def prepared() -> tuple[Chart, Array]:
        chart = Chart.near(x, metric, problem.limits)
        gradient = lagrangian.augmented(problem, problem.tangent(x), multiplier).gradient
        return chart, chart.units(gradient)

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
