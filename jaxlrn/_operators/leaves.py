"""From a pytree of arrays and batches to one vector or matrix at a time, and back."""

from collections.abc import Callable, Hashable, Mapping
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.control import opaque
from jaxlrn._devices import hides_layout
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._inputs import scalars
from jaxlrn._inputs.arrays import result_dtype, working_dtype
from jaxlrn._inputs.functions import Compiled
from jaxlrn._inputs.groups import labels_per_leaf, read_groups
from jaxlrn._inputs.trees import Leaves
from jaxlrn._lift.groups import Groups
from jaxlrn._numerics import PyTree
from jaxlrn._search.types import Split

# Scalar arguments by name: each as the user gave it, with its domain. One without a
# domain is any pytree of scalars.
Arguments = Mapping[str, tuple[Any, scalars.Domain | None]]


class Operand(NamedTuple):
    """One array, with its own checked value of each argument."""

    x: Array
    r: Array
    arguments: dict[str, Any]
    guess: Split | None = None
    groups: Groups | None = None

    @property
    def batch(self) -> tuple[int, ...]:
        return () if self.groups else self.x.shape[:-2]

    @property
    def ungrouped(self) -> Any:
        """The type of a vector or matrix with as long a spectrum."""
        return jax.ShapeDtypeStruct((self.groups.count,), self.x.dtype) if self.groups else self.x


def read_operands(
    x: PyTree,
    r: PyTree,
    arguments: Arguments,
    guess: PyTree,
    groups: PyTree,
    gauge: BaseGauge,
    hermitian: bool,
) -> tuple[Leaves, list[Operand]]:
    leaves = Leaves(x, hermitian=hermitian and not jax.tree.leaves(groups))
    # A hole in x, such as `optax.masked` leaves, takes up a place in the labels too.
    places, tree = jax.tree.flatten(leaves.rebuild(leaves.arrays), lambda a: not jax.tree.leaves(a))
    pairs = zip(places, labels_per_leaf(groups, tree), strict=True)
    labels = [given for place, given in pairs if jax.tree.leaves(place)]
    columns = {name: leaves.scalars(name, *argument) for name, argument in arguments.items()}
    ranks, guesses = leaves.scalars("r", r, scalars.rank_domain(gauge)), leaves.guesses(guess)
    operands = []
    for i, array in enumerate(leaves.arrays):
        own = {name: column[i] for name, column in columns.items()}
        grouped = read_groups(labels[i], array.shape, hermitian=hermitian)
        if grouped:  # then no axis is a batch
            for name, value in (own | {"r": ranks[i], "guess": guesses[i]}).items():
                for part in jax.tree.leaves(value):
                    scalars.check_broadcast(name, part.shape, ())
        operands.append(Operand(array, ranks[i], own, guesses[i], grouped))
    return leaves, operands


def map_operands(read: Callable[[Operand], Any], operands: list[Operand]) -> list[Any]:
    """`read(operand)(operand)` for each. Inexact results get the precision of its array.

    `read` gives a function that is a pytree. Operands of one type share it, and one compiled loop.
    """
    kinds: dict[Hashable, list[int]] = {}
    for index, operand in enumerate(operands):
        leaves, tree = jax.tree.flatten(operand)
        # To stack arrays that are split in different ways would move them.
        key = index if hides_layout(operand.x) else (tree, *map(jax.typeof, leaves))
        kinds.setdefault(key, []).append(index)
    results: dict[int, Any] = {}
    for indices in kinds.values():
        alike = [operands[index] for index in indices]
        done = _on_each(None, alike, read(alike[0]), batch=alike[0].batch)
        results.update(zip(indices, done, strict=True))
    return [results[index] for index in range(len(operands))]


@Compiled
def _on_each(_: None, alike: list[Operand], function: Callable[[Operand], Any]) -> list[Any]:
    batch, dtype = alike[0].batch, result_dtype(alike[0].x)
    for _axis in batch:
        function = jax.vmap(function)

    def narrowed(result: Array) -> Array:
        floating = jnp.issubdtype(result.dtype, jnp.floating)
        return result.astype(jnp.finfo(dtype).dtype) if floating else result

    def on_one(operand: Operand) -> Any:
        x, *others = operand
        others = jax.tree.map(lambda scalar: jnp.broadcast_to(scalar, batch), others)
        return jax.tree.map(narrowed, function(Operand(x.astype(working_dtype(x)), *others)))

    alike = [operand._replace(x=opaque(operand.x)) for operand in alike]
    if len(alike) == 1:
        return [on_one(alike[0])]
    results = lax.map(on_one, jax.tree.map(lambda *leaves: jnp.stack(leaves), *alike))
    return [jax.tree.map(itemgetter(index), results) for index in range(len(alike))]
