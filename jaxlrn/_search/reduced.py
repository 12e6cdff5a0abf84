"""Solve a closing equation with the head, plateau and tail held fixed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.roots import Probe, Sides, excess, find_root
from jaxlrn._backend.sums import streamed_totals
from jaxlrn._gauges.base import PathGauge, PathPoint, Runs
from jaxlrn._numerics import divide, epsilon
from jaxlrn._search.types import Equation


class Edges(NamedTuple):
    """The plateau is the magnitudes from `low` to `high`, both included."""

    low: Array
    high: Array

    def masks(self, z: Array) -> tuple[Array, Array]:
        """Which entries are in the head, and which on the plateau."""
        head = z > self.high
        return head, (z >= self.low) & ~head


class Partition(NamedTuple):
    """What a pair of edges selects."""

    edges: Edges
    heads: Array  # the head's length
    width: Array  # the plateau's length
    runs: Runs
    clearance: Array  # from the edges to the nearest magnitude


class Solved(NamedTuple):
    partition: Partition
    parameter: Array
    point: PathPoint
    at_start: Array
    at_end: Array


def partition_at(z: Array, peak: Array, r: Array, edges: Edges, gauge: PathGauge) -> Partition:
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
    h, m = heads.astype(z.dtype), width.astype(z.dtype)
    runs = Runs(head, h, r - h, edges.low + divide(surplus, m), divide(r - h, m), peak)
    clearance = reach - nearness - epsilon(z) * reach  # less what the subtraction rounded
    return Partition(edges, heads, width, runs, clearance)


def solve_reduced(partition: Partition, gauge: PathGauge, equation: Equation) -> Solved:
    runs, (low, high) = partition.runs, partition.edges

    def sides(parameter: Array) -> Sides:
        point = gauge.point(runs, parameter)
        return equation(point.norm, point.dual_norm)

    zero, limit = jnp.zeros_like(runs.slots), gauge.limit(runs)
    start, end = excess(sides(zero)), gauge.point(runs, limit)
    at_start, at_end = start >= 0, excess(equation(end.norm, zero)) <= 0
    top = jnp.where(at_end, 0, excess(equation(end.norm, end.dual_norm)))
    guess = gauge.parameter(low, high - low)
    parameter = find_root(sides, Probe(zero, start), Probe(limit, top), guess, cost=runs.head.size)
    return Solved(partition, parameter, gauge.point(runs, parameter), at_start, at_end & ~at_start)
