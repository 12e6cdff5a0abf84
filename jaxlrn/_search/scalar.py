"""The package's one bisection and one scalar root finder."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._devices import vary_like
from jaxlrn._numerics import divide, epsilon
from jaxlrn._search.types import Sides

_MOST_ITERATIONS = 200
_POLISH = 64  # a last step of up to this many roundings is taken on trust


class _Interval(NamedTuple):
    low: Array
    high: Array
    probe: Array


def bisect(
    holds: Callable[[Array], Array], low: Array, high: Array | int, guess: Array | None = None
) -> Array:
    """The first integer in [low, high) for which a rising predicate holds, else `high`.

    The right `guess` is confirmed in two probes, and a wrong one wastes at most two.
    Under `shard_map`, `low` must vary over every axis that `holds` does.
    """

    def middle(low: Array, high: Array) -> Array:
        return low + ((high - low) >> 1)

    def halve(state: _Interval) -> _Interval:
        found = holds(state.probe)
        low = jnp.where(found, state.low, state.probe + 1)
        high = jnp.where(found, state.probe, state.high)
        probe = middle(low, high)
        if guess is not None:
            probe = jnp.where(high == guess, high - 1, probe)
        return _Interval(low, high, probe)

    if guess is not None:
        low = low + 0 * guess
    high = high + 0 * low
    first = middle(low, high) if guess is None else jnp.clip(guess, low, high - 1)
    return lax.while_loop(lambda s: s.low < s.high, halve, _Interval(low, high, first)).low


class Sample(NamedTuple):
    """A function's value at a place."""

    place: Array
    value: Array


class Bracket(NamedTuple):
    low: Array
    high: Array
    trial: Array
    last: Sample
    before: Sample
    done: Array
    iterations: Array


def excess(sides: Sides) -> Array:
    return sides[0] - sides[1]


def find_root(sides: Callable[[Array], Sides], low: Sample, high: Sample, guess: Array) -> Array:
    """Where two sides meet, if their difference rises from `low` to `high` (places >= 0).

    An end whose value already has the other end's sign is the answer. Steps interpolate
    the last three samples by a ratio of two lines. That is exact for the spectral
    gauge, nearly so for the Frobenius gauge, and needs no derivative. A step that
    leaves the bracket, or follows two that did not halve the error, bisects instead.
    """
    return refine(sides, bracket(*lax.stop_gradient((low, high, guess))))


def bracket(low: Sample, high: Sample, guess: Array) -> Bracket:
    """The start of `find_root`, for a caller that has more scalar work to compile with it."""
    done = ~((low.value < 0) & (high.value > 0))
    inside = (low.place < guess) & (guess < high.place)
    trial = jnp.where(inside, guess, _midpoint(low.place, high.place))
    trial = jnp.where(done, jnp.where(low.value < 0, high.place, low.place), trial)
    start = Bracket(low.place, high.place, trial, low, high, done, jnp.int32(0))
    return vary_like(start, trial)


def _midpoint(a: Array, b: Array) -> Array:
    geometric = jnp.sqrt(jnp.maximum(a, epsilon(b) * b)) * jnp.sqrt(b)
    return jnp.where(b > 4 * a, geometric, a + (b - a) / 2)


def refine(sides: Callable[[Array], Sides], start: Bracket) -> Array:
    """The loop of `find_root`."""
    eps = epsilon(start.trial)

    def advance(state: Bracket) -> Bracket:
        place = state.trial
        left, right = lax.stop_gradient(sides(place))
        new = Sample(place, left - right)
        a = jnp.where(new.value < 0, place, state.low)
        b = jnp.where(new.value < 0, state.high, place)
        change = _rational_step(new, state.last, state.before)
        estimate = place + change
        # Stepping past the root by an ulp or two is what closes the bracket.
        nudge = jnp.where(new.value < 0, 2 * eps * place, -2 * eps * place)
        trial = jnp.where(abs(change) < abs(nudge), place + nudge, estimate)
        progress = (state.iterations < 2) | (2 * abs(new.value) <= abs(state.before.value))
        trial = jnp.where((a < trial) & (trial < b) & progress, trial, _midpoint(a, b))
        apart = abs(new.value) > 2 * eps * abs(left + right)
        done = ~(apart & (b - a > 4 * eps * b))
        polish = (a <= estimate) & (estimate <= b) & (abs(change) <= _POLISH * eps * place)
        trial = jnp.where(done, jnp.where(polish, estimate, place), trial)
        return Bracket(a, b, trial, new, state.last, done, state.iterations + 1)

    return lax.while_loop(
        lambda s: ~s.done & (s.iterations < _MOST_ITERATIONS), advance, start
    ).trial


def _rational_step(new: Sample, last: Sample, before: Sample) -> Array:
    near = divide(last.value - new.value, last.place - new.place)
    far = divide(before.value - new.value, before.place - new.place)
    slope = near + (near - far) * divide(last.value, before.value - last.value)
    return divide(-new.value, jnp.where(slope > 0, slope, near), jnp.inf)


def implicit(sides: Callable[[Array], Sides], root: Array) -> Array:
    """A root found earlier, with the derivatives of the implicit function theorem."""
    return lax.custom_root(
        lambda place: excess(sides(place)),
        lax.stop_gradient(root),
        solve=lambda _, known: known,
        tangent_solve=lambda linear, y: y * divide(1, linear(jnp.ones_like(root))),
    )
