"""Labels that make an array a vector of groups."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrn._inputs.arrays import describe, is_readable

_RUN = 256  # a sum by label adds one entry at a time, and rounding grows with their number


@jax.tree_util.register_static
@dataclass(frozen=True)
class Groups:
    """A partition of an array's entries. Groups are numbered by their first entries."""

    shape: tuple[int, ...]  # the array's, with 1 for each axis along which the labels are constant
    count: int
    numbers: bytes  # of the group at each place of that shape

    @property
    def index(self) -> np.ndarray:
        return np.frombuffer(self.numbers, np.int32)

    def sum(self, x: Array) -> Array:
        """Each group's sum."""
        parts = jnp.sum(x, self._constant_axes).ravel()
        return parts if parts.size == self.count else _sum_by_label(parts, self.index)

    def max(self, x: Array) -> Array:
        """Each group's largest entry."""
        parts = jnp.max(x, self._constant_axes).ravel()
        if parts.size == self.count:
            return parts
        return jax.ops.segment_max(parts, self.index, self.count)

    def spread(self, values: Array) -> Array:
        """From a number for each group, one for each entry. The result broadcasts to the array."""
        distinct = math.prod(self.shape) == self.count
        return (values if distinct else values[self.index]).reshape(self.shape)

    @property
    def _constant_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, size in enumerate(self.shape) if size == 1)


def read_groups(labels: Any, shape: tuple[int, ...], **flags: bool) -> Groups | None:
    """The groups of an array of this shape, if it has labels. None of the `flags` may be set."""
    if labels is None:
        return None
    for name, is_set in flags.items():
        if is_set:
            raise ValueError(f"groups makes a vector of groups, so it cannot go with {name}=True.")
    labels = _integers(labels)
    sizes = zip(reversed(labels.shape), reversed(shape), strict=False)
    if labels.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"groups must broadcast to the shape {shape}, got shape {labels.shape}. "
            "For the rows of a matrix, pass np.arange(m)[:, None]."
        )
    labels = labels.reshape((1,) * (len(shape) - labels.ndim) + labels.shape)
    for axis in range(labels.ndim):
        if labels.size and np.all(labels == labels.take([0], axis)):
            labels = labels.take([0], axis)
    _, first, index = np.unique(labels.ravel(), return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first))[index].astype(np.int32)
    return Groups(labels.shape, first.size, numbers.tobytes())


def labels_per_leaf(groups: Any, tree: Any) -> list[Any]:
    """Labels or None for each leaf of a `PyTreeDef`: the same, unless `groups` matches it."""
    try:
        return tree.flatten_up_to(groups)
    except (TypeError, ValueError):
        nested = isinstance(groups, list | tuple) and not all(map(np.isscalar, groups))
        if nested or isinstance(groups, dict):
            raise ValueError(
                f"groups must be one array of labels or a pytree that matches {tree}; "
                f"got {describe(groups)}. For a leaf without groups, give None."
            ) from None
        return [groups] * tree.num_leaves


def _integers(labels: Any) -> np.ndarray:
    if not all(map(is_readable, jax.tree.leaves(labels))):
        raise TypeError(
            "groups must be concrete, for they fix shapes. Under jit, make them with NumPy and "
            "close over them."
        )
    try:
        array = np.asarray(labels)
    except ValueError:
        raise TypeError("groups must be an array, but its rows differ in length.") from None
    if array.dtype.kind not in "iu" or np.ma.is_masked(labels):
        raise TypeError(
            f"groups must hold an integer label for each entry, got {describe(labels)} with dtype "
            f"{array.dtype}. np.unique(names, return_inverse=True)[1] turns names into integers."
        )
    return array


def _sum_by_label(values: Array, index: np.ndarray) -> Array:
    """Large groups are summed in runs, and then the runs."""
    sizes = np.bincount(index)
    if sizes.max() <= _RUN:
        return jax.ops.segment_sum(values, index, sizes.size)
    place = np.argsort(np.argsort(index, kind="stable")) - (np.cumsum(sizes) - sizes)[index]
    runs = -(-sizes // _RUN)
    run = (np.cumsum(runs) - runs)[index] + place // _RUN
    parts = jax.ops.segment_sum(values, run.astype(np.int32), int(runs.sum()))
    return _sum_by_label(parts, np.repeat(np.arange(sizes.size, dtype=np.int32), runs))
