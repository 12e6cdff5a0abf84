"""Safeguarded Anderson acceleration (type II) of a fixed-point iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrn._batching import in_turn
from jaxlrn._inputs import PyTree
from jaxlrn._numerics import divide, epsilon, matmul, select
from jaxlrn._solvers import trees

MEMORY = 10


class History(NamedTuple):
    """Differences between accepted steps, each scaled so that the residual's has length 1."""

    image_changes: PyTree  # leaves of shape (MEMORY, size), written in a ring
    gap_changes: PyTree
    gram: Array  # of `gap_changes`
    overlap: Array  # of `gap_changes` with `gap`
    damping: Array
    stored: Array  # the differences since the last restart; -1 before any step
    image: PyTree  # the plain step from the last accepted point
    gap: PyTree  # its residual
    size: Array  # and that residual's length
    extrapolated: Array  # the point now being evaluated is not a plain step


def start(z: PyTree, zero: Array) -> History:
    ring = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=(MEMORY, leaf.size)), z)
    gram, row = jnp.broadcast_to(zero, (MEMORY, MEMORY)), jnp.broadcast_to(zero, MEMORY)
    count = zero.astype(jnp.int32) - 1
    return History(ring, ring, gram, row, row, count, z, z, zero, count > 0)


def forget(history: History, condition: Array) -> History:
    """Start again if the condition holds: the map has changed."""
    stored = jnp.where(condition, -1, history.stored)
    return history._replace(stored=stored, extrapolated=history.extrapolated & ~condition)


def advance(
    history: History, image: PyTree, gap: PyTree, size: Array, plain: Array
) -> tuple[PyTree, History]:
    """The next point, given the plain step `image` and the residual `gap` at this one.

    A plain step never increases the residual. An extrapolation that does is dropped for
    the plain step that it replaced, and the memory restarts.
    """
    rejected = history.extrapolated & ~(size <= history.size)
    image, gap, size = select(
        rejected, (history.image, history.gap, history.size), (image, gap, size)
    )
    count = jnp.where(rejected, 0, history.stored + 1)

    gap_change = trees.subtract(gap, history.gap)
    image_change = trees.subtract(image, history.image)
    change = jnp.where(count > 0, trees.length(gap_change), 0)
    inverse, slot = divide(1, change), (count - 1) % MEMORY

    def write(ring: PyTree, difference: PyTree) -> PyTree:
        rows = trees.times(difference, inverse)
        return jax.tree.map(lambda old, row: old.at[slot].set(row.ravel()), ring, rows)

    gap_changes = write(history.gap_changes, gap_change)
    image_changes = write(history.image_changes, image_change)
    products = jax.tree.map(lambda ring: matmul(ring, jnp.conj(ring[slot])), gap_changes)
    row = trees.total(products, size.dtype)
    gram = history.gram.at[slot].set(row).at[:, slot].set(row)
    newest = jax.tree.map(lambda ring, g: matmul(ring[slot], jnp.conj(g.ravel())), gap_changes, gap)
    overlap = (history.overlap + change * row).at[slot].set(trees.total(newest, size.dtype))
    # While the iterates drift with a steady residual, this damps the weights to 0.
    stride = jnp.minimum(trees.length(image_change) * inverse, 1 / epsilon(size))
    damping = history.damping.at[slot].set(epsilon(size) ** 0.75 * (1 + stride**2))

    live = jnp.arange(MEMORY, dtype=count.dtype) < count
    system = jnp.where(live[:, None] & live[None, :], gram, 0) + jnp.diag(
        jnp.where(live, damping, 1)
    )
    weights = in_turn(jnp.linalg.solve, system, jnp.where(live, overlap, 0))
    extrapolated = (count > 0) & ~plain & jnp.all(jnp.isfinite(weights))
    weights = jnp.where(extrapolated, weights, 0)
    point = jax.tree.map(
        lambda leaf, ring: leaf - matmul(weights.astype(ring.dtype), ring).reshape(leaf.shape),
        image,
        image_changes,
    )
    return point, History(
        image_changes, gap_changes, gram, overlap, damping, count, image, gap, size, extrapolated
    )
