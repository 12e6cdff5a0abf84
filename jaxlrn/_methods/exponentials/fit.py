"""Variable projection: Levenberg-Marquardt on the poles, with the signal by linear least squares.

The Jacobian is Kaufman's, and the damping follows Nielsen's rule. A step multiplies the poles'
polynomial by 1 + sum(change_k filter_k), so poles can meet, and leave the real axis as a pair.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.control import in_turn
from jaxlrn._backend.sums import totals
from jaxlrn._devices import vary_like
from jaxlrn._loop import driver
from jaxlrn._methods.exponentials.basis import Basis, basis_of, filtered, relocated
from jaxlrn._methods.exponentials.poles import Poles, arranged
from jaxlrn._numerics import adjoint, divide, epsilon, matmul, scaled, select, squares

# Dampings are in units of the squared objective, for changes in units of a pole's bandwidth.
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-6  # a linear model tells nothing of moves of over 1000 bandwidths
_LEAST_FACTOR, _REJECTED_FACTOR = 0.1, 8  # on the damping, after a good step and after a bad one
_PATIENCE = 8  # iterations without progress, after which a nearly level fit has converged
_STUCK = 4 * _PATIENCE  # and after which any other is given up
_LEAST_SKIPPED = 2**12  # entries: a smaller product costs less to run than a branch to compile
_RESOLVED = 2  # eps of the largest singular value: smaller ones are rounding


class Solved(NamedTuple):
    """A weighted linear least-squares problem, by its singular value decomposition."""

    rows: Array
    sigma: Array
    span: Array  # the left singular vectors
    whitening: Array  # takes coordinates in these to coefficients of `rows`, from the right
    coordinates: Array  # of the right-hand side
    coefficients: Array
    x: Array


class Fit(NamedTuple):
    """The best signal with some poles, and the problem's linearisation there."""

    basis: Basis
    signal: Solved
    tangent: Solved
    objective: Array
    rounding: Array  # of the objective


class Goal(NamedTuple):
    """A fit has converged when a step could remove at most `atol` plus `share` of the residual."""

    share: Array
    atol: Array
    limit: Array  # of iterations


class _Progress(NamedTuple):
    damping: Array
    slope: Array  # how much of the residual a step could remove
    marked_objective: Array  # at the last step that made real progress
    marked_slope: Array
    idle: Array  # iterations since
    converged: Array


def blank(values: Array, places: int) -> Fit:
    """An infinite objective. All else is 0."""
    real, kind = values.real.dtype, np.result_type(values.dtype, np.complex64)
    table: Any = np.zeros((places + 1, places), kind)
    square: Any = np.zeros((places, places), values.dtype)
    basis = Basis(Poles(table[0], table[0], table[0] != 0), table, table)
    rows = jnp.zeros((places, values.size), values.dtype)
    solved = Solved(rows, square[0].real, rows.T, square, square[0], square[0], values)
    return Fit(basis, solved, solved, *np.array([np.inf, 0], real))


def refine(
    values: Array, root: Array, start: Poles, like: Fit, goal: Goal, rtol: Array
) -> tuple[Fit, Array, Array]:
    """The local optimum below the start, whether it was reached, and the iterations.

    `root` holds the weights' square roots. Only the shapes of `like` count.
    """
    length, real = values.size, not jnp.iscomplexobj(values)

    def advance(state: tuple[Fit, _Progress], count: Array) -> tuple[tuple, driver.Report]:
        (last, progress), first = state, count == 0
        taken = _undamped(last.tangent, progress.damping * last.objective**2)
        step = jnp.where(first, 0, scaled(last.tangent.coordinates, -taken))
        poles = relocated(
            last.basis, lax.reduce_sum(step[:, None] * last.tangent.whitening, (0,)), length
        )
        basis = basis_of(arranged(poles, length, real=real), length, real=real)
        signal, tangent = _projected(values, root, basis.poles, last.signal)
        energy, norm = totals(*(squares(scaled(a, root)) for a in (values - signal.x, values)))
        promised, removable = totals(
            (2 - taken) * taken * squares(last.tangent.coordinates),
            _undamped(tangent, _LEAST_DAMPING * energy) * squares(tangent.coordinates),
        )

        objective, slope = lax.sqrt(energy), lax.sqrt(removable)
        rounding = epsilon(norm) * lax.sqrt(norm)
        fall = (last.objective - objective) * (last.objective + objective)
        # Near the optimum the objective is level to rounding, and only the slope can fall.
        level = (objective <= last.objective + rounding) & (slope < progress.slope)
        accepted = first | (fall > 0) | level
        quality = jnp.where((promised > 0) & ~first, fall / promised, 1)
        factor = jnp.maximum(1 - (2 * jnp.maximum(quality, 0) - 1) ** 3, _LEAST_FACTOR)
        damping = progress.damping * jnp.where(accepted, factor, _REJECTED_FACTOR)
        objective = lax.select(accepted, objective, last.objective)
        slope = lax.select(accepted, slope, progress.slope)
        small = rtol * objective + rounding
        moved = objective < progress.marked_objective - small
        moved |= slope < progress.marked_slope / 2
        idle = jnp.where(moved, 0, progress.idle + 1)
        converged = slope <= goal.atol + jnp.maximum(goal.share * objective, rounding)
        converged |= (idle >= _PATIENCE) & (slope**2 <= 8 * small * objective)
        following = _Progress(
            damping=jnp.maximum(damping, _LEAST_DAMPING),
            slope=slope,
            marked_objective=lax.select(moved, objective, progress.marked_objective),
            marked_slope=lax.select(moved, slope, progress.marked_slope),
            idle=idle,
            converged=converged,
        )
        accepted, objective, rounding, following, done = (
            accepted,
            objective,
            rounding,
            following,
            converged | (idle >= _STUCK),
        )
        fit = select(accepted, Fit(basis, signal, tangent, objective, rounding), last)
        return (fit, following), driver.Report(done, following.slope)

    # The first iteration only evaluates the start, and counts as a good step.
    damping, far = np.array([_FIRST_DAMPING / _LEAST_FACTOR, np.inf], root.dtype)
    fit = like._replace(basis=like.basis._replace(poles=start))
    state = fit, _Progress(damping, far, far, far, jnp.int32(0), jnp.bool(False))
    (fit, progress), iterations = driver.run(
        advance, state, limit=goal.limit, progress=None, like=(values, root, fit, goal)
    )
    return fit, progress.converged, iterations


def _projected(values: Array, root: Array, poles: Poles, like: Solved) -> tuple[Solved, Solved]:
    """The data on the basis; then the residual on what the filters make of that fit.

    These are two turns of one loop, so that their code is compiled once.
    """

    def turn(number: Array, state: tuple[Solved, Solved]) -> tuple[Solved, Solved]:
        last, first = state[1], number == 0
        rows = filtered(poles, last.x, impulse=first)
        columns = scaled(rows, root[None]).T
        if columns.size > _LEAST_SKIPPED:
            columns = lax.cond(first, lambda a: a, partial(_outside, last.span), columns)
        else:
            columns = lax.select(first, columns, _outside(last.span, columns))
        # The basis is scaled to equal lengths. The Jacobian keeps the scale that the damping needs.
        peaks, energies = totals(squares(columns), squares(columns), maxima=1, axis=0)
        scales = jnp.where(first & (peaks > 0), lax.rsqrt(energies), 1)[None]
        columns = jnp.where(energies[None] < np.inf, scaled(columns, scales), 0)
        u, sigma, vh = in_turn(lambda a: lax.linalg.svd(a, full_matrices=False), columns)
        kept = sigma > _RESOLVED * epsilon(sigma) * sigma[0]
        span = jnp.where(kept[None], u, 0)
        whitening = jnp.where(kept[:, None], scaled(jnp.conj(vh), scales / sigma[:, None]), 0)

        def refined(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Iterative refinement, so that an offset costs no accuracy."""
            _, coefficients, x = state
            remainder = scaled(lax.select(count == 0, values, values - x), root)
            coordinates = matmul(remainder, jnp.conj(span))
            change = lax.reduce_sum(coordinates[:, None] * whitening, (0,))
            coefficients = lax.select(count == 0, change, change + coefficients)
            return coordinates, coefficients, lax.reduce_sum(coefficients[:, None] * rows, (0,))

        solution = lax.fori_loop(number, np.int32(2), refined, last[-3:])
        return last, Solved(rows, sigma, span, whitening, *solution)

    start = vary_like((like, like), (values, root, poles))
    return lax.fori_loop(np.int32(0), np.int32(2), turn, start)


def _outside(span: Array, columns: Array) -> Array:
    return columns - matmul(span, jnp.conj(matmul(adjoint(columns), span)).T)


def _undamped(tangent: Solved, damping: Array) -> Array:
    """The share of each coordinate that a damped step takes."""
    return divide(tangent.sigma**2, tangent.sigma**2 + damping)
