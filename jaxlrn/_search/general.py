"""An operator on a spectrum, for a gauge known only by its prox on plain vectors.

Raise the r largest magnitudes to at least `top`, and apply the gauge's prox. What it
takes off the r-th entry is the threshold. The right `top` adds as much mass as the
later magnitudes hold above the threshold. The prox's weight, which is the dual norm
of y, is the parameter of the path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.roots import Probe, Sides, excess, find_root, implicit
from jaxlrn._gauges.base import Condensed
from jaxlrn._gauges.custom import Gauge
from jaxlrn._numerics import divide, epsilon, graft, nan_unless
from jaxlrn._search.condense import spread
from jaxlrn._search.types import Equation, Shrunk, Spectrum, ceiling, split_of


class _Problem(NamedTuple):
    z: Array  # descending
    first: Array  # marks the first r entries
    last: Array  # the index of the r-th
    gauge: Gauge

    def prox(self, raised: Array, weight: Array) -> tuple[Array, Array]:
        """The prox of the first r entries of `raised`, and the threshold."""
        x = self.gauge.shrink(jnp.where(self.first, raised, 0), weight)
        return x, raised[self.last] - x[self.last]

    def condensed(self, x: Array) -> Condensed:
        zero = jnp.zeros((), x.dtype)
        return Condensed(jnp.where(self.first, x, 0), self.first, zero, zero)

    def solve(self, weight: Array) -> tuple[Array, Array, Array]:
        """`top`, the prox and the threshold at one point of the path."""
        z = self.z

        def masses(top: Array) -> Sides:
            _, threshold = self.prox(jnp.maximum(z, top), weight)
            added = jnp.where(self.first, jnp.maximum(top - z, 0), 0)
            return jnp.sum(added), jnp.sum(jnp.where(self.first, 0, jnp.maximum(z - threshold, 0)))

        low = z[self.last]
        high = 2 * jnp.maximum(z[0], jnp.sum(z) / (self.last + 1).astype(z.dtype))
        below, above = (Probe(end, excess(masses(end))) for end in (low, high))
        top = find_root(masses, below, above, 1.5 * low, cost=None)
        return top, *self.prox(jnp.maximum(z, top), weight)


def shrink_general(spectrum: Spectrum, r: Array, gauge: Gauge, equation: Equation) -> Shrunk:
    n, given = spectrum.size, spectrum.values.size
    order = None if spectrum.ordered else jnp.argsort(spectrum.values, descending=True)
    data = (
        jnp.pad(spectrum.values, (0, spectrum.zeros)) if order is None else spectrum.values[order]
    )
    # Users' proxes are rarely differentiated correctly at exactly 0.
    data = graft(jnp.maximum(data, epsilon(data) ** 2), data)
    z, r = lax.stop_gradient((data, r))
    problem = _Problem(z, jnp.arange(n, dtype=jnp.int32) < ceiling(r), ceiling(r) - 1, gauge)

    def sides(remaining: Array) -> Sides:
        # Mirrored, so that the difference rises with the weight.
        x = problem.solve(remaining)[1]
        return equation(gauge.measure(problem.condensed(x)), remaining)[::-1]

    zero, most = jnp.zeros_like(r), gauge.measure_dual(problem.condensed(z))
    start, end = excess(equation(zero, most)), excess(equation(gauge.measure(spread(z, r)), zero))
    at_start, at_end = start >= 0, (end <= 0) & (start < 0)
    weight = find_root(sides, Probe(zero, -end), Probe(most, -start), most / 2, cost=None)
    weight = lax.stop_gradient(jnp.where(at_start | at_end, most / 2, weight))
    top, x, threshold = lax.stop_gradient(problem.solve(weight))

    lower = ~problem.first & (z > threshold)
    plateau = jnp.any(lower) & (lower | (problem.first & (z <= top)))
    head = problem.first & ~plateau
    kept = jnp.where(head, x, jnp.where(plateau, jnp.maximum(z - threshold, 0), 0))
    norm = gauge.measure(problem.condensed(x))
    slope = jnp.zeros_like(z)
    if spectrum.smooth:
        smooth, slope = _with_runs_fixed(problem._replace(z=data), plateau, top, weight, equation)
        kept, norm, weight = graft((kept, norm, weight), smooth)
    kept = kept * nan_unless(~jnp.isnan(start + end + threshold), kept)
    if order is not None:
        back = jnp.zeros_like(order).at[order].set(jnp.arange(n, dtype=order.dtype))
        kept, slope = kept[back], slope[back]
    kept, slope = kept[:given], slope[:given]
    kept = graft(jnp.minimum(kept, spectrum.values), kept)
    heads = jnp.sum(head, dtype=jnp.int32)
    split = split_of(r, heads, heads + jnp.sum(plateau, dtype=jnp.int32), threshold)
    threshold = jnp.where(at_start, z[problem.last], threshold)
    rest = spectrum.values - kept
    return Shrunk(kept, rest, slope, threshold, norm, weight, at_start, at_end, split)


def _with_runs_fixed(
    problem: _Problem, plateau: Array, top: Array, weight: Array, equation: Equation
) -> tuple[tuple[Array, Array, Array], Array]:
    """x, its norm and the weight as smooth functions of the data, and the slope."""
    z, first, gauge = problem.z, problem.first, problem.gauge

    def raised(weight: Array) -> Array:
        def masses(top: Array) -> Sides:
            _, threshold = problem.prox(jnp.where(plateau, top, z), weight)
            added = jnp.sum(jnp.where(plateau & first, top - z, 0))
            return added, jnp.sum(jnp.where(plateau & ~first, z - threshold, 0))

        return jnp.where(plateau, implicit(masses, top), z)

    def sides(weight: Array) -> Sides:
        x, _ = problem.prox(raised(weight), weight)
        return equation(gauge.measure(problem.condensed(x)), weight)

    weight = implicit(sides, weight)
    u = raised(weight)
    x, threshold = problem.prox(u, weight)
    kept = jnp.where(plateau, z - threshold, jnp.where(first, x, 0))

    probe, leader = _tie_probe(z, first & ~plateau)
    response = jax.jvp(lambda v: problem.prox(v, weight)[0], (u,), (probe,))[1]
    slope = jnp.where(first, divide(response, probe)[leader], 0)
    norm = gauge.measure(problem.condensed(x))
    return (kept, norm, weight), lax.stop_gradient(jnp.where(plateau, 1, slope))


def _tie_probe(z: Array, head: Array) -> tuple[Array, Array]:
    """A direction that reads the slope inside every group of tied head entries at once.

    By symmetry the prox only rescales a change that sums to zero over a group, or any
    change to zeros, and no other entry responds. Also returns each group's first index.
    """
    close = epsilon(z) ** 0.5 * z[0]
    linked = head[1:] & (z[:-1] - z[1:] <= close)
    to_next, to_previous = jnp.append(linked, False), jnp.append(False, linked)
    probe = to_next.astype(z.dtype) - to_previous.astype(z.dtype)
    leader = lax.cummax(jnp.where(to_previous, 0, jnp.arange(z.size, dtype=jnp.int32)))
    return jnp.where(head & (z[leader] <= close), 1, probe), leader
