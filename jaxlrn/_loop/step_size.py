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
    regular: Array  # it was accepted, and followed from the last one under the same step


class StepRule(Protocol):
    def start(self, zero: Array) -> Any: ...

    def review(self, record: Any, now: Iteration) -> tuple[Any, Array]:
        """The rule's next state, and a factor on the step."""
        ...


class FixedStep:
    def start(self, zero: Array) -> None:
        return None

    def review(self, record: None, now: Iteration) -> tuple[None, Array]:
        return None, jnp.ones_like(now.step)


class _Balance(NamedTuple):
    window: Array
    seen: Array  # iterations of this window
    primal: Array  # the sum of X's shares in their squared moves
    dual: Array
    changes: Array
    factor: Array  # the last


class Balanced(NamedTuple):
    """Make X and step * dual move about equally far: residual balancing (He, Yang and Wang)."""

    knows_units: bool = True  # if not, the first reviews come at once

    def start(self, zero: Array) -> _Balance:
        return _Balance(
            zero + (_WINDOW if self.knows_units else 1), zero, zero, zero, zero, zero + 1
        )

    def review(self, record: _Balance, now: Iteration) -> tuple[_Balance, Array]:
        lengths, (primal, dual) = now.lengths, _shares(now)
        primal, dual = record.primal + primal, record.dual + dual
        seen = record.seen + now.regular.astype(primal.dtype)
        # Where rounding is all that moves, the lengths of X and Z - X must decide.
        noise = ITERATE_ROUNDING * epsilon(primal) * (lengths.size + lengths.shrinkage)
        ratio = jnp.where(
            lengths.residual <= noise,
            divide(lengths.size, lengths.shrinkage, jnp.inf),
            jnp.sqrt(divide(primal, dual, jnp.inf)),
        )
        wanted, due = _within_limits(ratio, now), now.regular & (seen >= record.window)
        changed = due & (jnp.maximum(wanted, 1 / wanted) > _FAIR)
        factor = jnp.where(changed, wanted, 1)
        # Reviews grow rarer, so the step settles and the iteration's convergence holds.
        onward = changed & ((factor - 1) * (record.factor - 1) >= 0) & (record.window < _WINDOW)
        wider = jnp.minimum(2 * record.window, _WINDOW * (1 + record.changes / 4))
        return _Balance(
            jnp.where(due & ~onward, wider, record.window),
            seen=jnp.where(due, 0, seen),
            primal=jnp.where(due, 0, primal),
            dual=jnp.where(due, 0, dual),
            changes=record.changes + (changed & ~onward).astype(factor.dtype),
            factor=jnp.where(due, factor, record.factor),
        ), factor


def _shares(now: Iteration) -> tuple[Array, Array]:
    """Of X and of Z - X in the squared move. Both are 0 unless the iteration was regular."""
    primal, dual = now.lengths.primal_move, now.lengths.dual_move
    whole = jnp.where(now.regular, jnp.hypot(primal, dual), 0)
    return divide(primal, whole) ** 2, divide(dual, whole) ** 2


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


class _Descent(NamedTuple):
    seen: Array
    residual: Array  # the least so far
    earlier_residual: Array  # the same, a window ago
    primal: Array  # the sum of X's shares in the squared moves of this window
    crawling: Array  # windows in which X went on slowly, since the step last changed


class Shortened(NamedTuple):
    """With a non-convex prox, a short enough step suffices for convergence (Li and Pong).

    So halve the step when the residual does not halve in a window, and cut it further if only the
    dual moves. Light entries then settle first, and the multipliers of heavy ones last. In the end
    that leaves alternating projections, which look for a feasible point and nothing else.
    """

    def start(self, zero: Array) -> _Descent:
        return _Descent(zero, zero + jnp.inf, zero + jnp.inf, zero, zero)

    def review(self, record: _Descent, now: Iteration) -> tuple[_Descent, Array]:
        seen = record.seen + now.regular.astype(record.seen.dtype)
        primal = record.primal + _shares(now)[0]
        best, due = jnp.fmin(record.residual, now.lengths.residual), seen >= _WINDOW
        slow = due & (2 * best > record.earlier_residual) & (now.step > epsilon(best) ** 2)
        crawls = (primal > _CRAWLING * _WINDOW) & (record.crawling < _PATIENCE)
        factor = jnp.where(primal < _WINDOW / _FAIR**2, 1 / _FAIR, jnp.full_like(best, 0.5))
        return _Descent(
            jnp.where(due, 0, seen),
            best,
            jnp.where(due, best, record.earlier_residual),
            jnp.where(due, 0, primal),
            jnp.where(slow, jnp.where(crawls, record.crawling + 1, 0), record.crawling),
        ), jnp.where(slow & ~crawls, factor, 1)


class Staged(NamedTuple):
    """`Balanced` for a convex stage, and else `Shortened`. The step never grows."""

    convex: Array

    def start(self, zero: Array) -> tuple[_Balance, _Descent]:
        return Balanced().start(zero), Shortened().start(zero)

    def review(self, record: tuple[_Balance, _Descent], now: Iteration) -> tuple[Any, Array]:
        moves, balanced = Balanced().review(record[0], now)
        progress, shortened = Shortened().review(record[1], now)
        return (moves, progress), jnp.where(self.convex, jnp.minimum(balanced, 1), shortened)
