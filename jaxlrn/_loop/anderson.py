"""Safeguarded Anderson acceleration (type II; Walker and Ni) of a fixed-point iteration.

An iteration starts with `extrapolate`, asks whether the safeguard `accepts` that guess, and ends
with `record`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.elimination import solve
from jaxlrn._loop import trees
from jaxlrn._loop.stopping import Lengths
from jaxlrn._numerics import PyTree, divide, epsilon, pseudorandom, select

MEMORY = 6
_STORED_LENGTH = 4096  # lifts the entries of a long vector out of float16's underflow
_MOST_FAILURES = 7  # that count: the plain iteration then runs for 2 ** 6 turns between guesses
# A shorter sketch fits its own noise, which hides the 1% that a slow iteration gains.
_SHORTEST_SKETCH, _MOST_ADDED = 8192, 32


class History(NamedTuple):
    """Differences between accepted iterations, each leaf a ring of MEMORY.

    They only shape a guess, which the next residual tests. So they can be rough.
    """

    moves: PyTree  # of the point to which the plain iteration goes, in half the precision
    changes: PyTree  # of `sketch`; each was divided by a bound on its move's length
    sketch: PyTree  # of the last accepted mismatch
    residual: Array  # its length
    stored: Array  # the differences since the last restart; -1 if the next one does not count
    failures: Array  # guesses dropped in a row


class StepOutcome(NamedTuple):
    lengths: Lengths
    relaxation: Array
    accepted: Array
    restart: Array  # the map is about to change


def start(z: PyTree, zero: Array) -> History:
    def halved(part: Array) -> Array:
        half = jnp.float32 if part.dtype == jnp.float64 else jnp.float16
        return jnp.zeros((MEMORY, *part.shape), half)

    sketch = jax.tree.map(lambda s: jnp.zeros(s.shape, zero.dtype), jax.eval_shape(_sketch, z))
    return History(
        moves=jax.tree.map(halved, trees.real_parts(z)),
        changes=jax.tree.map(lambda part: jnp.zeros((MEMORY, *part.shape), zero.dtype), sketch),
        sketch=sketch,
        residual=zero,
        stored=jnp.int32(-1),
        failures=jnp.int32(0),
    )


def extrapolate(history: History, image: PyTree, *, allowed: Array) -> PyTree:
    """A guess at the fixed point, or else `image`, where the plain iteration goes."""
    gram = _products(history.changes, history.changes)
    overlap = _products(history.changes, jax.tree.map(lambda part: part[None], history.sketch))
    # After failures in a row the plain iteration runs for longer and longer.
    rested = 2 * history.stored >= 1 << history.failures
    live = np.arange(MEMORY, dtype=np.int32) < jnp.where(allowed & rested, history.stored, 0)
    # While the iterates drift with a steady residual, this damps the weights to 0.
    ridge = epsilon(gram) ** 0.75 * (1 + gram)
    system = jnp.where(live[:, None] & live[None], gram, 0)
    system += jnp.where(np.eye(MEMORY, dtype=bool), ridge, 0)
    weights = solve(system, jnp.where(live[:, None], overlap, 0))[:, 0] / _STORED_LENGTH
    weights = jnp.where(jnp.isfinite(weights), weights, 0)

    def corrected(ring: Array, part: Array) -> Array:
        factors = weights.astype(part.dtype)
        terms = (factors[i] * ring[i].astype(part.dtype) for i in range(1, MEMORY))
        return part - sum(terms, factors[0] * ring[0].astype(part.dtype))

    parts = jax.tree.map(corrected, history.moves, trees.real_parts(image))
    return trees.from_real_parts(parts, image)


def accepts(history: History, lengths: Lengths) -> Array:
    """A plain iteration never raises the residual. A guess must lower it, by the share that it went
    of the iterate's length.

    So all guesses together go at most log(1 / tolerance) such lengths: they cannot carry the
    iterate off along a direction in which the residual is flat.
    """
    share = divide(lengths.extrapolation, lengths.size + lengths.shrinkage, 1)
    return ~(lengths.extrapolation > 0) | (lengths.residual <= (1 - share) * history.residual)


def record(history: History, move: PyTree, mismatch: PyTree, outcome: StepOutcome) -> History:
    """`move` is that of the plain iteration's image, and `mismatch` is the new residual."""
    lengths, relaxation, accepted, restart = outcome
    longest = lengths.extrapolation + relaxation * lengths.residual  # that the move can be
    stored = jnp.where(accepted, history.stored + 1, 0)
    usable = (stored > 0) & ~restart & (longest < jnp.inf) & (longest > 0)
    failures = jnp.where(accepted, 0, jnp.minimum(history.failures + 1, _MOST_FAILURES))
    slot, inverse = (stored - 1) % MEMORY, divide(1, longest)

    def write(length: int, ring: Array, row: Array) -> Array:
        row, most = row * inverse.astype(row.dtype) * length, float(jnp.finfo(ring.dtype).max)
        row = jnp.where(usable & (abs(row) < most), row, 0).astype(ring.dtype)
        return lax.dynamic_update_index_in_dim(ring, row, slot, 0)

    sketch = jax.tree.map(lambda part: part.astype(inverse.dtype), _sketch(mismatch))
    moves, changes = trees.real_parts(move), trees.subtract(sketch, history.sketch)
    return History(
        moves=jax.tree.map(partial(write, _STORED_LENGTH), history.moves, moves),
        changes=jax.tree.map(partial(write, 1), history.changes, changes),
        sketch=select(accepted, sketch, history.sketch),
        residual=jnp.where(accepted, lengths.residual, history.residual),
        stored=jnp.where(restart, -1, stored),
        failures=jnp.where(lengths.extrapolation > 0, failures, history.failures),
    )


def _sketch(tree: PyTree) -> PyTree:
    """Real arrays with about the same inner products, which is all that the weights depend on.

    In a large array, neighbours are added up under fixed random signs.
    """

    def one(part: Array) -> Array:
        count = min(part.size // _SHORTEST_SKETCH, _MOST_ADDED, *part.shape[-1:])
        if count < 2:
            return part
        window = (*[1] * (part.ndim - 1), count)
        mixed = jnp.where(pseudorandom(part) > 0, part, -part)
        return lax.reduce_window(mixed, 0.0, lax.add, window, window, "SAME")

    return jax.tree.map(one, trees.real_parts(tree))


def _products(rings: PyTree, others: PyTree) -> Array:
    def one(ring: Array, other: Array) -> Array:
        axes = tuple(range(1, ring.ndim))
        return lax.dot_general(ring, other, ((axes, axes), ((), ())), precision="highest")

    return jax.tree.reduce(jnp.add, jax.tree.map(one, rings, others))
