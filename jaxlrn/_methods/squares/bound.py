"""Lower bounds on the weighted distance to rank r, from the convex relaxation."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrn._backend.sums import CAREFUL_RUN, totals
from jaxlrn._lift.tracking import Tracker
from jaxlrn._loop import splitting, trees
from jaxlrn._loop.rank import Rank
from jaxlrn._loop.settings import Settings
from jaxlrn._loop.splitting import ProxPoint
from jaxlrn._loop.step_size import Balanced
from jaxlrn._methods import hankel
from jaxlrn._methods.spectrum import eckart_young
from jaxlrn._methods.squares import low_rank
from jaxlrn._methods.squares.nearest import Nearest, among_hankel
from jaxlrn._methods.weighted import Squares
from jaxlrn._numerics import divide, epsilon, scaled, squares
from jaxlrn._results.rounding import COMPUTED

ROUGH = 1e-4  # an `rtol` that settles the objective, though not yet x
_RELAXED_ITERATIONS = 100  # at most, for a bound and a start
# The relaxation sees the rank only through the least weight. Under this share of the typical one
# its bound is far off, so it gets fewer iterations in proportion.
_FAINT = 0.1
_SUM_ROUNDING = 16  # eps of the terms' magnitudes

_MOST_DECOMPOSED = 2**22  # entries of a signal's Hankel matrix,
_MOST_ITERATED = 2**19  # and of one that the relaxation runs on
_RELAXED_WORK = 2**31  # in all its iterations, were each a full decomposition
_LEAST_RELAXED = 10  # iterations, whatever they cost


def dual_objective(problem: Nearest, point: ProxPoint, r: Array, tracker: Tracker) -> Array:
    """The root of the dual objective, which is a bound at any point, less what rounding can add.

    With a normal n to the set at y, and a slope s of the excess loss, that objective is

        least * distance(target - (s + n) / least, rank r)^2 - |s + n|^2 / least
        + 2 <n, target - y> - sum(|s|^2 / excess).
    """
    target, least, eps = problem.target, problem.least, epsilon(r)
    slope = normal = y = jnp.zeros_like(target)
    conjugate = jnp.zeros_like(target.real)
    if (excess := problem.any_excess) is not None:
        errors = problem.errors(point)
        slope, conjugate = scaled(errors, excess), excess * squares(errors)
    if problem.project is not None:
        y, normal = _normal(problem, point, problem.project)
    shifted = target - scaled(slope + normal, divide(1, least))
    kept = least * eckart_young(shifted, r, hermitian=tracker.hermitian, psd=tracker.psd) ** 2
    gains, losses, *energies = totals(
        2 * (jnp.conj(normal) * (target - y)).real,
        divide(1, least) * squares(slope + normal) + conjugate,
        *map(squares, (normal, y, slope, target)),
        run=CAREFUL_RUN,
    )
    gain = jnp.where(least > 0, jnp.fmax(kept + gains - losses, 0), 0)

    # Rounding moves the set's edge and the data, and the sums' is lost in their difference.
    of_normal, of_y, of_slope, of_target = map(jnp.sqrt, energies)
    doubt = 2 * (of_normal * of_y + of_slope * of_target)
    doubt += _SUM_ROUNDING * (kept + abs(gains) + losses + problem.unavoidable)
    root = jnp.sqrt(jnp.fmax(gain + problem.unavoidable - eps * jnp.where(gain > 0, doubt, 0), 0))
    return jnp.maximum(root * (1 - 2 * COMPUTED * eps) - eps * jnp.sqrt(least) * of_target, 0)


def _normal(
    problem: Nearest, point: ProxPoint, project: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """A point of the set, and a normal there."""
    x, y = point.x.of_set, problem.in_set(point)
    normal = problem.unprojected(2 * x - point.z.of_set, x, point.step) - y
    # Projected again from far out, or the rounding of Y would count as part of the normal.
    stretch = jnp.maximum(divide(*trees.lengths(y, normal)), 1)
    far = y + scaled(normal, stretch)
    y = project(far)
    return y, scaled(far - y, problem.scales.of_set**2 / (stretch * point.step))


def relaxed_iterations(problem: Nearest) -> Array:
    return (_RELAXED_ITERATIONS * jnp.minimum(problem.least / _FAINT, 1)).astype(jnp.int32)


def by_relaxation(
    problem: Nearest, start: ProxPoint, r: Array, tracker: Tracker, settings: Settings, limit: Array
) -> tuple[Array, Array]:
    """The bound of a rough solve, and its iterations."""
    end = splitting.iterate(
        problem.as_splitting(tracker, r, convex=True),
        start.z,
        start.step,
        replace(settings, rtol=jnp.maximum(settings.rtol, ROUGH)),
        rule=Balanced(),
        limit=jnp.minimum(limit, relaxed_iterations(problem)),
    )
    usable = end.valid & (end.iterations > 0)
    return jnp.where(usable, dual_objective(problem, end.point, r, tracker), 0), end.iterations


def of_hankel_matrix(
    loss: Squares, rank: Rank, window: int, settings: Settings, limit: int
) -> tuple[Array, Array]:
    """For a signal whose objective is the norm of its Hankel matrix; and the iterations taken."""
    length, columns = loss.values.size, loss.values.size + 1 - window
    counts = hankel.antidiagonal_lengths(length, window).astype(loss.weights.dtype)
    share, r = jnp.min(loss.weights / counts), rank.r.astype(counts.dtype)
    bound, iterations = jnp.zeros_like(share), jnp.int32(0)
    if window * columns <= _MOST_DECOMPOSED:
        bound = eckart_young(hankel.as_hankel(loss.values, window), r)
    if window * columns <= _MOST_ITERATED:
        most = max(_RELAXED_WORK // (window * columns * min(window, columns)), _LEAST_RELAXED)
        allowed = jnp.where(share > 0, np.int32(min(most, limit)), 0)
        h = hankel.as_hankel(loss.values, window)
        problem, tracker = among_hankel(h), low_rank.checked_tracker("signal", h, rank.width)
        start = problem.resting_at(h, jnp.zeros_like(h), jnp.ones_like(r))
        relaxed, iterations = by_relaxation(problem, start, r, tracker, settings, allowed)
        bound = jnp.fmax(bound, relaxed)
    return jnp.fmax(bound, 0) * jnp.sqrt(share), iterations
