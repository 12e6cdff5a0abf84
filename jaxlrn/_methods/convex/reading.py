"""The caller's x0, r, loss and constraint, checked and stated as a problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxlrn._inputs import arrays, scalars
from jaxlrn._inputs.functions import Function, check_callable, read_function
from jaxlrn._inputs.groups import labels_per_leaf, read_groups
from jaxlrn._lift.groups import Groups
from jaxlrn._loop.rank import Rank, read_rank
from jaxlrn._methods.convex.leaves import Free, Matrix, Stack, Vector
from jaxlrn._methods.convex.problem import Layout
from jaxlrn._numerics import PyTree


def read_start(x0: PyTree) -> PyTree:
    tree: Any
    leaves, tree = jax.tree.flatten(x0, is_leaf=arrays.is_sparse)
    if type(x0) in (list, tuple) and all(
        isinstance(leaf, int | float | complex) for leaf in leaves
    ):
        raise TypeError(
            f"x0 must be an array or a pytree of arrays, got {arrays.describe(x0)}. A Python list "
            "of numbers reads as a pytree of scalars: pass jnp.asarray(x0)."
        )
    leaves = [arrays.read("x0", leaf) for leaf in leaves]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"x0 must hold at least one number, got {arrays.describe(x0)}.")
    return tree.unflatten(leaves)


def read_groups_of(x0: PyTree, r: Any, groups: Any, **flags: bool) -> list[Groups | None]:
    """One array of labels is for every leaf with a limit."""
    leaves, tree = jax.tree.flatten(x0)
    rows = zip(leaves, _per_leaf("r", r, x0), labels_per_leaf(groups, tree), strict=True)
    return [
        None if r is None else read_groups(labels, leaf.shape, **flags) for leaf, r, labels in rows
    ]


def read_ranks(r: Any, max_rank: Any, x0: PyTree, groups: list[Groups | None]) -> list[Rank | None]:
    """None for a leaf that the caller leaves free. A vector needs no `max_rank` to trace r."""
    ranks: list[Rank | None] = []
    given = _per_leaf("r", r, x0), _per_leaf("max_rank", max_rank, x0), jax.tree.leaves(x0)
    for r, most, leaf, grouped in zip(*given, groups, strict=True):
        if r is None:
            ranks.append(None)
        elif (grouped or leaf.ndim < 2) and most is None and arrays.is_traced(r):
            ranks.append(replace(read_rank(r, np.iinfo(np.int32).max), width=leaf.size))
        else:
            ranks.append(read_rank(r, most))
    return ranks


def read_ridges(ridge: Any, x0: PyTree, dtype: Any) -> tuple[Any, ...]:
    ridges = _per_leaf("ridge", ridge, x0, "one number, or a pytree of numbers")
    return tuple(
        scalars.scalar("ridge", each, scalars.FINITE_NON_NEGATIVE, dtype) for each in ridges
    )


def _per_leaf(
    name: str, value: Any, x0: PyTree, wanted: str = "one integer, or a pytree of integers and None"
) -> list[Any]:
    tree: Any = jax.tree.structure(x0)
    if value is None or jax.tree_util.all_leaves([value]):
        return [value] * tree.num_leaves
    try:
        return tree.flatten_up_to(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be {wanted} that matches x0, {tree}; got {arrays.describe(value)}."
        ) from None


def read_layout(
    x0: PyTree, ranks: list[Rank | None], groups: list[Groups | None], *, hermitian: bool, psd: bool
) -> Layout:
    hermitian, flag = hermitian or psd, "psd" if psd else "hermitian"

    def kind(leaf: Any, rank: Rank | None, grouped: Groups | None) -> Free:
        if rank is None or not leaf.ndim or not leaf.size:
            return Free()
        size = grouped.count if grouped else min(leaf.shape[-2:])
        if hermitian and leaf.ndim > 1:
            arrays.check_square("x0", leaf, flag)
        elif arrays.is_readable(rank.r) and rank.r >= size:
            return Free()
        if grouped or leaf.ndim == 1:
            return Vector(grouped)
        found: Free = Matrix(leaf.shape[-2], min(rank.width, size), hermitian, psd)
        for _ in leaf.shape[:-2]:
            found = Stack(found)
        return found

    leaves, tree = jax.tree.flatten(x0)
    kinds = tuple(map(kind, leaves, ranks, groups))
    if hermitian and not any(isinstance(found, Matrix | Stack) for found in kinds):
        raise ValueError(f"{flag}=True needs a matrix in x0 whose r is not None.")
    types = tuple(jax.ShapeDtypeStruct(leaf.shape, arrays.working_dtype(leaf)) for leaf in leaves)
    return Layout(tree, types, kinds, max(map(arrays.real_dtype, leaves), key=lambda t: t.itemsize))


def read_loss(loss: Any, args: Any, layout: Layout) -> tuple[Function, float]:
    """The loss as a function of x alone, and the eps of the narrowest type that it works in."""
    check_callable("loss", loss, "(x, *args)")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,); got {arrays.describe(args)}.")
    dtypes = [leaf.dtype for leaf in layout.types]

    def checked(loss: Callable[..., Any], args: Any, x: PyTree) -> Any:
        value = loss(x, *args)
        number = isinstance(value, jax.Array | np.ndarray | np.generic | float | int)
        if not number or jnp.ndim(value):
            raise ValueError(f"loss must return a scalar, got {arrays.describe(value)}.")
        if not jnp.issubdtype(dtype := jnp.result_type(value), jnp.floating):
            raise TypeError(f"loss must return a real floating-point scalar, got dtype {dtype}.")
        dtypes.append(dtype)
        return value

    function = read_function(Partial(checked, loss, args), layout.tree.unflatten(layout.types))
    return function, max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
