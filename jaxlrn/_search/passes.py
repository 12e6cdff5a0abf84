"""The sort-free search, for long vectors.

A sample suggests the plateau's two edges. Each pass then sums over the runs that they
select and solves the reduced problem, which is a Newton step for the edges. An answer
is accepted only if it selects the runs it came from, and that proves it optimal.

A sample can mislead and Newton steps can cycle. So each pass also narrows a bracket on
one of the edges, and after a few passes every other one bisects the brackets.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.roots import excess
from jaxlrn._backend.sort import descending
from jaxlrn._gauges.base import PathGauge, PathPoint, Runs
from jaxlrn._numerics import bits, divide, epsilon, from_bits, select
from jaxlrn._search.nested import nested_search
from jaxlrn._search.reduced import Edges, Partition, Solved, partition_at, solve_reduced
from jaxlrn._search.types import Equation

LONG = 512  # from this length on, passes beat the sort
_FREE_PASSES = 12  # Newton steps that converge at all have done so by then
_SAMPLE_SIZES = 64, 2048  # fewer mislead, and more take longer to sort than the pass they save


class _Brackets(NamedTuple):
    """Bounds on the bit patterns of the two edges; each field is [low edge, high edge]."""

    floor: Array
    ceiling: Array

    @property
    def closed(self) -> Array:
        return self.ceiling - self.floor <= 1

    def middle(self) -> Edges:
        """Midpoints. Where a bracket is closed, the end that widens the plateau."""
        middle = self.floor + ((self.ceiling - self.floor) >> 1)
        return Edges(*from_bits(jnp.where(self.closed, self._widest(), middle)))

    def _widest(self) -> Array:
        return jnp.where(np.array([True, False]), self.floor, self.ceiling)


class _Pass(NamedTuple):
    solved: Solved
    proposal: Edges
    consistent: Array  # the runs in `solved` could be those of a solution
    brackets: _Brackets
    done: Array
    passes: Array


def sort_free_search(
    z: Array, peak: Array, r: Array, gauge: PathGauge, equation: Equation
) -> Solved:
    ceiling = 2 * peak
    # A bisecting pass halves a bracket, so this many close both.
    most = _FREE_PASSES + 4 * jnp.finfo(z.dtype).bits

    def one_pass(state: _Pass) -> _Pass:
        bisecting = (state.passes >= _FREE_PASSES) & (state.passes & 1 == 0)
        edges = select(bisecting, state.brackets.middle(), state.proposal)
        partition = partition_at(z, peak, r, edges, gauge)
        found, width = partition.runs, partition.width
        consistent = ((width == 0) & (found.slots == 0)) | ((found.share > 0) & (found.share <= 1))
        runs = select(consistent, found, _repaired(found, width, edges, gauge))
        solved = solve_reduced(partition._replace(runs=runs), gauge, equation)
        threshold = solved.point.threshold
        proposal = Edges(threshold, jnp.minimum(threshold + solved.point.level, ceiling))

        last = state.solved.partition
        repeated = (partition.heads == last.heads) & (width == last.width)
        repeated &= state.consistent & ~bisecting
        # A step within the clearance crosses no entry, so it needs no pass to confirm it.
        # And an entry that sits on an edge may change sides for ever, by rounding alone.
        moved = jnp.maximum(abs(proposal.low - edges.low), abs(proposal.high - edges.high))
        still = moved <= jnp.maximum(partition.clearance, 2 * epsilon(z) * edges.high)
        # With both edges at one place, anywhere, the runs bound z's dual norm from above.
        zero = solved.at_start & (edges.low == edges.high)
        pinned = bisecting & state.brackets.closed[0] & state.brackets.closed[1]
        done = zero | pinned | (consistent & (repeated | still)) | (state.passes >= most)
        brackets = _narrowed(state.brackets, found, edges, proposal, gauge, equation)
        return _Pass(solved, proposal, consistent, brackets, done, state.passes + 1)

    places = _sample_places(z.size)
    edges = nested_search(descending(z[places]), r, gauge, equation, copies=z.size / places.size)
    real, whole = jnp.zeros_like(edges.low), jnp.zeros_like(edges.low, jnp.int32)
    no = whole > 0
    partition = Partition(edges, whole, whole, Runs(*[real] * 6), real)
    blank = Solved(partition, real, PathPoint(*[real] * 4), no, no)
    brackets = _Brackets(jnp.broadcast_to(bits(real), 2), jnp.broadcast_to(bits(ceiling + real), 2))
    start = _Pass(blank, edges, no, brackets, no, whole)
    return lax.while_loop(lambda state: ~state.done, one_pass, start).solved


def _narrowed(
    brackets: _Brackets,
    runs: Runs,
    edges: Edges,
    proposal: Edges,
    gauge: PathGauge,
    equation: Equation,
) -> _Brackets:
    """What one pass proves about the solution's edges.

    The plateau's surplus of mass falls as either edge rises. The closing equation's
    excess rises with the high edge and falls with the low one. So whatever their two
    signs, they agree on the direction of one edge.
    """
    level = edges.high - edges.low
    surplus = runs.mean - edges.low > runs.share * level
    low = jnp.maximum(edges.low, epsilon(level) ** 2 * level)  # the path may end before 0
    pinned = runs._replace(mean=low, share=jnp.zeros_like(level))
    point = gauge.point(pinned, gauge.parameter(low, level))
    short = excess(equation(point.norm, point.dual_norm)) < 0
    # The r-th magnitude lies between the solution's edges.
    too_low, too_high = runs.slots <= 0, (runs.share > 1) | (runs.share == 0)
    on_high = too_low | (~too_high & (surplus == short))
    upward = too_low | (~too_high & surplus)
    # Once one edge is known, the Newton step points the right way for the other.
    swap = jnp.where(on_high, brackets.closed[1], brackets.closed[0]) & ~too_low & ~too_high
    on_high = on_high ^ swap
    newton = jnp.where(on_high, proposal.high > edges.high, proposal.low > edges.low)
    upward = jnp.where(swap, newton, upward)

    place = bits(jnp.where(on_high, edges.high, edges.low))
    chosen = np.array([False, True]) == on_high
    return _Brackets(
        jnp.where(chosen & upward, jnp.maximum(brackets.floor, place), brackets.floor),
        jnp.where(chosen & ~upward, jnp.minimum(brackets.ceiling, place), brackets.ceiling),
    )


def _repaired(runs: Runs, width: Array, edges: Edges, gauge: PathGauge) -> Runs:
    """Runs for the next step when the plateau has too few or too many slots to fill.

    The threshold takes one Newton step on its own and is pinned there.
    """
    stepped = jnp.maximum(runs.mean - runs.share * (edges.high - edges.low), edges.low / 2)
    blind = jnp.where(runs.slots > 0, edges.low * divide(edges.low, edges.high), edges.high)
    threshold = jnp.where(edges.low >= edges.high, edges.low, jnp.where(width > 0, stepped, blind))
    overflow = jnp.minimum(runs.slots, 0)
    return runs._replace(
        head=runs.head + overflow * edges.high ** (gauge.moment or 1),
        heads=runs.heads + overflow,
        slots=runs.slots - overflow,
        mean=threshold,
        share=jnp.zeros_like(threshold),
    )


def _sample_places(n: int) -> np.ndarray:
    """One place in each of equal strata, at golden-ratio offsets that match no period."""
    size = int(np.clip(2 ** np.round(np.log2(n) / 2 + 1), *_SAMPLE_SIZES))
    strata = np.arange(size)
    return ((strata + (strata * (np.sqrt(5) - 1) / 2) % 1) * (n / size)).astype(np.int32)
