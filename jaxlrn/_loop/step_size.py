"""Rules that change the step while the iteration runs.

Each iteration moves Z = X + step * dual. With a step that is too short, X does all the moving,
and slowly. With one that is too long X stands still while the dual creeps: in the wrong units,
or when data of low rank have a small remainder, such as rounding.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxlrn._loop.stopping import ITERATE_ROUNDING, Lengths, least_shrinkage
from jaxlrn._numerics import divide, epsilon

_WINDOW = 20  # iterations between two reviews, once the units are found
_FAIR = 4  # an imbalance up to this is left alone
_LARGEST_CHANGE = 100  # at one review
_MOST_SHRINKAGE = 1000  # over the size of X; beyond it, Z rounds X away
# If X has this share of the moves, it is crawling to the answer, and a shorter step would slow it.
_CRAWLING, _PATIENCE = 0.7, 8  # so it gets this many windows


class Iteration(NamedTuple):
    """What a rule sees."""

    lengths: Lengths
    tolerance: Array
    step: Array
    counts: Array  # it was accepted, and followed from the last one under the same step


class Rule(Protocol):
    def start(self, zero: Array) -> Any: ...

    def review(self, record: Any, now: Iteration) -> tuple[Any, Array]:
        """The rule's next state, and a factor on the step."""
        ...


class _Moves(NamedTuple):
    window: Array
    seen: Array  # iterations of this window
    primal: Array  # the sum of X's shares in their squared moves
    dual: Array
    changes: Array
    factor: Array  # the last


class Balanced(NamedTuple):
    """Make X and step * dual move about equally far: residual balancing (He, Yang and Wang)."""

    knows_units: bool  # if not, the first reviews come at once

    def start(self, zero: Array) -> _Moves:
        return _Moves(zero + (_WINDOW if self.knows_units else 1), zero, zero, zero, zero, zero + 1)

    def review(self, record: _Moves, now: Iteration) -> tuple[_Moves, Array]:
        lengths, counts = now.lengths, now.counts

        moves = lengths.primal_move, lengths.dual_move
        weight = jnp.where(counts, divide(1, moves[0] + moves[1]), 0)
        primal, dual = ((weight * move) ** 2 for move in moves)
        total = divide(1, primal + dual)
        primal, dual = record.primal + total * primal, record.dual + total * dual
        # Where rounding is all that moves, the lengths of X and Z - X must decide.
        noise = ITERATE_ROUNDING * epsilon(weight) * (lengths.size + lengths.shrinkage)
        ratio = jnp.where(
            lengths.residual <= noise,
            divide(lengths.size, lengths.shrinkage, jnp.inf),
            jnp.sqrt(divide(primal, dual, jnp.inf)),
        )
        seen, primal, dual, ratio = record.seen + counts.astype(ratio.dtype), primal, dual, ratio
        wanted = _within_limits(ratio, now)

        due = counts & (seen >= record.window)
        changed = due & (jnp.maximum(wanted, 1 / wanted) > _FAIR)
        factor, keep = jnp.where(changed, wanted, 1), (~due).astype(wanted.dtype)
        # Reviews grow rarer, so the step settles and the iteration's convergence holds.
        onward = changed & ((factor - 1) * (record.factor - 1) >= 0) & (record.window < _WINDOW)
        wider = jnp.minimum(2 * record.window, _WINDOW * (1 + record.changes / 4))
        return _Moves(
            jnp.where(due & ~onward, wider, record.window),
            seen=keep * seen,
            primal=keep * primal,
            dual=keep * dual,
            changes=record.changes + (changed & ~onward).astype(factor.dtype),
            factor=jnp.where(due, factor, record.factor),
        ), factor


def _within_limits(factor: Array, now: Iteration) -> Array:
    """The step must stay a normal number, and neither X nor Z - X may round the other away."""
    lengths, farthest = now.lengths, float(jnp.finfo(factor.dtype).max) ** 0.8
    lowest = divide(least_shrinkage(lengths, now.tolerance), lengths.shrinkage, 1)
    highest = divide(
        _MOST_SHRINKAGE * (lengths.size + lengths.residual), lengths.shrinkage, jnp.inf
    )
    factor = jnp.clip(factor, jnp.minimum(lowest, 1), jnp.maximum(highest, 1))
    factor = jnp.clip(factor, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return jnp.clip(factor, 1 / farthest / now.step, farthest / now.step)


class _Progress(NamedTuple):
    seen: Array
    residual: Array  # the least so far
    earlier_residual: Array  # the same, a window ago
    primal: Array  # the sum of X's shares in the squared moves of this window
    crawling: Array  # windows in which X went on slowly, since the step last changed


class Shortened(NamedTuple):
    """A non-convex prox has a fixed point only under a short enough step (Li and Pong).

    So halve the step when the residual does not halve in a window, and cut it further if only the
    dual moves. Light entries then settle first, and the multipliers of heavy ones last. In the end
    that leaves alternating projections, which look for a feasible point and nothing else.
    """

    def start(self, zero: Array) -> _Progress:
        return _Progress(zero, zero + jnp.inf, zero + jnp.inf, zero, zero)

    def review(self, record: _Progress, now: Iteration) -> tuple[_Progress, Array]:
        lengths, counts = now.lengths, now.counts
        seen = record.seen + counts.astype(record.seen.dtype)
        share = divide(lengths.primal_move**2, lengths.primal_move**2 + lengths.dual_move**2)
        primal = record.primal + jnp.where(counts, share, 0)
        best, due = jnp.fmin(record.residual, lengths.residual), seen >= _WINDOW
        slow = due & (2 * best > record.earlier_residual) & (now.step > epsilon(best) ** 2)
        crawls = (primal > _CRAWLING * _WINDOW) & (record.crawling < _PATIENCE)
        factor = 1 / jnp.where(primal < _WINDOW / _FAIR**2, _FAIR, 2 + 0 * best)
        return _Progress(
            jnp.where(due, 0, seen),
            best,
            jnp.where(due, best, record.earlier_residual),
            jnp.where(due, 0, primal),
            jnp.where(slow, jnp.where(crawls, record.crawling + 1, 0), record.crawling),
        ), jnp.where(slow & ~crawls, factor, 1)


class Staged(NamedTuple):
    """`Balanced` for a convex stage, and else `Shortened`. The step never grows."""

    convex: Array

    def start(self, zero: Array) -> tuple[_Moves, _Progress]:
        return Balanced(knows_units=True).start(zero), Shortened().start(zero)

    def review(self, record: tuple[_Moves, _Progress], now: Iteration) -> tuple[Any, Array]:
        moves, balanced = Balanced(knows_units=True).review(record[0], now)
        progress, shortened = Shortened().review(record[1], now)
        return (moves, progress), jnp.where(self.convex, jnp.minimum(balanced, 1), shortened)
