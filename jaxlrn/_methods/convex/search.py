"""Branch and bound for the best r entries of a vector, on the perspective relaxation.

A fixed number of nodes are worked on side by side, each in a lane. A lane that branches goes on
with the child that takes the entry in, and so dives to an answer. The other child waits in a pool,
from which free lanes take the lowest bounds. Some lanes prove nothing: these scouts dive from
random neighbourhoods of a good answer, as in large neighbourhood search with restarts.

After Liu, Rosen, Zhong and Rudin (arXiv:2304.06686), and Liu, Lodi and Shafiee (arXiv:2603.01306).
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._loop.driver import Report, run
from jaxlrn._loop.progress import Progress
from jaxlrn._loop.status import Obstacle, first_of
from jaxlrn._methods.convex import nodes
from jaxlrn._methods.convex.bound import Incumbent
from jaxlrn._methods.convex.leaves import Free, Vector
from jaxlrn._methods.convex.nodes import Lane, Node, Tree, Work
from jaxlrn._methods.convex.problem import Layout, Problem
from jaxlrn._methods.convex.relaxation import Proof
from jaxlrn._numerics import select
from jaxlrn._results.rounding import ACCURACY

T = TypeVar("T")
_STRIDE = 4  # iterations to an accelerator's test of whether the search is done
_LANES, _FEW, _MANY = 32, 4, 24  # and how many of them are scouts:
_TRIAL, _REMOTE = 32, 0.5  # many, if after so many iterations the gap is still this wide
_POOL_ENTRIES, _SMALLEST_POOL, _LARGEST_POOL = 2**22, 128, 8192
# A node is closed if it cannot gain this share of the objective, or of the gain.
_CUT = ACCURACY / 20
# With half of the iterations spent, a narrow gap matters more than a proof that may not come.
_FRONT = 0.25  # From then on, only nodes in this lowest share of the gap are split.
# The search goes on for so many iterations after a proof, and for half as many as came before it,
_AFTER_PROOF, _WITHOUT_ANSWER = 32, 1000  # or for so many with no feasible answer.
# These count dives, for each of the r places. Where there can be no proof, the search goes on for
# so many after its last gain. Under a constraint the relaxation tells less of which entry to take.
_AFTER_GAIN, _AFTER_CONSTRAINED_GAIN = 150, 2000
_RESTART = 30  # after so many that gain nothing, the scouts start afresh


class Capacity(NamedTuple):
    lanes: int
    pool: int


class _Search(NamedTuple):
    lanes: Lane
    pool: Node
    best: Node  # its bound is its objective
    centre: Node  # the best answer since the scouts last started afresh
    fruitless: Array  # their dives since it last improved
    # The best answer lies in a node that was closed, or given up, or is open. Their bounds:
    cutoff: Array
    dropped: Array
    lowest: Array
    nodes: Array
    clock: Array  # it counts iterations; or dives, where there can be no proof
    deadline: Array

    @property
    def bound(self) -> Array:
        return jnp.minimum(jnp.minimum(self.cutoff, self.dropped), self.lowest)


def capacity_for(layout: Layout) -> Capacity | None:
    """None unless one vector is the only leaf with a limit."""
    if [type(kind) for kind in layout.kinds if type(kind) is not Free] != [Vector]:
        return None
    entries = sum(leaf.size for leaf in layout.types)
    return Capacity(_LANES, min(max(_POOL_ENTRIES // entries, _SMALLEST_POOL), _LARGEST_POOL))


def search(
    problem: Problem, first: Incumbent, size: Capacity, *, limit: Array, progress: Progress | None
) -> Proof:
    """If the problem is not `provable`, the bounds only guide the search."""
    tree, provable = Tree(problem, first), problem.provable

    def advance(state: _Search, count: Array) -> tuple[_Search, Report]:
        work, before = jax.vmap(tree.worked)(state.lanes), state.best.bound
        found = work.lane.node(work.lane.fixed, work.objective)
        found = jax.tree.map(lambda rows: rows[jnp.argmin(work.objective)], found)
        best = select(found.bound < before, found, state.best)
        objective, measure = best.bound, first.rounded_as(problem, best.x, best.bound)
        margin = _CUT * jnp.minimum(abs(objective), first.gain(objective)) + measure.allowance
        state = state._replace(best=best, cutoff=jnp.fmin(state.cutoff, objective - margin))
        state, aim = _recentred(tree, state, found, margin)
        cutoffs = jnp.where(state.lanes.scouting, aim, state.cutoff)
        state = _branched(tree, state, work, cutoffs, late=count > limit // 2)
        state, dives = _refilled(tree, state, state.lanes.bound >= cutoffs, count)

        clock = jnp.where(provable, count, state.clock + dives)
        unproven = (objective < jnp.inf) & ~measure.is_proven(objective, state.lowest)
        pending = jnp.where(provable, unproven, objective < before - margin)
        deadline = jnp.where(pending, clock * 3 // 2 + patience, state.deadline)
        done = (state.lowest >= state.cutoff) | (clock >= deadline)
        report = Report(
            done | jnp.any(state.lanes.iterate.refuted), (objective - state.bound) / abs(objective)
        )
        return state._replace(clock=clock, deadline=deadline), report

    dives = _AFTER_GAIN if problem.constraint is None else _AFTER_CONSTRAINED_GAIN
    root, patience = tree.root(), jnp.where(provable, _AFTER_PROOF, dives * tree.r)
    empty, usable = -root.bound, first.fit.usable
    lanes = _copies(root, size.lanes)._replace(
        bound=jnp.where(np.arange(size.lanes) == 0, root.bound, empty)
    )
    pool = _copies(root.node(root.fixed, empty), size.pool)
    best = root.node(root.fixed, jnp.where(usable, first.fit.tangent.value, empty))
    deadline = jnp.where(usable | ~provable, patience, _WITHOUT_ANSWER)
    none, one = jnp.int32(0), jnp.int32(1)
    start = _Search(lanes, pool, best, best, none, empty, empty, root.bound, one, none, deadline)
    end, count = run(
        advance, start, limit=limit, progress=progress, like=(problem, first), stride=_STRIDE
    )
    obstacle = first_of(
        (jnp.any(end.lanes.iterate.refuted), Obstacle.NOT_CONVEX),
        (
            (count >= limit) & (end.lowest < jnp.minimum(end.dropped, end.cutoff)),
            Obstacle.ITERATIONS,
        ),
        (end.dropped <= end.bound, Obstacle.DROPPED),
        otherwise=Obstacle.NONE,
    )
    return Proof(end.bound, end.best.x, count, obstacle, end.nodes)


def _recentred(tree: Tree, state: _Search, found: Node, margin: Array) -> tuple[_Search, Array]:
    """Second comes the scouts' cutoff. A restart closes them all, or they would lead back."""
    centre = select(found.bound < state.centre.bound, found, state.centre)
    stale = state.fruitless > _RESTART * tree.r
    fruitless = jnp.where(stale | (found.bound + margin < state.centre.bound), 0, state.fruitless)
    centre = centre._replace(bound=jnp.where(stale, jnp.inf, centre.bound))
    aim = jnp.where(stale, -jnp.inf, jnp.fmin(centre.bound - margin, jnp.inf))
    return state._replace(centre=centre, fruitless=fruitless), aim


def _branched(tree: Tree, state: _Search, work: Work, cutoffs: Array, *, late: Array) -> _Search:
    """Each lane decides on its node. What a scout leaves behind is forgotten."""
    cutoff, scouts = state.cutoff, work.lane.scouting
    front = jnp.fmin(state.lowest + _FRONT * (cutoff - state.lowest), cutoff)
    fronts = jnp.where(late & ~scouts, front, cutoffs)
    lanes, waiting, given_up, split = jax.vmap(tree.decided)(work, cutoffs, fronts)
    waiting = waiting._replace(bound=jnp.where(scouts, jnp.inf, waiting.bound))
    pool, displaced = _push(state.pool, waiting, cutoff)
    lost = jnp.minimum(jnp.where(scouts, jnp.inf, given_up), displaced)
    dropped, made = jnp.minimum(state.dropped, jnp.min(lost)), 2 * nodes.count(split & ~scouts)
    return state._replace(lanes=lanes, pool=pool, dropped=dropped, nodes=state.nodes + made)


def _refilled(tree: Tree, state: _Search, idle: Array, count: Array) -> tuple[_Search, Array]:
    """Each idle lane takes a node from the pool, or starts a dive. The dives are counted."""
    objective = state.best.bound
    remote = ~tree.problem.provable | (objective - state.lowest > _REMOTE * abs(objective))
    wanted = jnp.where(remote & (count >= _TRIAL), _MANY, _FEW) * len(idle) // _LANES
    numbers = jnp.arange(len(idle), dtype=jnp.int32)
    scouts = numbers >= len(idle) - wanted
    pool, popped = _pop(state.pool, idle & ~scouts, state.cutoff)
    seeds = count * len(idle) + numbers
    near, boldness = jax.vmap(tree.neighbourhood, (None, 0))(state.centre, seeds)
    following = jax.vmap(select)(scouts, near, popped)
    lanes = jax.vmap(tree.loaded)(state.lanes, following, jnp.where(scouts, boldness, 0), idle)
    lowest = jnp.min(jnp.where(lanes.scouting, jnp.inf, lanes.bound), initial=jnp.min(pool.bound))
    dives = nodes.count(idle & scouts)
    state = state._replace(lanes=lanes, pool=pool, lowest=lowest, fruitless=state.fruitless + dives)
    return state, dives


def _copies(tree: T, count: int) -> T:
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), tree)


def _places(wanted: Array, pool: Node, cutoff: Array, *, sign: int) -> Array:
    """A place for each lane that wants one, in falling order of `sign` times the bound."""
    largest = float(np.finfo(np.float32).max)  # the order is only a guide, so float32 will do
    keys = jnp.clip((pool.bound - cutoff).astype(np.float32), -largest, 0)
    _, order = lax.top_k(sign * jnp.where(pool.bound < cutoff, keys, np.inf), len(wanted))
    return jnp.where(wanted, order[jnp.cumsum(wanted, dtype=jnp.int32) - 1], len(pool.bound))


def _at(pool: Node, places: Array) -> Node:
    """Past the end there is no node."""
    found = jax.tree.map(lambda a: a.at[places].get(mode="clip"), pool)
    return found._replace(bound=jnp.where(places < len(pool.bound), found.bound, jnp.inf))


def _push(pool: Node, new: Node, cutoff: Array) -> tuple[Node, Array]:
    """In a full pool the highest bounds give way, and are returned."""
    places = _places(new.bound < cutoff, pool, cutoff, sign=1)
    displaced = _at(pool, places).bound
    return jax.tree.map(lambda a, b: a.at[places].set(b, mode="drop"), pool, new), displaced


def _pop(pool: Node, wanted: Array, cutoff: Array) -> tuple[Node, Node]:
    places = _places(wanted, pool, cutoff, sign=-1)
    return pool._replace(bound=pool.bound.at[places].set(jnp.inf, mode="drop")), _at(pool, places)
