"""A smooth convex objective on one real vector, which holds all the leaves of the caller's x."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import totals
from jaxlrn._inputs.functions import Function
from jaxlrn._methods.convex.leaves import Free, as_numbers, as_parts
from jaxlrn._methods.convex.shrinkage import Limit
from jaxlrn._numerics import PyTree
from jaxlrn._results.rounding import COMPUTED

# Values of a loss that differ by less than this share of its terms may differ by rounding
# alone. It is some 250 eps of float32, in which a part of any loss may be computed.
DOUBT = 3e-5


def join(blocks: Iterable[Array]) -> Array:
    return jnp.concatenate([block.ravel() for block in blocks])


def split(vector: Array, shapes: Iterable[tuple[int, ...]]) -> list[Array]:
    blocks, start = [], 0
    for shape in shapes:
        blocks.append(vector[start : (start := start + math.prod(shape))].reshape(shape))
    return blocks


@dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector, and its kind."""

    tree: Any
    types: tuple[jax.ShapeDtypeStruct, ...]
    kinds: tuple[Free, ...]
    dtype: Any  # of the vector

    def blocks(self, x: Array) -> list[Array]:
        return split(x, [(*t.shape, 1 + (t.dtype.kind == "c")) for t in self.types])

    def map(self, method: str, x: Array, *others: Sequence[Any]) -> list[Any]:
        """A method of each leaf's kind, on its block of x and its entry of each other list."""
        rows = zip(self.kinds, self.blocks(x), *others, strict=True)
        return [getattr(kind, method)(*arguments) for kind, *arguments in rows]

    def pack(self, x: PyTree) -> Array:
        pairs = zip(jax.tree.leaves(x), self.types, strict=True)
        return join(as_parts(leaf.astype(t.dtype)).astype(self.dtype) for leaf, t in pairs)

    def unpack(self, x: Array) -> PyTree:
        pairs = zip(self.map("allowed", x), self.types, strict=True)
        return self.tree.unflatten(as_numbers(block).astype(t.dtype) for block, t in pairs)


class Tangent(NamedTuple):
    """The objective to first order at x."""

    x: Array
    value: Array
    gradient: Array


class Secant(NamedTuple):
    """Sums over the step from one tangent to the next. Lengths are squared."""

    slope: Array  # of the first tangent
    growth: Array  # of the slope, on the way
    length: Array
    scaled_length: Array
    energy: Array  # the scaled length of the new x: how large the objective's terms are
    blur: Array  # eps times this is what the rounding of x can add to the growth


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Problem:
    loss: Function
    constraint: Function | None
    ridge: Array
    modulus: Array  # of the objective's strong convexity: the ridge, and the caller's promise
    limits: tuple[Limit, ...]
    layout: Layout = field(metadata={"static": True})
    eps: float = field(metadata={"static": True})  # of the narrowest type in x and the loss

    def objective(self, x: Array) -> Array:
        return self._loss(x) + self.ridge / 2 * jnp.sum(x * x)

    def tangent(self, x: Array) -> Tangent:
        value, gradient = jax.value_and_grad(self._loss)(x)
        return Tangent(x, value + self.ridge / 2 * jnp.sum(x * x), gradient + self.ridge * x)

    def _loss(self, x: Array) -> Array:
        return self.loss(self.layout.unpack(x)).astype(x.dtype)

    def project(self, x: Array) -> Array:
        assert self.constraint is not None
        return self.layout.pack(self.constraint(self.layout.unpack(x)))

    def refutes(self, old: Array, new: Array, secant: Secant) -> Array:
        """Do two values and their secant show the objective to be less convex than promised?"""
        slope, growth, length, scaled_length, energy, blur = secant
        terms = abs(old) + abs(new) + abs(slope) + abs(growth) + energy + scaled_length
        least, above = self.modulus * length / 2, new - old - slope
        # Over a short step the values drown in rounding long before the slopes do.
        error = DOUBT * jnp.sqrt(terms) * jnp.sqrt(scaled_length) + COMPUTED * self.eps * blur
        low = jnp.minimum(above, growth - above) < least - DOUBT * terms
        return low | (growth < 2 * least - error)


def secant(old: Tangent, new: Tangent, scale: Array, *more: Array) -> tuple[Secant, list[Array]]:
    """`more` holds other terms to add up in the same pass."""
    step, change = new.x - old.x, new.gradient - old.gradient
    terms = old.gradient * step, change * step, step**2, (scale * step) ** 2, (scale * new.x) ** 2
    sums, count = totals(*terms, abs(change * new.x), *more), len(Secant._fields)
    return Secant(*sums[:count]), list(sums[count:])
