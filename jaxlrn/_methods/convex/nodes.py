"""One node of branch and bound: some entries of a vector fixed in, and some fixed out."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrn._methods.convex import fista, lagrangian
from jaxlrn._methods.convex.bound import Incumbent
from jaxlrn._methods.convex.lagrangian import Multiplier
from jaxlrn._methods.convex.problem import Problem, Tangent
from jaxlrn._numerics import pseudorandom, select
from jaxlrn._results.rounding import ACCURACY

IN, FREE, OUT = np.int8(1), np.int8(0), np.int8(-1)
_STEPS = 4  # in an iteration
_CAUTION = 0.2  # the share of its own gap by which a node must lie under the front to be split
_PATIENCE, _LEAF_PATIENCE = 32, 512  # iterations, before a node is split anyway, or given up
_RELEASED, _RIVALS = 3, 5  # a neighbourhood's most further entries released, and fewest rivals
# A lane that proves nothing guesses a modulus, as a share of the curvature. A faint one is nearly
# always true, and a scout draws a bolder one, up to 1, which makes its choices greedy.
_FAINT = 1e-3


class Node(NamedTuple):
    fixed: Array
    x: Array
    normal: Array | None  # to the constraint's set
    bound: Array  # inf stands for no node


class Lane(NamedTuple):
    """A node that is being worked on."""

    fixed: Array
    iterate: fista.Momentum
    bound: Array
    age: Array
    boldness: Array  # a scout's guess of the modulus, and 0 for a node of the tree

    @property
    def scouting(self) -> Array:
        return self.boldness > 0

    def node(self, fixed: Array, bound: Array) -> Node:
        multiplier = self.iterate.multiplier
        return Node(fixed, self.iterate.tangent.x, multiplier and multiplier.normal, bound)


class Work(NamedTuple):
    """What an iteration has shown of a node."""

    lane: Lane
    if_in: Array  # the bounds of its children, with each free entry in,
    if_out: Array  # and with each out
    ceiling: Array  # an estimate from above of its relaxation's optimum
    objective: Array  # of the lane's point, or inf if that is no answer


class Decision(NamedTuple):
    lane: Lane
    waiting: Node  # for the pool
    given_up: Array  # the bound of a leaf that cannot be closed
    split: Array


def count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


class Tree:
    """The nodes of a problem in which one vector has a limit."""

    def __init__(self, problem: Problem, best: Incumbent) -> None:
        self.problem, self.best, self.metric = problem, best, best.fit.metric
        self.place = problem.layout.limited.index(True)
        self.r = jnp.minimum(problem.limits[self.place].r, len(self._sizes(best.fit.tangent.x)))

    def root(self) -> Lane:
        x, objective, _ = tangent = self.best.fit.tangent
        fixed, bound = jnp.zeros_like(self._sizes(x), np.int8), jnp.full_like(objective, -jnp.inf)
        iterate = fista.starting_at(tangent, self.best.fit.multiplier)
        return Lane(fixed, iterate, bound, jnp.int32(0), jnp.zeros_like(bound))

    def neighbourhood(self, centre: Node, seed: Array) -> tuple[Node, Array]:
        """A few of the centre's entries are released, to compete with a random share of the rest.

        Half of those few are left out, so that something changes. A centre with an infinite bound
        holds no entry. Second comes the boldness.
        """
        sizes = self._sizes(centre.x)
        draws = pseudorandom(sizes, seed * len(sizes))
        bold, narrow, few = abs(pseudorandom(jnp.zeros(3, sizes.dtype), -3 * seed - 3))
        held = (sizes != 0) & (centre.bound < jnp.inf)
        least = jnp.min(jnp.where(held, abs(draws), 1))
        released = abs(draws) <= least + few * _RELEASED / self.r.astype(sizes.dtype)
        rival = abs(draws) <= min(_RIVALS / len(sizes), 1) ** narrow
        stays = jnp.where(held, (draws > 0) & (abs(draws) > least), rival)
        fixed = jnp.where(held & ~released, IN, jnp.where(stays, FREE, OUT))
        bound = jnp.full_like(centre.bound, -jnp.inf)
        return centre._replace(fixed=fixed, bound=bound), _FAINT ** (bold * 2 / 3)

    def loaded(self, lane: Lane, node: Node, boldness: Array, wanted: Array) -> Lane:
        unknown = Tangent(node.x, jnp.full_like(node.bound, jnp.nan), jnp.zeros_like(node.x))
        weight = self.metric.curvature()
        multiplier = None if node.normal is None else Multiplier(node.normal, weight)
        iterate = fista.starting_at(unknown, multiplier)._replace(
            step=lane.iterate.step, refuted=lane.iterate.refuted
        )
        return select(wanted, Lane(node.fixed, iterate, node.bound, jnp.int32(0), boldness), lane)

    def worked(self, lane: Lane) -> Work:
        proving = self.problem.provable & ~lane.scouting
        problem = self._problem_of(lane, proving)
        iterate = fista.advance(problem, lane.iterate, self.metric, _STEPS)
        minorant = self.best.minorant(problem, iterate.tangent, iterate.multiplier)
        iterate, away = fista.with_next_multiplier(problem, iterate, self.metric)
        iterate = iterate._replace(refuted=iterate.refuted & proving)

        new = minorant.least(problem)
        kind, g, x = list(problem.layout.leaves(minorant.g, minorant.x))[self.place]
        losses = kind.selection(g, x, problem.limits[self.place])
        bound, objective = jnp.maximum(lane.bound, new), iterate.tangent.value + away
        answer = self._is_answer(iterate.tangent.x) & jnp.isfinite(objective)
        return Work(
            lane=lane._replace(iterate=iterate, bound=bound, age=lane.age + 1),
            if_in=jnp.fmax(bound, new + losses.if_in),
            if_out=jnp.fmax(bound, new + losses.if_out),
            ceiling=iterate.ceiling + away,
            objective=jnp.where(answer, objective, jnp.inf),
        )

    def decided(self, work: Work, cutoff: Array, front: Array) -> Decision:
        """A node is closed at the cutoff. Between the front and the cutoff, it is put back."""
        lane, if_in, if_out, ceiling, _ = work
        bound, gap = lane.bound, work.ceiling - lane.bound
        fixed = jnp.where(if_in >= cutoff, OUT, jnp.where(if_out >= cutoff, IN, FREE))
        fixed = jnp.where(lane.fixed == FREE, fixed, lane.fixed)
        leaf = (count(fixed == IN) >= self.r) | (count(fixed != OUT) <= self.r)

        # More steps cannot close a node whose relaxation lies under the front.
        hopeless = ceiling + _CAUTION * gap < front
        split = (bound < front) & ~leaf & (hopeless | (lane.age >= _PATIENCE))
        patience = jnp.where(cutoff < jnp.inf, _LEAF_PATIENCE, _PATIENCE)  # it may be infeasible
        own = self.best.rounded_as(self.problem, lane.iterate.last, ceiling)
        solved = (lane.age >= _PATIENCE) & (gap <= 2 * own.allowance)
        given_up = (bound < front) & leaf & (solved | (lane.age >= patience))
        weights = jnp.where(fixed == FREE, self._sizes(self.metric.scale * lane.iterate.last), -1)
        entry = split & (jnp.arange(len(fixed)) == jnp.argmax(weights))
        inside, outside = (jnp.max(jnp.where(entry, b, bound)) for b in (if_in, if_out))
        following = lane._replace(
            fixed=jnp.where(entry, IN, fixed),
            bound=jnp.where((bound < front) & ~given_up, inside, jnp.inf),
            age=jnp.where(split, 0, lane.age),
        )
        outside = jnp.where(split | (bound >= front), outside, jnp.inf)
        waiting = lane.node(jnp.where(entry, OUT, fixed), outside)
        return Decision(following, waiting, jnp.where(given_up, bound, jnp.inf), split)

    def _problem_of(self, lane: Lane, proving: Array) -> Problem:
        problem, layout = self.problem.with_fixed(lane.fixed), self.problem.layout
        guess = jnp.maximum(lane.boldness, _FAINT) * self.metric.scale**2
        lacking = layout.spread(layout.limited) & ~proving & (guess > problem.modulus)
        return replace(problem, promise=jnp.where(lacking, guess - problem.ridge, problem.promise))

    def _is_answer(self, x: Array) -> Array:
        few, problem = count(self._sizes(x) != 0) <= self.r, self.problem
        if problem.constraint is None:
            return few
        return few & (lagrangian.distance(problem, x, problem.project(x)) <= ACCURACY)

    def _sizes(self, x: Array) -> Array:
        kind, block = list(self.problem.layout.leaves(x))[self.place]
        return kind.sizes(block)
