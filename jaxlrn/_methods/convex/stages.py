"""Fit the free leaves alone, then all, then prove, then fit again from where the proof points."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.control import branch
from jaxlrn._loop.driver import Report, run
from jaxlrn._loop.progress import Progress, continued
from jaxlrn._loop.status import Obstacle, first_of, is_
from jaxlrn._methods.convex import relaxation, search
from jaxlrn._methods.convex.bound import GAIN_ACCURACY, Incumbent
from jaxlrn._methods.convex.lbfgs import Tolerance
from jaxlrn._methods.convex.nodes import FREE, OUT
from jaxlrn._methods.convex.problem import Problem
from jaxlrn._methods.convex.pursuit import blank, fit
from jaxlrn._methods.convex.relaxation import Proof
from jaxlrn._numerics import select
from jaxlrn._results.rounding import ACCURACY, COMPUTED

_BASELINE, _FIRST, _SECOND = range(3)  # the fits, which share one loop so as to compile once
# Iterations on the free leaves, or on a support. They do not count, so any stop is refitted.
_UNCOUNTED = 2000
_SWAMPED = 0.1  # no certificate if rounding is this share of what the limited leaves gain


class Plan(NamedTuple):
    """What is fixed before the program runs."""

    provable: bool  # the problem may be
    search: search.Capacity | None
    progress: int | None  # the length of the bar


class Findings(NamedTuple):
    best: Incumbent
    proof: Proof
    iterations: Array
    refuted: Array  # by a fit


def solve(
    plan: Plan, problem: Problem, x0: Array, tolerance: Tolerance, max_iter: Array
) -> Findings:
    """With a `max_iter` of 0, the objective is infinite."""
    bar, layout = None if plan.progress is None else Progress(plan.progress), problem.layout
    zero, searching = jnp.where(layout.spread(layout.limited), 0, x0), plan.search is not None
    opening = _BASELINE if any(layout.limited) and not all(layout.limited) else _FIRST

    def proved(best: Incumbent, spent: Array, wanted: Array) -> Proof:
        left = jnp.where(wanted, max_iter - spent, 0)
        if plan.search is not None:
            shown = continued(bar, spent, "gap")
            return search.search(problem, best, plan.search, limit=left, progress=shown)
        shown = continued(bar, spent - relaxation.STEPS, "gap", relaxation.STEPS)
        return relaxation.relax(problem, best, limit=left // 2, progress=shown)

    def attempt(state: Findings, count: Array) -> tuple[Findings, Report]:
        (old, baseline), proof, spent, refuted = state
        stage = count + opening
        counted = (stage != _BASELINE) & (not searching)
        new, more, doubtful = fit(
            _of_stage(problem, stage, proof.start, searching),
            proof.start,
            tolerance,
            limit=jnp.where(counted, max_iter - spent, _UNCOUNTED),
            progress=None if searching else continued(bar, spent, "relative gain"),
        )
        spent, refuted = spent + jnp.where(counted, more, 0), refuted | doubtful
        kept = select((stage != _SECOND) | new.beats(old), new, old)
        based = (stage == _BASELINE) & new.usable
        best = Incumbent(kept, jnp.where(based, new.tangent.value, baseline))
        proof = proof._replace(start=jnp.where(based & jnp.all(x0 == zero), new.tangent.x, x0))

        wanted = (stage == _FIRST) & jnp.isfinite(new.tangent.value) & ~refuted
        wanted &= problem.provable | searching
        if plan.provable or searching:
            proof = branch(wanted, lambda: proved(best, spent, wanted), lambda: proof)
        steps = jnp.where(wanted, proof.iterations, 0)
        short = (spent + steps < max_iter) & ~is_(proof.obstacle, Obstacle.NONE)
        again = (stage == _BASELINE) | (steps > 0) & (short | searching)
        return Findings(best, proof, spent + steps, refuted), Report(~again, proof.bound)

    none, lowest = jnp.int32(0), jnp.full((), -jnp.inf, x0.dtype)
    origin = zero if opening == _BASELINE else x0
    unproven = Proof(lowest, origin, none, none, nodes=none if searching else None)
    baseline = _objective_at(problem, zero) if all(layout.limited) else -lowest
    start = Findings(Incumbent(blank(problem, x0), baseline), unproven, none, jnp.array(False))
    attempts, like = jnp.where(max_iter > 0, 3 - opening, 0), (problem, x0, tolerance, max_iter)
    end, _ = run(attempt, start, limit=attempts, progress=None, like=like)
    if bar is not None:
        bar.finish(end.iterations)
    return end._replace(proof=_checked(problem, end))


def _of_stage(problem: Problem, stage: Array, start: Array, searching: bool) -> Problem:
    """Under a constraint a fit can wander uphill, so the second keeps the support it is given."""
    if searching and problem.constraint is not None:
        kind, block = list(problem.layout.leaves(start))[problem.layout.limited.index(True)]
        barred = (stage == _SECOND) & (kind.sizes(block) == 0)
        problem = problem.with_fixed(jnp.where(barred, OUT, FREE))
    limits = (old._replace(r=jnp.where(stage == _BASELINE, 0, old.r)) for old in problem.limits)
    return replace(problem, limits=tuple(limits))


def _objective_at(problem: Problem, x: Array) -> Array:
    """inf unless x is feasible."""
    value = problem.objective(x)
    inside = problem.constraint is None or jnp.all(problem.project(x) == x)
    return jnp.where(inside & jnp.isfinite(value), value, jnp.inf)


def _checked(problem: Problem, end: Findings) -> Proof:
    """The proof, with the one obstacle that stands between the final answer and a certificate."""
    best, proof, found = end.best, end.proof, end.best.fit
    objective, gap = found.tangent.value, found.tangent.value - proof.bound
    # A fit that stays at 0 is optimal by convexity, and has no gain to measure by.
    moved = jnp.any(problem.layout.spread(problem.layout.limited) & (found.tangent.x != 0))
    gain = jnp.where(moved, best.gain(objective), jnp.inf)
    over = (-gap > ACCURACY * abs(objective) + best.allowance) & found.usable
    refuted = end.refuted | is_(proof.obstacle, Obstacle.NOT_CONVEX) | over
    close = gap <= jnp.minimum(ACCURACY * abs(objective), GAIN_ACCURACY * gain) + 2 * best.allowance
    swamped = COMPUTED * found.rounding > _SWAMPED * gain
    obstacle = first_of(
        (~problem.provable, Obstacle.NO_MODULUS),
        (refuted, Obstacle.NOT_CONVEX),
        (close & swamped, Obstacle.ROUNDING),
        (close, Obstacle.NONE),
        (gap <= 4 * best.allowance, Obstacle.ROUNDING),
        (is_(proof.obstacle, Obstacle.NONE), Obstacle.CONDITION),
        otherwise=proof.obstacle,
    )
    bound = jnp.where(refuted | ~problem.provable, -jnp.inf, proof.bound)
    return proof._replace(bound=bound, obstacle=obstacle)
