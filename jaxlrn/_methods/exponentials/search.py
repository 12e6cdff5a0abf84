"""Stepwise regression for the poles: add a term or drop one, and fit all poles after each.

Heavy weights would leave a few samples to choose the terms. So the weights are capped, and the cap
rises each time that the fit has settled, until the samples above it are matched to rounding. A
higher cap would then change nothing: this is the method of weighting, for equality constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.control import varying
from jaxlrn._backend.sums import totals
from jaxlrn._loop import driver
from jaxlrn._loop.rank import Rank
from jaxlrn._loop.settings import Settings
from jaxlrn._loop.status import Status, first_of
from jaxlrn._methods.exponentials.basis import residues_of
from jaxlrn._methods.exponentials.fit import Goal, PoleFit, blank, refine
from jaxlrn._methods.exponentials.periodogram import with_next_term
from jaxlrn._methods.exponentials.plan import Room, StepwisePlan, first_plan, next_plan
from jaxlrn._methods.exponentials.poles import Poles
from jaxlrn._methods.weighted import RTOL_SCALE, Squares, Weighting
from jaxlrn._numerics import divide, epsilon, matmul, select, squares
from jaxlrn._results import rounding

_SPARE = 2  # poles beyond r: one real oscillation
# The share of the residual that a fit may leave removable: while more terms are sure to come,
_EARLY_SHARE = 0.2
_ROUGH_SHARE = 0.03  # and when fits are compared, which puts the objective within 0.05%
_ROUGH_LIMIT = 12  # iterations of any fit but the last
_EXACT = 2  # roundings of the objective, below which more terms have nothing to fit

_RESTARTS = 2  # where gaps or weights allow aliases:
_ALIASED = 0.7  # the effective sample size (Kish's) is under this share of the length

_FIRST_CAP = 3  # times the weights' geometric mean
_CAP_FACTOR = 100
_BASIS_ROUNDING = 4  # the basis signals are off by this many times the rounding of their sum


class SignalFit(NamedTuple):
    fit: PoleFit
    x: Array
    known: Array  # how many samples are
    cap: Array  # on the weights
    status: Array
    iterations: Array


class _Stepwise(NamedTuple):
    plan: StepwisePlan
    last: PoleFit
    best: Poles  # of the fits with at most r poles,
    least: Array  # and its objective
    avoided: Array  # the frequencies that earlier rounds began with
    cap: Array
    converged: Array
    iterations: Array


def search(loss: Squares, rank: Rank, weighting: Weighting, settings: Settings) -> SignalFit:
    values, (room, known), bar = loss.values, _room(loss, rank, weighting), settings.bar()

    def stage(state: _Stepwise, _: Array) -> tuple[_Stepwise, driver.Report]:
        plan, cap = state.plan, state.cap
        root = loss.weights if weighting.binary else jnp.sqrt(jnp.minimum(loss.weights, cap))
        poles, avoided = _start(state, values, root)
        fit, converged, taken = refine(
            values, root, poles, _goal(state, room, settings), state.last
        )
        count, iterations = jnp.sum(poles.active, dtype=jnp.int32), state.iterations + taken
        if bar is not None:
            bar.report(iterations, divide(fit.removable, fit.objective))

        better = plan.settles | ((count <= room.r) & (fit.objective < state.least))
        exact = (count <= room.r) & (fit.objective <= _EXACT * fit.rounding)
        # Half of the iterations are kept for settling.
        enough = exact | (iterations >= settings.max_iter - iterations)
        following = next_plan(plan, room, count, fit.objective, enough=enough)
        done = settled = plan.settles & following.settles
        if not weighting.binary:
            done &= jnp.all((loss.weights <= cap) | _matched(fit, values))
            cap = jnp.where(settled & ~done, _CAP_FACTOR * cap, cap)
        best = select(better, (fit.basis.poles, fit.objective), (state.best, state.least))
        state = _Stepwise(following, fit, *best, avoided, cap, converged & done, iterations)
        return state, driver.Report(done | (iterations >= settings.max_iter), fit.objective)

    none = blank(values, rank.width + _SPARE)
    start = _Stepwise(
        plan=first_plan(room, none.objective),
        last=none,
        best=none.basis.poles,
        least=none.objective,
        avoided=jnp.full(_RESTARTS, -values.size, jnp.int32),
        cap=jnp.full_like(loss.most, _FIRST_CAP),
        converged=jnp.array(False),
        iterations=jnp.int32(0),
    )
    like = loss, rank, settings
    end, _ = driver.run(stage, start, limit=settings.max_iter, progress=None, like=like)
    if bar is not None:
        bar.finish(end.iterations)
    x = end.last.signal.x
    x = x if weighting.binary else rounding.snapped(x, values, loss.weights, _terms(end.last))
    status = first_of((end.converged, Status.CONVERGED), otherwise=Status.UNFINISHED)
    return SignalFit(end.last, x, known, end.cap, status, end.iterations)


def _room(loss: Squares, rank: Rank, weighting: Weighting) -> tuple[Room, Array]:
    """Also the number of known samples."""
    known, restarts = jnp.int32(loss.values.size), jnp.int32(0)
    if not weighting.equal:
        capped = jnp.minimum(loss.weights, _FIRST_CAP)
        known, total, energy = totals((capped > 0).astype(np.int32), capped, capped**2)
        restarts = jnp.where(total**2 < _ALIASED * capped.size * energy, _RESTARTS, restarts)
    return Room(rank.r, jnp.clip(known // 2, rank.r, rank.r + _SPARE), restarts), known


def _start(state: _Stepwise, values: Array, root: Array) -> tuple[Poles, Array]:
    """The poles that the planned action gives, and the frequencies to avoid from now on."""
    plan, avoided = state.plan, state.avoided

    def added() -> tuple[Poles, Array]:
        poles, peak = with_next_term(values, root, state.last, plan.size, plan.single, avoided)
        return poles, jnp.where(plan.size == 0, jnp.append(peak, avoided[:-1]), avoided)

    actions = (
        added,
        lambda: (_without_weakest(state.last, plan.single), avoided),
        lambda: (state.best, avoided),
    )
    return lax.switch(plan.action, [varying(action, state) for action in actions])


def _goal(state: _Stepwise, room: Room, settings: Settings) -> Goal:
    settles, left = state.plan.settles, settings.max_iter - state.iterations
    early = state.plan.size + _SPARE < room.r
    rough = jnp.where(early, _EARLY_SHARE, _ROUGH_SHARE)
    share = jnp.where(settles, RTOL_SCALE * settings.rtol, rough)
    limit = jnp.where(settles, left, jnp.clip(left - 1, 1, _ROUGH_LIMIT))  # the last stage settles
    return Goal(share, settings.atol, settings.rtol, limit)


def _without_weakest(fit: PoleFit, single: Array) -> Poles:
    """A pole drops out where its residue is 0: one linear constraint, whose cost is known."""
    poles, signal = fit.basis.poles, fit.signal
    sizes = squares(residues_of(fit.basis, jnp.vstack([signal.coefficients, signal.whitening])))
    cost = sizes[0] / jnp.sum(sizes[1:], 0)
    weakest = lax.argmin(jnp.where(poles.active, cost, np.inf), 0, np.int32)
    mate = place = jnp.arange(poles.active.size, dtype=np.int32)
    if not jnp.iscomplexobj(signal.x):
        mate += jnp.where(single, 0, jnp.sign(poles.values.imag).astype(np.int32))
    return poles._replace(active=poles.active & (place != weakest) & (mate != weakest))


def _terms(fit: PoleFit) -> Array:
    return _BASIS_ROUNDING * matmul(abs(fit.signal.coefficients), abs(fit.signal.rows))


def _matched(fit: PoleFit, values: Array) -> Array:
    return abs(fit.signal.x - values) <= rounding.COMPUTED * epsilon(values) * _terms(fit)
