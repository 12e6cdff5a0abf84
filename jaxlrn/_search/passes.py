"""The sort-free search, for long vectors.

A sample suggests the plateau. Each pass then sums over the runs that it selects and
solves their reduced problem, which is a Newton step for the plateau. The answer is
accepted only if it selects the runs it came from, and that proves it optimal. If the
passes stall or cycle, the sorted search takes over.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._gauges.base import PathGauge, Point, Runs
from jaxlrn._numerics import epsilon, only_if
from jaxlrn._search.nested import descending, nested_search
from jaxlrn._search.reduced import Edges, Solved, gather, solve_reduced
from jaxlrn._search.types import Equation

LONG = 900  # from this length on, passes beat the sort
_MAX_PASSES = 24  # together still cheaper than the sort


class _State(NamedTuple):
    solved: Solved
    proposal: Edges
    consistent: Array  # the runs in `solved` could be those of a solution
    done: Array
    count: Array


def sort_free_search(
    z: Array, peak: Array, r: Array, gauge: PathGauge, equation: Equation
) -> Solved:
    def one_pass(state: _State) -> _State:
        give_up = state.count == _MAX_PASSES
        edges = only_if(
            give_up & ~state.done,
            lambda: nested_search(descending(z), r, gauge, equation),
            state.proposal,
        )
        runs, heads, width = gather(z, peak, r, edges, gauge)
        empty = (width == 0) & (runs.slots == 0)
        consistent = empty | ((runs.share > 0) & (runs.share <= 1))
        runs = jax.tree.map(
            lambda a, b: jnp.where(consistent, a, b), runs, _repaired(runs, width, edges, gauge)
        )
        solved = solve_reduced(runs, heads, width, edges, gauge, equation)
        threshold = solved.point.threshold
        proposal = Edges(threshold, jnp.minimum(threshold + solved.point.level, 2 * peak))

        same = state.consistent & (heads == state.solved.heads) & (width == state.solved.width)
        # An entry that sits on an edge may change sides for ever, by rounding alone.
        moved = jnp.maximum(abs(proposal.low - edges.low), abs(proposal.high - edges.high))
        still = moved <= 2 * epsilon(z) * edges.high
        # With no plateau, any threshold bounds the dual norm of z from above.
        zero = solved.at_start & (edges.low == edges.high)
        done = give_up | zero | (consistent & (same | still))
        return _State(solved, proposal, consistent, done, state.count + 1)

    places = _sample_places(z.size)
    edges = nested_search(descending(z[places]), r, gauge, equation, copies=z.size / places.size)
    real, whole = jnp.zeros_like(edges.low), jnp.zeros_like(edges.low, jnp.int32)
    no = whole > 0
    blank = Solved(edges, whole, whole, Runs(*[real] * 6), real, Point(*[real] * 4), no, no)
    return lax.while_loop(lambda s: ~s.done, one_pass, _State(blank, edges, no, no, whole)).solved


def _repaired(runs: Runs, width: Array, edges: Edges, gauge: PathGauge) -> Runs:
    """Runs for the next step when the plateau has too few or too many slots to fill.

    The threshold takes one Newton step on its own and is pinned there.
    """
    stepped = jnp.maximum(runs.mean - runs.share * (edges.high - edges.low), edges.low / 2)
    blind = jnp.where(runs.slots > 0, edges.low * (edges.low / edges.high), edges.high)
    threshold = jnp.where(edges.low == edges.high, edges.low, jnp.where(width > 0, stepped, blind))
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
    size = int(np.clip(2 ** np.round(np.log2(n) / 2 + 1), 64, 2048))
    strata = np.arange(size)
    return ((strata + (strata * (np.sqrt(5) - 1) / 2) % 1) * (n / size)).astype(np.int32)
