"""Variable projection: Levenberg-Marquardt on the poles, with the signal by linear least squares.

The Jacobian is Kaufman's. A step multiplies the poles' polynomial by 1 + sum(change_k filter_k), so
poles can meet, and leave the real axis as a pair.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend import decompositions
from jaxlrn._backend.control import applied_if
from jaxlrn._backend.sums import totals
from jaxlrn._devices import vary_like
from jaxlrn._lift.subspace import outside
from jaxlrn._loop import driver
from jaxlrn._methods.exponentials.basis import Basis, basis_of, filtered, relocated
from jaxlrn._methods.exponentials.poles import Poles, arranged
from jaxlrn._numerics import divide, epsilon, matmul, scaled, select, squares

# Dampings are in units of the squared objective, for changes in units of a pole's bandwidth.
_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-6  # a linear model tells nothing of moves of over 1000 bandwidths
_LEAST_FACTOR, _REJECTED_FACTOR = 0.1, 8  # on the damping, after a good step and after a bad one
_PATIENCE = 8  # iterations without progress, after which a nearly level fit has converged
_STUCK = 4 * _PATIENCE  # and after which any other is given up
_RESOLVED = 2  # eps of the largest singular value: smaller ones are rounding


class LinearFit(NamedTuple):
    """A weighted linear least-squares problem, by its singular value decomposition."""

    rows: Array
    sigma: Array
    span: Array  # the left singular vectors
    whitening: Array  # takes coordinates in these to coefficients of `rows`, from the right
    coordinates: Array  # of the right-hand side
    coefficients: Array
    x: Array


class PoleFit(NamedTuple):
    """The best signal with some poles, and the problem's linearisation there."""

    basis: Basis
    signal: LinearFit  # of the data, on the basis
    tangent: LinearFit  # of the residual, on what the filters make of the signal
    objective: Array
    rounding: Array  # of the objective
    removable: Array  # the length of the part of the residual that a step could remove


class Goal(NamedTuple):
    """A fit has converged when a step could remove at most `atol` plus `share` of the residual."""

    share: Array
    atol: Array
    rtol: Array  # a smaller fall of the objective is no progress
    limit: Array  # of iterations


class _Mark(NamedTuple):
    """The last fit that made real progress."""

    objective: Array
    removable: Array
    age: Array  # iterations since


def blank(values: Array, places: int) -> PoleFit:
    """No poles, and an infinite objective."""
    real, rows = values.real.dtype, jnp.zeros((places, values.size), values.dtype)
    table: Any = np.zeros((places + 1, places), np.result_type(real, np.complex64))
    square: Any = np.zeros((places, places), values.dtype)
    basis = Basis(Poles(table[0], table[0], table[0] != 0), table, table)
    linear = LinearFit(rows, square[0].real, rows.T, square, square[0], square[0], values)
    return PoleFit(basis, linear, linear, *np.array([np.inf, 0, np.inf], real))


def refine(
    values: Array, root: Array, start: Poles, goal: Goal, like: PoleFit
) -> tuple[PoleFit, Array, Array]:
    """The local optimum below the start, whether it was reached, and the iterations.

    `root` holds the weights' square roots. Only the shapes of `like` count.
    """

    def advance(state: tuple, count: Array) -> tuple[tuple, driver.Report]:
        last, damping, mark, _ = state
        change, promised = _damped_step(last.tangent, damping * last.objective**2)
        change, promised = (jnp.where(count == 0, 0, a) for a in (change, promised))
        new = _evaluated(values, root, relocated(last.basis, change, values.size), last.signal)
        fall = (last.objective - new.objective) * (last.objective + new.objective)
        # Near the optimum the objective is level to rounding, and only the slope can fall.
        level = (new.objective <= last.objective + new.rounding) & (new.removable < last.removable)
        accepted = (count == 0) | (fall > 0) | level
        fit = select(accepted, new, last)
        damping = _next_damping(damping, divide(fall, promised, 1), accepted)
        mark, converged = _reviewed(fit, mark, goal)
        done = converged | (mark.age >= _STUCK)
        return (fit, damping, mark, converged), driver.Report(done, fit.removable)

    # The first iteration takes a step of 0, which evaluates the start and counts as a good one.
    fit = like._replace(basis=like.basis._replace(poles=start))
    damping, far = np.array([_FIRST_DAMPING / _LEAST_FACTOR, np.inf], root.dtype)
    state = fit, damping, _Mark(far, far, jnp.int32(0)), jnp.array(False)
    (fit, *_, converged), iterations = driver.run(
        advance, state, limit=goal.limit, progress=None, like=(values, root, fit, goal)
    )
    return fit, converged, iterations


def _damped_step(tangent: LinearFit, damping: Array) -> tuple[Array, Array]:
    """The change of the poles, and the fall of the squared objective that the model promises."""
    taken = _undamped(tangent, damping)
    change = matmul(scaled(tangent.coordinates, -taken), tangent.whitening)
    return change, jnp.sum((2 - taken) * taken * squares(tangent.coordinates))


def _undamped(tangent: LinearFit, damping: Array) -> Array:
    """The share of each coordinate that a damped step takes."""
    return divide(tangent.sigma**2, tangent.sigma**2 + damping)


def _next_damping(damping: Array, gain_ratio: Array, accepted: Array) -> Array:
    """A variant of Nielsen's rule, with a lower least factor, and a fixed one after a bad step."""
    factor = jnp.maximum(1 - (2 * jnp.maximum(gain_ratio, 0) - 1) ** 3, _LEAST_FACTOR)
    return jnp.maximum(damping * jnp.where(accepted, factor, _REJECTED_FACTOR), _LEAST_DAMPING)


def _reviewed(fit: PoleFit, mark: _Mark, goal: Goal) -> tuple[_Mark, Array]:
    """The stopping rule: the next mark, and whether the fit has converged."""
    objective, removable = fit.objective, fit.removable
    small = goal.rtol * objective + fit.rounding
    moved = (objective < mark.objective - small) | (removable < mark.removable / 2)
    mark = select(moved, _Mark(objective, removable, jnp.int32(0)), mark._replace(age=mark.age + 1))
    converged = removable <= goal.atol + jnp.maximum(goal.share * objective, fit.rounding)
    return mark, converged | ((mark.age >= _PATIENCE) & (removable**2 <= 8 * small * objective))


def _evaluated(values: Array, root: Array, poles: Poles, like: LinearFit) -> PoleFit:
    length, real = values.size, not jnp.iscomplexobj(values)
    basis = basis_of(arranged(poles, length, real=real), length, real=real)
    signal, tangent = _projected(values, root, basis.poles, like)
    energy, norm = totals(*(squares(scaled(a, root)) for a in (values - signal.x, values)))
    removable = jnp.sum(_undamped(tangent, _LEAST_DAMPING * energy) * squares(tangent.coordinates))
    rounding = epsilon(norm) * jnp.sqrt(norm)
    return PoleFit(basis, signal, tangent, jnp.sqrt(energy), rounding, jnp.sqrt(removable))


def _projected(values: Array, root: Array, poles: Poles, like: LinearFit) -> tuple[LinearFit, ...]:
    """The data on the basis; then the residual on what the filters make of that fit.

    These are two turns of one loop, so that the program holds one decomposition.
    """

    def turn(number: Array, state: tuple[LinearFit, LinearFit]) -> tuple[LinearFit, LinearFit]:
        last, first = state[1], number == 0
        rows = filtered(poles, last.x, impulse=first)
        columns = applied_if(~first, partial(outside, last.span), scaled(rows, root[None]).T)
        # The basis is scaled to equal lengths. The Jacobian keeps the scale that the damping needs.
        sigma, span, whitening = _decomposed(columns, normalise=first)

        def refined(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Iterative refinement, so that an offset costs no accuracy. Pass 0 starts from 0."""
            coefficients, x = (jnp.where(count == 0, 0, a) for a in state[1:])
            coordinates = matmul(scaled(values - x, root), jnp.conj(span))
            coefficients += matmul(coordinates, whitening)
            return coordinates, coefficients, matmul(coefficients, rows)

        solution = lax.fori_loop(number, np.int32(2), refined, last[-3:])
        return last, LinearFit(rows, sigma, span, whitening, *solution)

    start = vary_like((like, like), (values, root, poles))
    return lax.fori_loop(np.int32(0), np.int32(2), turn, start)


def _decomposed(columns: Array, *, normalise: Array) -> tuple[Array, Array, Array]:
    """The `sigma`, `span` and `whitening` of a `LinearFit`."""
    peaks, energies = totals(squares(columns), squares(columns), maxima=1, axis=0)
    scales = jnp.where(normalise & (peaks > 0), lax.rsqrt(energies), 1)[None]
    u, sigma, v = decompositions.svd(jnp.where(energies[None] < np.inf, scaled(columns, scales), 0))
    kept = sigma > _RESOLVED * epsilon(sigma) * sigma[0]
    whitening = jnp.where(kept[:, None], scaled(v.T, scales / sigma[:, None]), 0)
    return sigma, jnp.where(kept[None], u, 0), whitening
