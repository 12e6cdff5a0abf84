"""A smooth convex objective on one real vector, which holds all the leaves of the caller's x."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.sums import Arrays, totals
from jaxlrn._inputs.functions import Function
from jaxlrn._methods.convex.leaves import Free, Vector, as_numbers, as_parts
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

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(*t.shape, 1 + (t.dtype.kind == "c")) for t in self.types]

    @property
    def limited(self) -> list[bool]:
        return [type(kind) is not Free for kind in self.kinds]

    @property
    def intercepts(self) -> list[bool]:
        """The free leaves. If all are free, the largest holds the coefficients."""
        if any(self.limited):
            return [not limited for limited in self.limited]
        sizes = [leaf.size for leaf in self.types]
        return [place != sizes.index(max(sizes)) for place in range(len(sizes))]

    def leaves(self, *vectors: Array) -> Iterator[tuple[Any, ...]]:
        """Each leaf's kind, and its block of each vector."""
        return zip(self.kinds, *(split(x, self.shapes) for x in vectors), strict=True)

    def spread(self, values: Iterable[Any]) -> Array:
        """From a value for each leaf, one for each entry."""
        return join(jnp.full(*pair) for pair in zip(self.shapes, values, strict=True))

    def pack(self, x: PyTree) -> Array:
        pairs = zip(jax.tree.leaves(x), self.types, strict=True)
        return join(as_parts(leaf.astype(t.dtype)).astype(self.dtype) for leaf, t in pairs)

    def unpack(self, x: Array) -> PyTree:
        rows = zip(self.leaves(x), self.types, strict=True)
        return self.tree.unflatten(
            as_numbers(kind.allowed(block)).astype(t.dtype) for (kind, block), t in rows
        )


class Tangent(NamedTuple):
    """A function to first order at x."""

    x: Array
    value: Array
    gradient: Array


def rise(old: Tangent, new: Tangent, error: Array, trapezoid: Array | None = None) -> Array:
    """new.value - old.value. Within the values' `error`, the trapezoid rule on slopes decides."""
    if trapezoid is None:
        trapezoid = jnp.sum((old.gradient + new.gradient) * (new.x - old.x)) / 2
    change = new.value - old.value
    return jnp.where(
        abs(change) < jnp.inf, jnp.clip(trapezoid, change - error, change + error), change
    )


class Secant(NamedTuple):
    """Sums over the step from one tangent to the next."""

    slope: Array  # of the first tangent
    growth: Array  # of the slope, on the way
    promised: Array  # the least growth that the modulus allows
    length: Array  # squared, in the raw scale
    energy: Array  # that length of the new x: how large the objective's terms are
    blur: Array  # eps times this is what the rounding of x can add to the growth


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Problem:
    loss: Function
    constraint: Function | None
    ridges: tuple[Array, ...]  # for each leaf
    promise: Array  # of the loss's strong convexity
    limits: tuple[Limit, ...]
    layout: Layout = field(metadata={"static": True})
    eps: float = field(metadata={"static": True})  # of the narrowest type in x and the loss

    @property
    def ridge(self) -> Array:
        return self.layout.spread(self.ridges)

    @property
    def modulus(self) -> Array:
        """Of the objective's strong convexity, in each entry."""
        return self.ridge + self.promise

    @property
    def provable(self) -> Any:
        """A bound needs a modulus on every leaf but the intercepts."""
        rows = zip(self.ridges, self.layout.intercepts, strict=True)
        return reduce(and_, (ridge + self.promise > 0 for ridge, exempt in rows if not exempt))

    def objective(self, x: Array) -> Array:
        return self._loss(x) + jnp.sum(self.ridge * x * x) / 2

    def tangent(self, x: Array) -> Tangent:
        (value, gradient), pull = jax.value_and_grad(self._loss)(x), self.ridge * x
        return Tangent(x, value + jnp.sum(pull * x) / 2, gradient + pull)

    def _loss(self, x: Array) -> Array:
        return self.loss(self.layout.unpack(x)).astype(x.dtype)

    def project(self, x: Array) -> Array:
        assert self.constraint is not None
        return self.layout.pack(self.constraint(self.layout.unpack(x)))

    def with_fixed(self, fixed: Array) -> "Problem":
        """Some entries of the one limited vector are fixed in or out."""
        rows = zip(self.layout.kinds, self.limits, strict=True)
        limits = (Limit(old.r, fixed) if isinstance(kind, Vector) else old for kind, old in rows)
        return replace(self, limits=tuple(limits))

    def rounding(self, value: Array, energy: Array) -> Array:
        """One eps of the value, and of each term of a residual that it is the square of."""
        return self.eps * (abs(value) + jnp.sqrt(abs(value)) * jnp.sqrt(energy))

    def secant(self, old: Tangent, new: Tangent, raw: Array, *more: Array) -> tuple[Secant, Arrays]:
        """`more` holds other terms to add up in the same pass."""
        step, change = new.x - old.x, new.gradient - old.gradient
        terms = old.gradient * step, change * step, self.modulus * step**2, (raw * step) ** 2
        sums = totals(*terms, (raw * new.x) ** 2, abs(change * new.x), *more)
        return Secant(*sums[: len(Secant._fields)]), sums[len(Secant._fields) :]

    def refutes(self, old: Array, new: Array, secant: Secant) -> Array:
        """Do two values and their secant show the objective to be less convex than promised?"""
        slope, growth, promised, length, energy, blur = secant
        terms = abs(old) + abs(new) + abs(slope) + abs(growth) + energy + length
        above = new - old - slope
        # Over a short step the values drown in rounding long before the slopes do.
        error = DOUBT * jnp.sqrt(terms) * jnp.sqrt(length) + COMPUTED * self.eps * blur
        low = jnp.minimum(above, growth - above) < promised / 2 - DOUBT * terms
        return low | (growth < promised - error)
