"""Safeguarded Anderson acceleration (type II) of a fixed-point iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._batching import in_turn
from jaxlrn._numerics import PyTree, divide, epsilon, select
from jaxlrn._solvers.loop import trees

MEMORY = 6
_STORED_LENGTH = 4096  # lifts the entries of a long vector out of float16's underflow
_LONGEST_REST = 64


class History(NamedTuple):
    """Differences between accepted iterations, as directions in half the precision.

    They only shape a guess, which the next residual tests.
    """

    image_changes: PyTree  # real leaves, each a ring of MEMORY
    mismatch_changes: PyTree
    gram: Array  # of `mismatch_changes`
    strides: Array  # each image change's length over its mismatch change's
    stored: Array  # the differences since the last restart; negative before any iteration
    image: PyTree  # where the plain iteration goes from the last accepted point
    mismatch: PyTree  # that point's
    residual: Array
    leap: Array  # from `image` to the point now being evaluated; 0 if it is no guess
    failures: Array  # guesses dropped in a row


def start(z: PyTree, zero: Array) -> History:
    def ring(part: Array) -> Array:
        half = jnp.float32 if part.dtype == jnp.float64 else jnp.float16
        return jnp.zeros((MEMORY, *part.shape), half)

    rings = jax.tree.map(ring, trees.real_parts(z))
    return History(
        image_changes=rings,
        mismatch_changes=rings,
        gram=jnp.zeros((MEMORY, MEMORY), zero.dtype),
        strides=jnp.zeros(MEMORY, zero.dtype),
        stored=jnp.int32(-2),  # the loop's first point is a blank
        image=z,
        mismatch=z,
        residual=zero,
        leap=zero,
        failures=jnp.int32(0),
    )


def forget(history: History, condition: Array) -> History:
    """Start again if the condition holds: the map has changed."""
    stored, leap = select(condition, (-1, 0), (history.stored, history.leap))
    return history._replace(stored=stored, leap=leap)


def is_rejected(history: History, residual: Array, reach: Array) -> Array:
    """Is the point just evaluated a guess that did not pay for its leap?

    A plain iteration never raises the residual. A guess must lower it, by the share of
    `reach` that it leapt. So all leaps together are at most reach * log(1 / tolerance): they
    cannot carry the iterate off along a direction in which the residual is flat.
    """
    price = jnp.minimum(divide(history.leap, reach, 1), 0.9)
    return (history.leap > 0) & ~(residual <= (1 - price) * history.residual)


def advance(
    history: History,
    image: PyTree,
    mismatch: PyTree,
    residual: Array,
    rejected: Array,
    guess: Array,
) -> tuple[PyTree, History]:
    """The next point, given where the plain iteration goes; that itself, unless `guess`."""
    current = (image, mismatch, residual)
    image, mismatch, residual = select(
        rejected, (history.image, history.mismatch, history.residual), current
    )
    failures = jnp.where(
        history.leap > 0, (history.failures + 1) * rejected.astype(jnp.int32), history.failures
    )
    count = jnp.where(rejected, 0, history.stored + 1)
    slot, dtype = (count - 1) % MEMORY, residual.dtype

    def written(rings: PyTree, new: PyTree, old: PyTree) -> tuple[PyTree, Array]:
        change = trees.subtract(new, old)
        length = jnp.where(count > 0, trees.length(change), 0)
        rows = trees.real_parts(trees.times(change, divide(_STORED_LENGTH, length)))
        return jax.tree.map(lambda r, row: r.at[slot].set(row.astype(r.dtype)), rings, rows), length

    mismatch_changes, change = written(history.mismatch_changes, mismatch, history.mismatch)
    image_changes, move = written(history.image_changes, image, history.image)
    newest = jax.tree.map(lambda ring: ring[slot], mismatch_changes)
    row = _products(mismatch_changes, newest).astype(dtype) / _STORED_LENGTH**2
    direction = trees.real_parts(trees.times(mismatch, divide(1, residual)))
    overlap = _products(mismatch_changes, direction).astype(dtype) / _STORED_LENGTH
    gram = history.gram.at[slot].set(row).at[:, slot].set(row)
    strides = history.strides.at[slot].set(jnp.minimum(divide(move, change), 1 / epsilon(move)))

    # While the iterates drift with a steady residual, this damps the weights to 0.
    damping = epsilon(move) ** 0.75 * (1 + strides**2) + 1e-6
    live = jnp.arange(MEMORY, dtype=count.dtype) < count
    system = jnp.where(live[:, None] & live[None, :], gram, 0)
    system += jnp.diag(jnp.where(live, damping, 1))
    weights = in_turn(jnp.linalg.solve, system, jnp.where(live, overlap, 0))
    # After failures in a row the plain iteration runs for longer and longer.
    rested = count >= jnp.minimum(1 << jnp.minimum(failures, 16), 2 * _LONGEST_REST) // 2
    usable = guess & rested & live & jnp.all(jnp.isfinite(weights))
    weights = jnp.where(usable, weights * strides / _STORED_LENGTH, 0)

    def combined(ring: Array, part: Array) -> Array:
        terms = (weights[i].astype(part.dtype) * ring[i].astype(part.dtype) for i in range(MEMORY))
        return sum(terms, jnp.zeros((), part.dtype))

    parts = jax.tree.map(combined, image_changes, trees.real_parts(image))
    correction = trees.times(trees.from_real_parts(parts, image), residual)
    return trees.subtract(image, correction), History(
        image_changes=image_changes,
        mismatch_changes=mismatch_changes,
        gram=gram,
        strides=strides,
        stored=count,
        image=image,
        mismatch=mismatch,
        residual=residual,
        leap=trees.length(correction),
        failures=failures,
    )


def _products(rings: PyTree, vector: PyTree) -> Array:
    def one(ring: Array, part: Array) -> Array:
        def dot(rows: Array) -> Array:
            rows = rows.astype(jnp.float32)
            return jnp.tensordot(rows, part.astype(jnp.float32), part.ndim, precision="highest")

        # One product with a float16 ring would widen all of it at once.
        return dot(ring) if ring.dtype == jnp.float32 else lax.map(dot, ring)

    return sum(jax.tree.leaves(jax.tree.map(one, rings, vector)), jnp.float32(0))
