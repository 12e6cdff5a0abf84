"""Stepwise regression for the poles: add a term or drop one, and fit all poles after each.

The first round adds terms up to r poles. The next goes two poles beyond, and drops those that the
fit misses least; it repeats while it gains. Further rounds start from nothing, each with another
first term. Then the best fit settles to the tolerance.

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
from jaxlrn._methods.exponentials import fit
from jaxlrn._methods.exponentials.basis import residues
from jaxlrn._methods.exponentials.fit import Fit, Goal
from jaxlrn._methods.exponentials.periodogram import with_next_term
from jaxlrn._methods.exponentials.poles import Poles
from jaxlrn._methods.weighted import Squares, Weighting
from jaxlrn._numerics import divide, epsilon, matmul, select, squares
from jaxlrn._results import rounding

_SPARE = 2  # poles beyond r: one real oscillation
# The share of the residual that a fit may leave removable: while more terms are sure to come,
_EARLY_SHARE = 0.2
_ROUGH_SHARE = 0.03  # when fits are compared, which puts the objective within 0.05%,
_SETTLED_SHARE = 10  # and, times rtol, at the end
_ROUGH_LIMIT = 12  # iterations of any fit but the last
_EXACT = 2  # roundings of the objective, below which more terms have nothing to fit

_RESTARTS = 2  # where gaps or weights allow aliases:
_ALIASED = 0.7  # the effective sample size (Kish's) is under this share of the length
_CHEAP = 2**13  # any other signal gets one restart, up to this length times r

_FIRST_CAP = 3  # times the weights' geometric mean
_CAP_FACTOR = 100
_SURPRISE = 1.1  # an objective that rises by this factor with the cap calls for new rounds
_BASIS_ROUNDING = 4  # the basis signals are off by this many times the rounding of their sum

_ADD, _DROP, _SETTLE = map(np.int32, range(3))


class Found(NamedTuple):
    fit: Fit
    residues: Array  # of the signal, at each pole
    x: Array
    known: Array  # how many samples are
    cap: Array
    status: Array
    iterations: Array


class _Candidate(NamedTuple):
    fit: Fit
    residues: Array  # of the basis signals, a row for each pole


class _Plan(NamedTuple):
    """What the next stage does."""

    action: Array
    goal: Goal
    size: Array  # how many poles it starts with
    rising: Array  # the round is still on its way up
    single: Array  # it adds or drops one pole, and not a conjugate pair
    failures: Array  # rounds in a row that gained nothing; -1 in the first
    record: Array  # the objective that a round has to beat
    avoided: tuple[Array, ...]  # the frequencies that earlier rounds began with
    cap: Array
    iterations: Array
    status: Array


def search(loss: Squares, rank: Rank, weighting: Weighting, settings: Settings) -> Found:
    values, length, r, bar = loss.values, loss.values.size, rank.r, settings.bar()
    cap, share = np.array([_FIRST_CAP, _ROUGH_SHARE], loss.weights.dtype)
    capped = jnp.minimum(loss.weights, cap)
    known, aliased, even = jnp.int32(length), jnp.array(False), weighting.binary
    if not weighting.equal:  # XLA is slow to add up constants
        known, total, energy = totals((capped > 0).astype(np.int32), capped, capped**2)
        aliased = total**2 < _ALIASED * length * energy

    def planned(plan: _Plan, count: Array, objective: Array, exact: Array) -> _Plan:
        """After a stage that left `count` poles."""
        settling, most = plan.action == _SETTLE, lax.clamp(r, known >> 1, r + _SPARE)
        rising = plan.rising & (count < lax.select(plan.failures == 0, most, r))
        ended = settling | (~rising & (count == r))
        fell = objective < (1 - rounding.ACCURACY) * plan.record
        again = lax.select(settling, objective > _SURPRISE * plan.record, fell)
        failures = jnp.where(ended, jnp.where(again, 0, plan.failures + 1), plan.failures)
        cheap = (r <= _CHEAP // length).astype(np.int32)
        restarts = jnp.where(aliased, _RESTARTS, cheap)
        left = settings.max_iter - plan.iterations
        settle = exact | (failures > restarts) | (left <= plan.iterations) | (settling & ~again)
        settle |= ended & (most == r)
        count, rising = jnp.where(ended & (failures > 0), 0, count), rising | ended
        # The first round drops a whole pair though one pole would do. Later ones try the other way.
        single = (count == r - 1) | ((count == r + 1) & (failures >= 0))
        rough = jnp.where(count + _SPARE < r, _EARLY_SHARE, _ROUGH_SHARE)
        return plan._replace(
            action=lax.select(settle, _SETTLE, lax.select(rising | (count < r), _ADD, _DROP)),
            goal=Goal(
                share=jnp.where(settle, _SETTLED_SHARE * settings.rtol, rough),
                atol=settings.atol / loss.unit,
                limit=lax.select(settle, left, jnp.minimum(left, _ROUGH_LIMIT)),
            ),
            size=count,
            rising=rising,
            single=lax.select(rising, count + 1 == most, single),
            failures=failures,
            record=lax.select(settling | (ended & again), objective, plan.record),
            cap=lax.select(settling & settle, _CAP_FACTOR * plan.cap, plan.cap),
        )

    def stage(state: tuple[_Candidate, _Candidate, _Plan], _: Array) -> tuple:
        last, best, plan = state
        root = loss.weights if even else lax.sqrt(jnp.minimum(loss.weights, plan.cap))
        actions = (
            lambda: with_next_term(values, root, last.fit, plan.size, plan.single, plan.avoided),
            lambda: (_without_weakest(last, plan.single), plan.size),
            lambda: (best.fit.basis.poles, plan.size),
        )
        poles, frequency = lax.switch(plan.action, [varying(action, state) for action in actions])
        found, converged, taken = fit.refine(
            values, root, poles, last.fit, plan.goal, settings.rtol
        )
        count = lax.reduce_sum(poles.active.astype(np.int32), (0,))
        loose = False if even else jnp.any((loss.weights > plan.cap) & ~_matched(found, values))

        settling, iterations = plan.action == _SETTLE, plan.iterations + taken
        better = settling | ((count <= r) & (found.objective < best.fit.objective))
        exact = (count <= r) & (found.objective <= _EXACT * found.rounding)
        following = planned(plan._replace(iterations=iterations), count, found.objective, exact)
        done = settling & (following.action == _SETTLE) & jnp.logical_not(loose)
        began = (plan.size == 0) & ~settling
        avoided = select(began, (frequency, *plan.avoided[:-1]), plan.avoided)
        status = first_of((converged & done, Status.CONVERGED), otherwise=Status.UNFINISHED)
        following = following._replace(status=status, avoided=avoided)
        better, done, following = better, done | (iterations >= settings.max_iter), following
        if bar is not None:
            removable = jnp.linalg.norm(found.tangent.coordinates)
            bar.report(following.iterations, divide(removable, found.objective))
        each = residues(found.basis, jnp.zeros_like(poles.fine))
        new = _Candidate(found, each)
        return (new, select(better, new, best), following), driver.Report(done, found.objective)

    none = fit.blank(values, rank.width + _SPARE)
    zero, before, limit, nowhere = np.array(
        [0, -1, min(_ROUGH_LIMIT, settings.max_iter), -length], np.int32
    )
    plan = _Plan(
        action=zero + _ADD,
        goal=Goal(share, none.rounding, limit),
        size=zero,
        rising=jnp.array(True),
        single=r == 1,
        failures=before,
        record=none.objective,
        avoided=(nowhere,) * _RESTARTS,
        cap=cap,
        iterations=zero,
        status=first_of(otherwise=Status.UNFINISHED),
    )
    empty, like = _Candidate(none, none.basis.slopes.T), (loss, rank, settings)
    (_, best, plan), _ = driver.run(
        stage, (empty, empty, plan), limit=settings.max_iter, progress=None, like=like
    )
    if bar is not None:
        bar.finish(plan.iterations)
    x = best.fit.signal.x
    x = x if even else rounding.snapped(x, values, loss.weights, _terms(best.fit))
    at_poles = _of_sums(best, best.fit.signal.coefficients[None])[0]
    last_cap = plan.cap / _CAP_FACTOR
    return Found(best.fit, at_poles, x, known, last_cap, plan.status, plan.iterations)


def _terms(found: Fit) -> Array:
    return _BASIS_ROUNDING * matmul(abs(found.signal.coefficients), abs(found.signal.rows))


def _matched(found: Fit, values: Array) -> Array:
    return abs(found.signal.x - values) <= rounding.COMPUTED * epsilon(values) * _terms(found)


def _of_sums(candidate: _Candidate, coefficients: Array) -> Array:
    """The residues of the signals with these rows of coefficients."""
    each = candidate.residues[None, :, :-1]
    return lax.reduce_sum(each * coefficients.astype(each.dtype)[:, None], (2,))


def _without_weakest(candidate: _Candidate, single: Array) -> Poles:
    """A pole drops out where its residue is 0: one linear constraint, whose cost is known."""
    poles, signal = candidate.fit.basis.poles, candidate.fit.signal
    sizes = squares(_of_sums(candidate, jnp.vstack([signal.coefficients, signal.whitening])))
    cost = sizes[0] / lax.reduce_sum(sizes[1:], (0,))
    height = 0 * cost if jnp.iscomplexobj(signal.x) else poles.values.imag
    weakest = lax.argmin(jnp.where(poles.active, cost, np.inf), 0, np.int32)
    place = np.arange(poles.active.size, dtype=np.int32)
    mate = lax.select(single, place, place + lax.sign(height).astype(np.int32))
    return poles._replace(active=poles.active & (place != weakest) & (mate != weakest))
