"""Fit, then prove, then fit again from where the proof points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.control import branch, choose, scalar_block
from jaxlrn._loop.driver import Report, run
from jaxlrn._loop.progress import Progress, continued
from jaxlrn._loop.status import Obstacle, Status, first_of, is_
from jaxlrn._methods.convex import relaxation, search
from jaxlrn._methods.convex.fit import Fit, blank, fit
from jaxlrn._methods.convex.lbfgs import Tolerance
from jaxlrn._methods.convex.problem import Problem
from jaxlrn._methods.convex.relaxation import Proof
from jaxlrn._results.rounding import ACCURACY, SHARED

_REFIT = 2000  # iterations on a vector's support; they do not count, so any stop is refitted


class Plan(NamedTuple):
    """What is fixed before the program runs."""

    bounded: bool  # the modulus may be above 0
    search: search.Size | None
    progress: int | None  # the length of the bar


class Outcome(NamedTuple):
    fit: Fit
    proof: Proof
    iterations: Array


class _State(NamedTuple):
    outcome: Outcome
    refuted: Array  # by a fit


def solve(
    plan: Plan, problem: Problem, x0: Array, tolerance: Tolerance, max_iter: Array
) -> Outcome:
    """With a `max_iter` of 0, the objective is infinite."""
    bar = None if plan.progress is None else Progress(plan.progress)
    none, lowest = jnp.int32(0), jnp.full((), -jnp.inf, x0.dtype)
    nodes = None if plan.search is None else none
    unproven = Proof(lowest, x0, none, first_of(otherwise=Obstacle.NO_MODULUS), nodes)

    def proved(found: Fit, spent: Array, wanted: Array) -> Proof:
        left = jnp.where(wanted, max_iter - spent, 0)
        if plan.search is not None:
            shown = continued(bar, spent, "gap")
            return search.search(problem, found, plan.search, limit=left, progress=shown)
        shown = continued(bar, spent - relaxation.STEPS, "gap", relaxation.STEPS)
        return relaxation.relax(problem, found, limit=left // 2, progress=shown)

    def attempt(state: _State, count: Array) -> tuple[_State, Report]:
        (best, proof, spent), first = state.outcome, count == 0
        searching = (plan.search is not None) & (problem.modulus > 0)
        limit = jnp.where(searching, _REFIT, max_iter - spent)
        shown = None if plan.search else continued(bar, spent, "relative gain")
        new, more, doubtful = fit(problem, proof.start, tolerance, limit=limit, progress=shown)

        def decide() -> tuple[Array, ...]:
            refuted = state.refuted | doubtful
            wanted = first & (problem.modulus > 0) & jnp.isfinite(new.tangent.value) & ~refuted
            return first | _beats(new, best), spent + jnp.where(searching, 0, more), refuted, wanted

        better, used, refuted, wanted = scalar_block(decide)
        if plan.bounded:
            proof = branch(wanted, lambda: proved(new, used, wanted), lambda: proof)
        steps = jnp.where(wanted, proof.iterations, 0)
        again = (steps > 0) & (
            searching | (used + steps < max_iter) & ~is_(proof.obstacle, Obstacle.NONE)
        )
        outcome = Outcome(choose(better, new, best), proof, used + steps)
        return _State(outcome, refuted), Report(~again, lowest)

    start = _State(Outcome(blank(problem, x0), unproven, none), jnp.array(False))
    attempts, like = jnp.where(max_iter > 0, 2, 0), (problem, x0, tolerance, max_iter)
    ((best, proof, spent), doubtful), _ = run(
        attempt, start, limit=attempts, progress=None, like=like
    )
    if bar is not None:
        bar.finish(spent)

    def checked() -> tuple[Array, Array]:
        objective = best.tangent.value
        over = proof.bound - objective > ACCURACY * abs(objective) + SHARED * best.rounding
        refuted = doubtful | is_(proof.obstacle, Obstacle.NOT_CONVEX) | (over & _usable(best))
        flat = ~(problem.modulus > 0)  # under `vmap`, such a row has gone through the proof too
        cases = (flat, Obstacle.NO_MODULUS), (refuted, Obstacle.NOT_CONVEX)
        obstacle = first_of(*cases, otherwise=proof.obstacle)
        return jnp.where(flat | refuted, -jnp.inf, proof.bound), obstacle

    bound, obstacle = scalar_block(checked)
    return Outcome(best, proof._replace(bound=bound, obstacle=obstacle), spent)


def _usable(found: Fit) -> Array:
    return jnp.isfinite(found.tangent.value) & ~is_(found.status, Status.INFEASIBLE)


def _beats(new: Fit, old: Fit) -> Array:
    """Within rounding, the fit that converged is the better one."""
    margin = SHARED * jnp.where(is_(old.status, Status.CONVERGED), old.rounding, -old.rounding)
    lower = new.tangent.value < old.tangent.value - margin
    return _usable(new) & (lower | ~_usable(old))
