"""The paper's nested bisection for t and s, on sorted magnitudes.

Along the path the plateau only grows, outward from the r-th magnitude. It keeps the
balance  sum over i <= r of (top - z_i)+  =  sum over i > r of (z_i - threshold)+,
whatever the gauge. An entry joins when that common value, the mass, reaches a level
that one prefix sum gives. So a probe needs no root: it goes to the point at which an
entry joins, and the sign of the closing equation there says if the answer lies beyond.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.roots import bisect, excess
from jaxlrn._backend.sums import totals
from jaxlrn._gauges.base import PathGauge, Runs
from jaxlrn._numerics import divide
from jaxlrn._search.reduced import Edges
from jaxlrn._search.types import Equation, Split, ceiling


def nested_search(
    z: Array,
    r: Array,
    gauge: PathGauge,
    equation: Equation,
    guess: Split | None = None,
    copies: float = 1.0,
) -> Edges:
    """The plateau of the solution, for descending z in which each entry counts `copies` times."""
    n, r = z.size, r / copies
    pivot = jnp.minimum(ceiling(r), n) - 1
    table = _prefix_sums(z, r, pivot, gauge.moment or 1).ravel()

    def at(values: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)

    def joins_above(i: Array) -> Array:
        return jnp.where(i < pivot, at(table, n - 2 - i), 0)

    def joins_below(j: Array) -> Array:
        return at(table, n + j)

    def passed(heads: Array, end: Array, threshold: Array, top: Array) -> Array:
        h = heads.astype(z.dtype)
        share = (r - h) / (end - heads).astype(z.dtype)
        if gauge.moment is None:
            head = jnp.where(jnp.arange(n, dtype=heads.dtype) < heads, z, 0)
        else:
            head = copies * at(table, 2 * n + heads)
        runs = Runs(head, copies * h, copies * (r - h), threshold, share, z[0])
        return _lies_beyond(runs, threshold, top, gauge, equation)

    def leaves_head(i: Array) -> Array:
        mass = joins_above(i)
        end = bisect(lambda j: joins_below(j) >= mass, pivot + 1, n)
        spare, drop = end.astype(z.dtype) - r, mass - joins_below(end - 1)
        threshold = at(z, end - 1) - divide(drop, spare, jnp.where(drop > 0, z[0], 0))
        return passed(i + 1, end, threshold, at(z, i))

    def stays_in_tail(j: Array) -> Array:
        rise = (joins_below(j) - joins_above(heads)) / (r - heads.astype(z.dtype))
        return ~passed(heads, j, at(z, j), at(z, heads) + rise)

    near = (None, None) if guess is None else (pivot + 1 - guess.t, pivot + 1 + guess.s)
    cost = 1 if gauge.moment else n
    heads = bisect(leaves_head, jnp.zeros_like(pivot), pivot, near[0], span=n - 1, cost=cost)
    end = bisect(stays_in_tail, pivot + 1, n, near[1], cost=cost)
    return Edges(at(z, end - 1), at(z, heads))


def parallel_search(z: Array, r: Array, gauge: PathGauge, equation: Equation) -> Edges:
    """As `nested_search`, with every probe at once, for a gauge that has a `moment`.

    It takes n^2 steps, which is nothing beside an SVD, and a matrix's prox compiles in two thirds
    of the time.
    """
    moment = gauge.moment
    assert moment is not None
    place = lax.iota(z.dtype, z.size)
    inside = jnp.clip(r - place, 0, 1)  # how much of each entry is among the first r
    pivot = jnp.ceil(r - place) == 1

    def masses(entry: Array) -> tuple[Array, ...]:
        rise = entry - z
        tie = jnp.where(rise == 0, pivot.astype(z.dtype), 0)
        return totals(jnp.where(rise > 0, inside, inside - 1) * rise, tie)

    mass, tied = jax.vmap(masses)(z)  # the second marks the entries that tie with the r-th

    def passed(entry: Array, joins_at: Array, above: Array) -> Array:
        joined = ((mass < joins_at) | pivot).astype(z.dtype)
        upper, lower = joined * inside, joined * (1 - inside)
        head = (1 - joined) * inside * z**moment
        slots, spare, high, low, head = totals(upper, lower, upper * z, lower * z, head)
        # The probe is one edge, and the balance of masses gives the other.
        threshold = jnp.where(above, divide(low - joins_at, spare), entry)
        top = jnp.where(above, entry, (high + joins_at) / slots)
        runs = Runs(head, r - slots, slots, threshold, slots / (slots + spare), z[0])
        return _lies_beyond(runs, threshold, top, gauge, equation)

    plateau = jax.vmap(passed)(z, mass, place < r) | (tied > 0)
    ends = jnp.where(plateau, z, jnp.inf), jnp.where(plateau, z, 0)
    return Edges(*lax.reduce(ends, (jnp.full_like(r, jnp.inf), jnp.zeros_like(r)), _wider, (0,)))


def _wider(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return lax.min(a[0], b[0]), lax.max(a[1], b[1])


def _lies_beyond(
    runs: Runs, threshold: Array, top: Array, gauge: PathGauge, equation: Equation
) -> Array:
    """Does the solution lie beyond the point with these edges? They give the runs their mean."""
    threshold = jnp.maximum(threshold, 0)
    level = jnp.maximum(top - threshold, 0)
    # A threshold of 0 must come back exactly: the dual norm multiplies it by t.
    runs = runs._replace(mean=jnp.where(threshold > 0, threshold + runs.share * level, 0))
    parameter = gauge.parameter(threshold, level)
    on_path = parameter < jnp.inf
    point = gauge.point(runs, jnp.where(on_path, parameter, 1))
    return on_path & (excess(equation(point.norm, point.dual_norm)) < 0)


def _prefix_sums(z: Array, r: Array, pivot: Array, moment: int) -> Array:
    """Rows: the masses at which entries above and below the pivot join; each head's moment.

    Every term is non-negative and the masses run outward from the pivot, so nothing
    cancels, even in float32.
    """
    index = jnp.arange(z.size, dtype=pivot.dtype)
    place = index.astype(z.dtype)
    earlier = jnp.append(z[:1], z[:-1])
    mass = (place - r) * (earlier - z)
    above = jnp.where(index <= pivot, -mass, 0)[::-1]
    below = jnp.where(index > pivot, mass, 0)
    head = jnp.where(index > 0, earlier**moment, 0)
    return lax.cumsum(jnp.stack([above, below, head]), axis=1)
