"""Labels that make an array a vector of groups."""

from typing import Any

import jax
import numpy as np

from jaxlrn._inputs.arrays import broadcasts, describe, is_readable
from jaxlrn._lift.groups import Groups


def read_groups(labels: Any, shape: tuple[int, ...], **flags: bool) -> Groups | None:
    """The groups of an array of this shape, if it has labels. None of the `flags` may be set."""
    if labels is None:
        return None
    for name, is_set in flags.items():
        if is_set:
            raise ValueError(f"groups makes a vector of groups, so it cannot go with {name}=True.")
    labels = _integers(labels)
    if not broadcasts(labels.shape, shape):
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
        written_out = isinstance(groups, list | tuple) and all(map(np.isscalar, groups))
        if not (written_out or groups is None or jax.tree_util.all_leaves([groups])):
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
