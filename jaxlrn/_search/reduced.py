"""Solve a closing equation with the head, plateau and tail held fixed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import streamed_totals
from jaxlrn._gauges.base import PathGauge, Point, Runs
from jaxlrn._numerics import divide, epsilon
from jaxlrn._search.scalar import Sample, bracket, excess, refine
from jaxlrn._search.types import Equation, Sides


class Edges(NamedTuple):
    """The plateau is the magnitudes from `low` to `high`, both included."""

    low: Array
    high: Array

    def masks(self, z: Array) -> tuple[Array, Array]:
        """Which entries are in the head, and which on the plateau."""
        head = z > self.high
        return head, (z >= self.low) & ~head


class Census(NamedTuple):
    """What a pair of edges selects."""

    edges: Edges
    heads: Array  # the head's length
    width: Array  # the plateau's length
    runs: Runs
    clearance: Array  # from the edges to the nearest magnitude


class Solved(NamedTuple):
    census: Census
    parameter: Array
    point: Point
    at_start: Array
    at_end: Array


def gather(z: Array, peak: Array, r: Array, edges: Edges, gauge: PathGauge) -> Callable[[], Census]:
    """The sums are taken at once. The scalar work on them waits, to share a kernel with more."""
    reach = 4 * peak

    def terms(part: Array) -> tuple[Array, ...]:
        head, plateau = edges.masks(part)
        return (
            reach - jnp.minimum(abs(part - edges.low), abs(part - edges.high)),
            jnp.where(head, part, 0) ** (gauge.moment or 1),
            jnp.where(plateau, part - edges.low, 0),
            head.astype(jnp.int32),
            plateau.astype(jnp.int32),
        )

    nearness, head, surplus, heads, width = streamed_totals(terms, z, maxima=1)
    if gauge.moment is None:
        head = jnp.where(z > edges.high, z, 0)

    def census() -> Census:
        h, m = heads.astype(z.dtype), width.astype(z.dtype)
        runs = Runs(head, h, r - h, edges.low + divide(surplus, m), divide(r - h, m), peak)
        clearance = reach - nearness - epsilon(z) * reach  # less what the subtraction rounded
        return Census(edges, heads.astype(jnp.int32), width.astype(jnp.int32), runs, clearance)

    return census


def solve_reduced(census: Callable[[], Census], gauge: PathGauge, equation: Equation) -> Solved:
    def sides(runs: Runs, parameter: Array) -> Sides:
        point = gauge.point(runs, parameter)
        return equation(point.norm, point.dual_norm)

    def ends() -> tuple[Any, ...]:
        edges, _, _, runs, _ = census()
        zero, limit = jnp.zeros_like(runs.slots), gauge.limit(runs)
        start, end = excess(sides(runs, zero)), gauge.point(runs, limit)
        at_start, at_end = start >= 0, excess(equation(end.norm, zero)) <= 0
        top = jnp.where(at_end, 0, excess(equation(end.norm, end.dual_norm)))
        guess = gauge.parameter(edges.low, edges.high - edges.low)
        first = bracket(Sample(zero, start), Sample(limit, top), guess)
        return first, at_start, at_end & ~at_start, runs.slots, runs.mean, runs.share

    first, at_start, at_end, slots, mean, share = ends()
    found = census()
    runs = found.runs._replace(slots=slots, mean=mean, share=share)
    parameter = refine(partial(sides, runs), first)
    point = gauge.point(runs, parameter)
    return Solved(found._replace(runs=runs), parameter, point, at_start, at_end)
