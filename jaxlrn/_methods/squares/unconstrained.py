"""The fit with no constraint: alternating least squares, and then the relaxation for its bound."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend import decompositions
from jaxlrn._backend.control import branch
from jaxlrn._lift.tracking import Tracker
from jaxlrn._loop import trees
from jaxlrn._loop.rank import Rank
from jaxlrn._loop.settings import Settings
from jaxlrn._loop.status import Status, first_of
from jaxlrn._methods.spectrum import eckart_young
from jaxlrn._methods.squares import alternating, bound, factors
from jaxlrn._methods.squares.alternating import MatrixFit
from jaxlrn._methods.squares.nearest import Nearest
from jaxlrn._methods.weighted import Answer, Squares, Weighting, evened
from jaxlrn._numerics import divide, graft_lazily, scaled, without_derivative
from jaxlrn._results import rounding
from jaxlrn._results.judge import judge

_SHORTEST_STEP = 1e-3  # under it, the derivative's system is too stiff


def solve(
    loss: Squares, rank: Rank, tracker: Tracker, weighting: Weighting, settings: Settings
) -> Answer:
    r = rank.within(min(loss.values.shape)).r.astype(loss.unit.dtype)

    def search() -> tuple[MatrixFit, Array, Array]:
        found = fit(loss, rank, weighting, settings, settings.max_iter, exact=True)
        if not weighting.binary:
            x = rounding.snapped(found.x, loss.values, loss.weights, found.terms)
            found = found._replace(x=x)
        if weighting.gapped:
            return found, jnp.zeros_like(r), found.iterations
        return found, *_bound(loss, found, r, tracker, weighting, settings)

    def moving(loss: Squares, found: MatrixFit, r: Array) -> Array:
        """x is a fixed point of the non-convex splitting, if its step is short enough."""
        balanced, roots = _evened(loss, weighting)
        problem, (x, gradient) = _problem_of(balanced), _scaled(found, roots)
        sigma = decompositions.singular_values(x)[r.astype(jnp.int32) - 1]
        step = jnp.clip(divide(sigma, 2 * trees.length(gradient), 1), _SHORTEST_STEP, 1)
        point = problem.resting_at(x, gradient, jnp.where(balanced.has_equal_weights, 1, step))
        return scaled(problem.with_derivative(point, r, tracker, loss.valid).x.of_loss, 1 / roots)

    found, lower_bound, iterations = without_derivative(search)
    x = graft_lazily(found.x, moving, loss, found, r)
    return Answer(x, lower_bound, found.status, iterations)


def fit(
    loss: Squares,
    rank: Rank,
    weighting: Weighting,
    settings: Settings,
    limit: Array | int,
    *,
    exact: bool,
) -> MatrixFit:
    """Scaling rows and columns keeps the rank, so the weights are evened out first.

    The start fills each gap with its column's mean, and moves light entries towards it. Only an
    `exact` start solves a problem of equal weights.
    """
    balanced, roots = _evened(loss, weighting)
    trust = jnp.minimum(balanced.weights, 1)
    sums = jnp.sum(scaled(loss.values, trust), 0, keepdims=True)
    means = scaled(sums, divide(1, jnp.sum(trust, 0)))
    guess = scaled(loss.values + scaled(means - loss.values, 1 - trust), roots)
    # Under equal weights the start is the answer. Under evened ones, a sweep must confirm it.
    done = balanced.has_equal_weights & weighting.binary
    guess = jnp.where(balanced.has_equal_weights, balanced.values, guess)
    pair, limit = factors.truncated(guess, rank, exact=exact), jnp.where(done, 0, limit)
    found = alternating.fit(
        balanced, pair, rank, settings, capped=not weighting.binary, limit=limit
    )
    # A sweep that only confirms the SVD is not counted.
    return MatrixFit(
        *_scaled(found, 1 / roots),
        terms=found.terms / roots,
        status=first_of((done, Status.CONVERGED), otherwise=found.status),
        iterations=jnp.where(
            balanced.has_equal_weights, jnp.maximum(found.iterations - 1, 0), found.iterations
        ),
    )


def _bound(
    loss: Squares,
    found: MatrixFit,
    r: Array,
    tracker: Tracker,
    weighting: Weighting,
    settings: Settings,
) -> tuple[Array, Array]:
    """Eckart and Young's under the least weight, or the relaxation's; and all the iterations."""
    balanced, roots = _evened(loss, weighting)
    root = jnp.sqrt(balanced.least)
    plain = root * branch(root > 0, lambda: eckart_young(balanced.values, r), lambda: root)
    if weighting.binary:
        return plain, found.iterations
    problem = _problem_of(balanced)
    tight = judge(found.status, loss.misfit(found.x), plain).certified
    start = problem.resting_at(*_scaled(found, roots), jnp.ones_like(r))
    left = jnp.where(tight, 0, settings.max_iter - found.iterations)
    plainly = replace(settings, accelerate=False)  # for a history would double the memory
    relaxed, spent = bound.by_relaxation(problem, start, r, tracker, plainly, left)
    return jnp.maximum(plain, relaxed), found.iterations + spent


def _evened(loss: Squares, weighting: Weighting) -> tuple[Squares, Array]:
    return (loss, jnp.ones_like(loss.unit)) if weighting.binary else evened(loss)


def _scaled(found: MatrixFit, roots: Array) -> tuple[Array, Array]:
    return scaled(found.x, roots), scaled(found.gradient, 1 / roots)


def _problem_of(loss: Squares) -> Nearest:
    return Nearest(
        loss.values, loss.least, loss.weights - loss.least, None, jnp.zeros_like(loss.least)
    )
