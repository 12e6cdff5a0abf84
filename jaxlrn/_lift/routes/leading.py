"""The leading singular triples alone, with a proof that nothing else matters.

Lanczos's method is the quickest from a cold start, and is tried where a full decomposition stands
by. Block iteration finds repeated values and can start warm, so it serves `max_rank` and solvers.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.control import anywhere, repeat
from jaxlrn._backend.decompositions import Factors, zeros_like_result
from jaxlrn._backend.sums import totals
from jaxlrn._lift import guard, lanczos, subspace
from jaxlrn._lift.routes import Found, OnValues
from jaxlrn._lift.subspace import Ritz
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled, squares
from jaxlrn._search.types import Shrunk

WIDTH = lanczos.CAPACITY // 2  # the most triples that Lanczos's method looks for
MOST_SWEEPS = 1000  # where there is no decomposition to fall back on
_SMALLEST = 320  # below this size a try costs too much of the decomposition that it may save
_FIRST_STEPS, _FURTHER_STEPS = 12, 4  # of Lanczos, before each review
_CROWDED = 0.75  # if too many values lie above this share of the largest, none stands apart
# A block's width is the rank times the first plus the second, rounded up to the third. Its last
# value sets the pace, so it should lie well under those that are wanted.
_OVERSAMPLING, _SPARE, _GRAIN = 1.2, 10, 8
_FEWEST_SWEEPS = 10  # what a clear gap needs, with its proof
_DEGREES_PER_SWEEP = 4  # of a proof, at the same cost
_SETTLING = 8  # sweeps, after which the values tell whether the subspace will do


class Cut(NamedTuple):
    """The least that an operator must tell an iteration."""

    threshold: Array


class _Review(NamedTuple):
    """How near approximate triples are to all that an operator needs."""

    known: Array  # the triples that are exact, and that a proof should leave out
    bulk: Array  # where the other values seem to end
    unknown: Array  # those over the threshold that are not exact yet
    allowed: Array  # the error of one that is
    floor: Array  # values up to here are rounding
    overflow: Array  # the last value is over the threshold


def _review(sigma: Array, errors: Array, threshold: Array) -> _Review:
    floor = subspace.floor(jnp.maximum(sigma, epsilon(sigma)))  # above 0 even for zeros
    allowed = jnp.maximum(floor, _accuracy(sigma) * jnp.maximum(sigma, 1))
    wanted = (sigma >= threshold) & (sigma > floor)
    known = (errors <= allowed) & (sigma > floor)
    bulk = jnp.maximum(jnp.max(jnp.where(known, sigma[-1], sigma)), floor)
    return _Review(known, bulk, wanted & ~known, allowed, floor, overflow=wanted[-1])


def _level(floor: Array, threshold: Array) -> Array:
    """What the values that are left out must be proven to lie under."""
    return jnp.maximum(threshold + _accuracy(floor), 2 * floor)


def is_worth_trying(z: Array) -> bool:
    return min(z.shape) >= _SMALLEST


def affordable_sweeps(z: Array) -> int:
    """They cost about half of a full decomposition."""
    return max(min(z.shape) // WIDTH, _FEWEST_SWEEPS)


def width_for(rank: float, z: Any) -> int:
    """Room for a rank, and some to spare. Rounded, so that nearby ranks share a compilation."""
    wanted = _OVERSAMPLING * rank + _SPARE
    return min(_GRAIN * math.ceil(wanted / _GRAIN), *z.shape)


class Leading(NamedTuple):
    triples: Factors
    outcome: Any  # the operator's result, which has a `threshold`
    trusted: Array  # the triples are all that it needs
    steps: Array


class _Trial(NamedTuple):
    krylov: lanczos.Krylov
    small: Factors  # of the bidiagonal matrix
    outcome: Any
    trusted: Array
    done: Array


def rough_unit(x: Array) -> Array:
    """The size of a typical entry, or less, from one product. It is 0 if x is not finite, or if
    its products could overflow or lose digits.

    The scans and the copy of a `rescale` would cost about as much as the iteration itself.
    """
    probe = subspace.random_block(x.shape[1], 1, x.dtype, seed=2)[:, 0] / (2 * x.shape[1] ** 0.5)
    size = jnp.sum(abs(matmul(x, jnp.asarray(probe)))) / len(x)
    bound = float(jnp.finfo(size.dtype).max) ** (2 / 3)
    return jnp.where((1 / bound < size) & (size < bound), size, 0)


def by_lanczos(x: Array, unit: Array, operator: Callable[[Array], Any]) -> Leading:
    """For x / unit. The operator gets the values that are found, and then a 0."""
    inverse, (forward, backward) = divide(1, unit), subspace.of_matrix(x)
    z = subspace.Linear(
        lambda v: scaled(forward(v), inverse), lambda u: scaled(backward(u), inverse)
    )

    def advance(last: _Trial) -> _Trial:
        count = jnp.where(last.krylov.steps == 0, jnp.int32(_FIRST_STEPS), _FURTHER_STEPS)
        krylov = lanczos.extend(z, last.krylov, count)
        small, errors = lanczos.ritz(krylov)
        sigma = small.sigma
        # No spectrum that could be held has a higher threshold than a flat one.
        spectra = [padded(values, WIDTH + 1) for values in (sigma, jnp.full(WIDTH, sigma[0]))]
        both = jax.vmap(operator)(jnp.stack(spectra))
        outcome, highest = jax.tree.map(lambda a: a[0], both), both.threshold[1]
        review = _review(sigma, errors, outcome.threshold)

        # A single vector meets a repeated value's other vectors only as rounding brings them in.
        # So after a proof that fails, it is worth going on.
        due = ~last.trusted & ~jnp.any(review.unknown) & (unit != 0)
        degrees = affordable_sweeps(x) * krylov.steps // WIDTH
        level = _level(review.floor, outcome.threshold)
        test = guard.plan(review.bulk, level, x.shape[1], due, degrees)
        v = lanczos.expanded(krylov.right, jnp.where(review.known[None], small.v, 0))
        trusted = last.trusted | guard.passes(z, v, test)

        # The squares of the start's coordinates count the values near each (Gauss quadrature).
        high = sigma > jnp.clip(highest, review.floor, _CROWDED * sigma[0])
        crowded = x.shape[1] * jnp.sum(jnp.where(high, small.v[0] ** 2, 0)) > 2 * WIDTH
        # Where one row of a batch falls back, all do.
        hopeless = anywhere(~trusted & (review.overflow | crowded | (unit == 0)))
        done = trusted | hopeless | (krylov.steps >= lanczos.CAPACITY)
        return _Trial(krylov, small, outcome, trusted, done)

    krylov, no = lanczos.start(x), jnp.array(False)
    small = zeros_like_result(lambda: lanczos.ritz(krylov)[0])
    outcome = zeros_like_result(operator, padded(small.sigma, WIDTH + 1))
    end = repeat(lambda t: ~t.done, advance, _Trial(krylov, small, outcome, no, no), like=(x, unit))
    u, v = map(lanczos.expanded, (end.krylov.left, end.krylov.right), (end.small.u, end.small.v))
    return Leading(Factors(u, end.small.sigma, v), end.outcome, end.trusted, end.krylov.steps)


class Settled(NamedTuple):
    ritz: Ritz
    outcome: Any  # the operator's result, which has a `threshold`
    trusted: Array
    done: Array
    sweeps: Array
    next_proof: Array  # the sweep before which a failed proof is not tried again


def by_sweeps(
    z: Array, operator: Callable[[Ritz], Any], start: Ritz, limit: Array, prove: Array
) -> Settled:
    """`limit` sweeps. Asked to `prove`, it stops once the values over the operator's threshold
    are exact and are all there are, or once the sweeps are forecast not to suffice."""
    products, whole = subspace.of_matrix(z), start.sigma.size == min(z.shape)

    def advance(last: Settled) -> Settled:
        ritz, sweeps = subspace.sweep(products, last.ritz), last.sweeps + 1
        outcome = operator(ritz)
        review = _review(ritz.sigma, ritz.errors, outcome.threshold)
        due = prove & ~last.trusted & (sweeps >= last.next_proof) & ~jnp.any(review.unknown)
        if whole:
            tried, proven, hopeless = due, due, jnp.array(False)
        else:
            level = _level(review.floor, outcome.threshold)
            degrees = jnp.minimum(limit, _DEGREES_PER_SWEEP * (sweeps + _SETTLING // 2))
            test = guard.plan(review.bulk, level, z.shape[1], due, degrees)
            v = jnp.where(review.known[None], ritz.v, 0)
            tried, proven = test.asked, guard.passes(products, v, test)
            slow = _sweeps_needed(ritz, review, level, sweeps) > limit.astype(level.dtype)
            settled = sweeps >= jnp.minimum(_SETTLING, limit // 4)
            hopeless = prove & settled & (review.overflow | slow)
        trusted = last.trusted | proven
        done = trusted | hopeless | (sweeps >= limit)
        next_proof = jnp.where(tried, 2 * sweeps, last.next_proof)
        return Settled(ritz, outcome, trusted, done, sweeps, next_proof)

    blank, zero = zeros_like_result(operator, start), jnp.int32(0)
    first = Settled(start, blank, jnp.array(False), limit == 0, sweeps=zero, next_proof=zero)
    return repeat(lambda state: ~state.done, advance, first, like=z)


def _sweeps_needed(ritz: Ritz, review: _Review, level: Array, taken: Array) -> Array:
    """A forecast: for the triples to become exact, or for their proof, if that takes longer."""
    edge = jnp.maximum(ritz.sigma[-1], review.floor)
    more = jnp.log1p(ritz.errors / review.allowed) / guard.growth(edge, ritz.sigma)
    in_all = taken.astype(edge.dtype) + jnp.max(jnp.where(review.unknown, more, 0))
    return jnp.maximum(in_all, guard.forecast(edge, level, len(ritz.v)))


def route(z: Array, operator: OnValues, *, max_rank: int) -> Found:
    """For a result whose rank is promised. Factors that do not matter are 0."""
    width = width_for(max_rank, z)

    def on_subspace(ritz: Ritz) -> Shrunk:
        return operator(padded(ritz.sigma, min(*z.shape, width + 1)))

    start = subspace.cold(z, width)
    settled = by_sweeps(z, on_subspace, start, jnp.int32(MOST_SWEEPS), jnp.array(True))
    ritz, shrunk = settled.ritz, settled.outcome
    floor = subspace.floor(ritz.sigma)
    wanted = (ritz.sigma >= shrunk.threshold) & (ritz.sigma > floor)
    u, v = (jnp.where(wanted[None], part, 0) for part in (ritz.u, ritz.v))
    rank = jnp.sum(abs(beyond_the_tail(ritz.sigma, shrunk)[1]) > 2 * floor, dtype=jnp.int32)

    def rebuild(new: Shrunk) -> Array:
        outside, changes = beyond_the_tail(ritz.sigma, new)
        return subspace.low_rank(ritz, changes) + scaled(z, outside)

    factors = Factors(u, padded(ritz.sigma, width), v)
    return Found(factors, shrunk, rebuild, settled.trusted & (rank <= max_rank))


def leaves_an_entry(x: Array, unit: Array, triples: Factors) -> Array:
    """Under a threshold as low as the values' rounding, one entry could hide. Does one?"""
    u, sigma, v = triples
    rest = x - matmul(scaled(u, padded(sigma, sigma.size) * unit), adjoint(v))
    return jnp.max(abs(rest)) > _accuracy(sigma) * jnp.max(abs(x))


def padded(sigma: Array, size: int) -> Array:
    return jnp.pad(jnp.where(sigma > subspace.floor(sigma), sigma, 0), (0, size - sigma.size))


def extrapolated(z: Array, sigma: Array, steps: Array) -> Array:
    """A guess at all the singular values: the rest fall geometrically, and hold what is left."""
    size, sigma = min(z.shape), jnp.nan_to_num(sigma, posinf=0)
    # From the middle on, Lanczos's values are spread over the whole spectrum.
    beyond = lax.iota(jnp.int32, size) + 1 - (jnp.minimum(steps, WIDTH) - 1) // 2
    head = jnp.where(beyond <= 0, jnp.pad(sigma, (0, size - WIDTH)), 0)
    energy, last = totals(head**2, jnp.where(beyond == 0, head, 0))
    rest = jnp.maximum(jnp.sum(squares(z)) - energy, 0)
    decay = divide(rest, rest + last**2) ** (beyond.astype(sigma.dtype) / 2)
    return jnp.where(beyond <= 0, head, last * decay)


def has_tail(sigma: Array, shrunk: Shrunk) -> Array:
    return shrunk.threshold > 2 * subspace.floor(sigma)


def beyond_the_tail(sigma: Array, shrunk: Shrunk) -> tuple[Array, Array]:
    """The share of the tail that is kept (all, by a dual operator), and what else is."""
    outside = jnp.where(has_tail(sigma, shrunk), jnp.round(shrunk.slope[-1]), 0)
    return outside, shrunk.kept[: sigma.size] - outside * padded(sigma, sigma.size)


def _accuracy(like: Array) -> float:
    """What triples are held to: a quarter of the digits is left for rounding to take."""
    return epsilon(like) ** 0.75
