"""The package's one bisection and one root finder.

A CPU makes one probe at a time, and stops when it can. An accelerator would make the host wait at
each such test. So it makes many probes at once, in a fixed number of rounds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.control import by_platform
from jaxlrn._devices import vary_like
from jaxlrn._numerics import bits, divide, epsilon, from_bits

Sides = tuple[Array, Array]

# An accelerator's round cuts an interval into as many parts as it can with probes that read this
# many entries in all, within these limits.
_ENTRIES, _PARTS = 2**11, (4, 128)
_MOST_ITERATIONS = 200
_POLISH = 64  # a last step of up to this many roundings is taken on trust


def bisect(
    holds: Callable[[Array], Array],
    low: Array,
    high: Array | int,
    guess: Array | None = None,
    *,
    span: int | None = None,
    cost: int = 1,
) -> Array:
    """The first integer in [low, high) for which a rising predicate holds, else `high`.

    If `high` is traced, `span` bounds high - low. A probe reads `cost` entries. The right `guess`
    is confirmed in two probes, and a wrong one wastes at most two.
    """
    span, holds = int(high) if span is None else span, jax.jit(holds)  # traced once for both
    ends = low, jnp.asarray(high, low.dtype)
    low, high = vary_like(ends, (ends, guess, jax.eval_shape(holds, low)))
    return by_platform(
        cpu=lambda: _by_halves(holds, low, high, guess),
        accelerator=lambda: _by_parts(holds, low, high, span, cost),
    )


def _by_halves(
    holds: Callable[[Array], Array], low: Array, high: Array, guess: Array | None
) -> Array:
    def middle(low: Array, high: Array) -> Array:
        return low + ((high - low) >> 1)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, probe = state
        found = holds(probe)
        low, high = lax.select(found, low, probe + 1), lax.select(found, probe, high)
        probe = middle(low, high)
        return low, high, probe if guess is None else lax.select(high == guess, high - 1, probe)

    first = middle(low, high) if guess is None else jnp.clip(guess, low, high - 1)
    return lax.while_loop(lambda state: state[0] < state[1], halve, (low, high, first))[0]


def _by_parts(
    holds: Callable[[Array], Array], low: Array, high: Array, span: int, cost: int
) -> Array:
    """Each round leaves at most (high - low) // parts of the interval."""
    most = int(np.clip(_ENTRIES // cost, *_PARTS))
    rounds = next(count for count in range(1, 64) if most**count > span)
    parts = next(count for count in range(2, most + 1) if count**rounds > span)

    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        stride = lax.div(high - low, np.array(parts, low.dtype)) + 1
        probes = lax.min(low - 1 + stride * np.arange(1, parts, dtype=low.dtype), high - 1)
        try:
            found = jax.vmap(holds)(probes)
        except NotImplementedError:  # a caller's function may hold a callback that takes no batch
            found = lax.map(holds, probes)
        high = lax.max(low, jnp.min(jnp.where(found, probes, high)))
        return jnp.max(jnp.where(probes < high, probes + 1, low)), high

    ends = low, high
    return (narrow(0, ends) if rounds == 1 else lax.fori_loop(0, rounds, narrow, ends))[0]


class Probe(NamedTuple):
    """A function's value at a place."""

    place: Array
    value: Array


class _Bracket(NamedTuple):
    low: Array
    high: Array
    trial: Array
    last: Probe
    before: Probe
    done: Array
    iterations: Array


def excess(sides: Sides) -> Array:
    return sides[0] - sides[1]


def find_root(
    sides: Callable[[Array], Sides], low: Probe, high: Probe, guess: Array, *, cost: int | None
) -> Array:
    """Where two sides meet, if their difference rises from `low` to `high` (places >= 0).

    An end whose value already has the other end's sign is the answer. The sides read `cost`
    entries, or None if that is not known. If they are cheap, an accelerator bisects the floats.
    """
    low, high, guess = lax.stop_gradient((low, high, guess))
    done = ~((low.value < 0) & (high.value > 0))
    inside = (low.place < guess) & (guess < high.place)
    trial = jnp.where(inside, guess, _midpoint(low.place, high.place))
    trial = jnp.where(done, jnp.where(low.value < 0, high.place, low.place), trial)
    start = vary_like(_Bracket(low.place, high.place, trial, low, high, done, jnp.int32(0)), trial)
    if cost is None or cost * _PARTS[0] > _ENTRIES:
        return _by_interpolation(sides, start)
    sides = jax.jit(sides)  # traced once for both

    def by_bisection() -> Array:
        ends = bits(start.low), bits(start.high)
        span = jnp.iinfo(ends[0].dtype).max
        first = _by_parts(lambda key: excess(sides(from_bits(key))) >= 0, *ends, span, cost)
        return jnp.where(done, trial, from_bits(first))

    return by_platform(cpu=partial(_by_interpolation, sides, start), accelerator=by_bisection)


def _by_interpolation(sides: Callable[[Array], Sides], start: _Bracket) -> Array:
    """Steps interpolate the last three probes by a ratio of two lines.

    That is exact for the spectral gauge, nearly so for the Frobenius gauge, and needs no
    derivative. A step that leaves the bracket, or follows two that did not halve the error,
    bisects instead.
    """
    eps = epsilon(start.trial)

    def advance(state: _Bracket) -> _Bracket:
        place = state.trial
        left, right = lax.stop_gradient(sides(place))
        new = Probe(place, left - right)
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
        return _Bracket(a, b, trial, new, state.last, done, state.iterations + 1)

    return lax.while_loop(
        lambda s: ~s.done & (s.iterations < _MOST_ITERATIONS), advance, start
    ).trial


def _midpoint(a: Array, b: Array) -> Array:
    geometric = jnp.sqrt(jnp.maximum(a, epsilon(b) * b)) * jnp.sqrt(b)
    return jnp.where(b > 4 * a, geometric, a + (b - a) / 2)


def _rational_step(new: Probe, last: Probe, before: Probe) -> Array:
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
