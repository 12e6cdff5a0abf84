"""The squared low-rank inducing Frobenius norm of magnitudes, in a diagonal metric.

It is the least sum of x**2 / w over shares 0 <= w <= 1 that add up to r: the perspective
relaxation. In that form each entry can have its own step, and can be fixed in (w = 1) or out
(w = 0), and nothing is sorted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrn._backend.roots import bisect
from jaxlrn._backend.sums import totals
from jaxlrn._numerics import divide, epsilon, from_bits
from jaxlrn._results.rounding import COMPUTED

_DIGITS = 12  # binary digits of a level; interpolation finds the others


class Limit(NamedTuple):
    """At most r entries are not 0."""

    r: Any  # an int32
    fixed: Array | None = None  # 1 for an entry that counts among the r, -1 for one that is 0


class Selection(NamedTuple):
    """The entries with the largest gains that a limit lets through."""

    chosen: Array
    spare: Array  # the most that ties can gain in the places that are left
    if_in: Array  # how much of the gain is lost if an entry is forced in,
    if_out: Array  # or out


def perspective_prox(sizes: Array, weight: Array, limit: Limit) -> tuple[Array, Array]:
    """The prox of `weight` / 2 times the squared norm, as a factor for each entry.

    The squared norm of the result comes second.
    """
    low, high = (0, 1) if limit.fixed is None else (limit.fixed > 0, limit.fixed >= 0)
    low, high, r = (jnp.asarray(a).astype(sizes.dtype) for a in (low, high, limit.r))

    def shares(level: Array) -> Array:
        return jnp.clip(level * sizes - weight, low, high)

    below, above = map(shares, _bracket(lambda level: jnp.sum(shares(level)) > r, sizes))
    least, most = totals(below, above)
    share = below + (above - below) * jnp.clip(divide(r - least, most - least), 0, 1)
    dual = divide(sizes, share + weight)
    return divide(share, share + weight), jnp.sum(share * dual**2)


def select_largest(gains: Array, limit: Limit) -> Selection:
    fixed = jnp.zeros_like(gains, np.int8) if limit.fixed is None else limit.fixed
    inside, free = fixed > 0, jnp.where(fixed == 0, gains, 0)

    def count(mask: Array) -> Array:
        return jnp.sum(mask.astype(gains.dtype))

    places = limit.r.astype(gains.dtype) - count(inside)
    _, level = _bracket(lambda level: count(free > level) <= places, gains)
    chosen = free > level
    left, weakest = places - count(chosen), jnp.min(jnp.where(chosen, free, jnp.inf))
    return Selection(
        chosen=chosen | inside,
        spare=(left + COMPUTED * epsilon(gains) * places) * level,
        if_in=jnp.maximum(jnp.where(left == 0, weakest, level) - gains, 0),
        if_out=jnp.maximum(gains - level, 0),
    )


def _bracket(holds: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """Two close levels, at least 0, between which a rising predicate starts to hold."""
    info = np.finfo(like.dtype)
    shift, largest = info.nmant - _DIGITS, info.max.view(f"int{info.bits}")
    first = jnp.zeros((), largest.dtype)
    key = bisect(
        lambda key: holds(from_bits(key << shift)), first, int(largest) >> shift, cost=like.size
    )
    return from_bits(jnp.maximum(key - 1, 0) << shift), from_bits(key << shift)
