"""The leading singular triples alone, with a proof that nothing else matters.

Lanczos's method is the quickest from a cold start, and is tried where a full decomposition stands
by. Block iteration finds repeated values and can start warm, so it serves `max_rank` and solvers.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxlrn._backend.control import anywhere, branch, repeat, scalar_block
from jaxlrn._backend.decompositions import Factors, zeros_like_result
from jaxlrn._backend.sums import totals
from jaxlrn._lift import guard, lanczos, subspace
from jaxlrn._lift.routes import Found, OnValues
from jaxlrn._lift.subspace import Ritz
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled, squares
from jaxlrn._search.types import Shrunk

WIDTH = 32  # the most triples that Lanczos's method looks for
MOST_SWEEPS = 1000  # where there is no decomposition to fall back on
_SMALLEST = 320  # below this size a try costs too much of the decomposition that it may save
_MOST_STEPS = 2 * WIDTH
_FIRST_STEPS = 12  # of Lanczos, before its first review
_STEP_SHARE = 4  # between two reviews, the steps grow by at most one part in this many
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
    missing: Array  # a forecast of the steps until all over the threshold are exact; then 0
    floor: Array  # values up to here are rounding
    overflow: Array  # the last value is over the threshold


def _review(sigma: Array, errors: Array, threshold: Array, edge: Array) -> _Review:
    """`edge` is the largest value that the iteration damps."""
    floor = subspace.floor(jnp.maximum(sigma[:1], epsilon(sigma)))  # above 0 even for zeros
    allowed = jnp.maximum(floor, _accuracy(sigma) * jnp.maximum(sigma, 1))
    wanted = (sigma >= threshold) & (sigma > floor)
    # A value far under the threshold may stand for many equal ones, and costs a proof little.
    known = (errors <= allowed) & (sigma > jnp.maximum(floor, threshold / 2))
    steps = jnp.log(1 + errors / allowed) / guard.growth(jnp.maximum(edge, floor), sigma)
    others = jnp.maximum(jnp.where(known, sigma[-1], sigma), floor)
    parts = others, jnp.where(wanted & ~known, steps, 0), jnp.full_like(sigma, floor)
    bulk, missing, floor = totals(*parts, maxima=3)
    return _Review(known, bulk, missing, floor, overflow=wanted[-1])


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
    steps: Array  # at the next review; no more than were taken, if there is to be none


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
        krylov = lanczos.extend(z, last.krylov, last.steps, like=x)
        small, errors = lanczos.ritz(krylov, WIDTH)
        outcome = operator(padded(small.sigma, WIDTH + 1))
        sigma, threshold = small.sigma, outcome.threshold
        # The squares of the start's coordinates count the values near each (Gauss quadrature).
        counts = jnp.where(sigma > _CROWDED * sigma[0], x.shape[1] * small.v[:, 0] ** 2, 0)
        edge, crowd = totals(jnp.where(sigma < threshold, sigma, 0), counts, maxima=1)
        known, bulk, missing, floor, overflow = _review(sigma, errors, threshold, edge)

        def plans() -> tuple[guard.Test, Array]:
            degrees = affordable_sweeps(x) * krylov.steps // WIDTH
            due = ~last.trusted & (missing == 0) & (unit != 0)
            # A single vector meets a repeated value's other vectors only as rounding brings them
            # in. So after a proof that fails, it is worth going on.
            stride = (krylov.steps // _STEP_SHARE).astype(missing.dtype)
            ahead = jnp.where(missing > 0, jnp.ceil(jnp.minimum(missing, stride)), stride)
            test = guard.plan(bulk, _level(floor, threshold), x.shape[1], due, degrees)
            return test, ahead.astype(jnp.int32)

        test, ahead = scalar_block(plans)

        def proof() -> Array:
            v = lanczos.expanded(krylov.right, jnp.where(known[:, None], small.v, 0))
            return guard.passes(z, v, test)

        trusted = last.trusted | branch(test.asked, proof, lambda: test.asked)
        # Where one row of a batch falls back, all do.
        hopeless = anywhere(~trusted & (overflow | (crowd > 2 * WIDTH) | (unit == 0)))
        ahead = _most_in_batch(jnp.where(trusted | hopeless, 0, ahead))
        return _Trial(
            krylov, small, outcome, trusted, jnp.minimum(krylov.steps + ahead, _MOST_STEPS)
        )

    krylov = lanczos.start(x, _MOST_STEPS)
    sigma, vectors = jnp.zeros(WIDTH, inverse.dtype), jnp.zeros((WIDTH, _MOST_STEPS), inverse.dtype)
    small = zeros_like_result(Factors, vectors, sigma, vectors)
    outcome = zeros_like_result(lambda: operator(padded(sigma, WIDTH + 1)))
    first = _Trial(krylov, small, outcome, jnp.array(False), jnp.int32(_FIRST_STEPS))
    end = repeat(lambda trial: trial.krylov.steps < trial.steps, advance, first, like=x)
    u, v = map(lanczos.expanded, (end.krylov.left, end.krylov.right), (end.small.u, end.small.v))
    return Leading(Factors(u, end.small.sigma, v), end.outcome, end.trusted, end.steps)


@custom_vmap
def _most_in_batch(count: Array) -> Array:
    """So that the rows of a `vmap` take their steps together, and share the work on one matrix."""
    return count


@_most_in_batch.def_vmap
def _(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return _most_in_batch(jnp.max(count)), False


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
        outcome, edge = operator(ritz), ritz.sigma[-1]
        review = _review(ritz.sigma, ritz.errors, outcome.threshold, edge)
        known, bulk, missing, floor, overflow = review
        due = prove & ~last.trusted & (sweeps >= last.next_proof) & (missing == 0)
        if whole:
            tried, proven, hopeless = due, due, jnp.array(False)
        else:
            size = z.shape[1]

            def plans() -> tuple[guard.Test, Array]:
                level = _level(floor, outcome.threshold)
                degrees = jnp.minimum(limit, _DEGREES_PER_SWEEP * (sweeps + _SETTLING // 2))
                at_best = guard.forecast(jnp.maximum(edge, floor), level, size)
                needed = jnp.maximum(missing + sweeps.astype(edge.dtype), at_best)
                slow = needed > limit.astype(edge.dtype)
                return guard.plan(bulk, level, size, due, degrees), slow

            test, slow = scalar_block(plans)
            v = jnp.where(known[None], ritz.v, 0)
            tried, proven, hopeless = test.asked, guard.passes(products, v, test), overflow | slow
            hopeless &= prove & (sweeps >= jnp.minimum(_SETTLING, limit // 4))
        trusted = last.trusted | proven
        done = trusted | hopeless | (sweeps >= limit)
        next_proof = jnp.where(tried, 2 * sweeps, last.next_proof)
        return Settled(ritz, outcome, trusted, done, sweeps, next_proof)

    blank, zero = zeros_like_result(operator, start), jnp.int32(0)
    first = Settled(start, blank, jnp.array(False), limit == 0, sweeps=zero, next_proof=zero)
    return repeat(lambda state: ~state.done, advance, first, like=z)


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
    # The later half of Lanczos's values is spread over the whole spectrum.
    beyond = lax.iota(jnp.int32, size) + 1 - jnp.minimum(steps, WIDTH) // 2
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
