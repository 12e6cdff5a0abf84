"""An operator's x as a list of arrays, and its other arguments as one value for each."""

import reprlib
from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlrn._inputs import arrays
from jaxlrn._inputs.arrays import describe
from jaxlrn._inputs.scalars import REAL, Domain, check_broadcast, scalar
from jaxlrn._numerics import PyTree
from jaxlrn._search.types import Split


class Leaves:
    """The checked arrays of a pytree: scalars, vectors, matrices or batches of matrices."""

    def __init__(self, x: PyTree, *, hermitian: bool) -> None:
        if x is None:
            raise TypeError("x must be an array or a pytree of arrays, got None.")
        # A hole, such as `optax.masked` leaves, takes up a place in the trees that match x.
        self._tree: Any
        self._places, self._tree = jax.tree.flatten(x, is_leaf=_ends_a_branch)
        self._filled = [i for i, place in enumerate(self._places) if not _is_hole(place)]
        self.arrays = [_read_leaf(self._places[i]) for i in self._filled]
        for array in self.arrays:
            if array.ndim == 0 and (len(self.arrays) == 1 and x is self._places[0] or _is_list(x)):
                raise _not_an_array(x)
            if hermitian:
                arrays.check_square("x", array)

    def rebuild(self, results: Iterable[Any]) -> PyTree:
        places = dict(enumerate(self._places)) | dict(zip(self._filled, results, strict=True))
        return self._tree.unflatten(places.values())

    def scalars(self, name: str, value: Any, domain: Domain | None) -> list[Any]:
        """An argument, checked and cast for each array. With no domain it is any pytree."""

        def checked(value: Any, array: Any) -> Any:
            return scalar(name, value, domain or REAL, arrays.real_dtype(array), array.shape[:-2])

        if domain is not None:
            return list(map(checked, self._per_leaf(name, value), self.arrays))
        pairs = zip(self._matched(value) or [value] * len(self.arrays), self.arrays, strict=True)
        return [jax.tree.map(partial(checked, array=array), part) for part, array in pairs]

    def guesses(self, guess: Any) -> list[Split | None]:
        def checked(split: Any, array: Any) -> Split | None:
            if split is None:
                return None
            if not isinstance(split, Split):
                raise TypeError(
                    f"guess must be a Split, as return_split=True gives; got {describe(split)}."
                )
            for field in split:
                check_broadcast("guess", np.shape(field), array.shape[:-2])
            return Split(*(jnp.asarray(field).astype(jnp.int32) for field in split))

        return list(map(checked, self._per_leaf("guess", guess), self.arrays))

    def _matched(self, value: Any) -> list[Any] | None:
        try:
            values = self._tree.flatten_up_to(value)
        except (TypeError, ValueError):
            return None
        return [values[i] for i in self._filled]

    def _per_leaf(self, name: str, value: Any) -> list[Any]:
        if value is None or isinstance(value, Split) or jax.tree_util.all_leaves([value]):
            return [value] * len(self.arrays)
        values = self._matched(value)
        if values is None or any(
            isinstance(v, list | dict | tuple) and not isinstance(v, Split) for v in values
        ):
            ours, theirs = (reprlib.repr(str(t)) for t in (self._tree, jax.tree.structure(value)))
            raise ValueError(
                f"{name} must be one value or a pytree that matches x, {ours}; got {theirs}. "
                "For a value for each matrix of a batch, pass an array."
            )
        return values


def check_one_array(x: Any) -> None:
    if not jax.tree_util.all_leaves([x], is_leaf=arrays.is_sparse):
        raise _not_an_array(x)


def _read_leaf(leaf: Any) -> Any:
    if isinstance(leaf, int | float | complex):
        raise _not_an_array(leaf)
    return arrays.read("x", leaf)


def _not_an_array(x: Any) -> TypeError:
    return TypeError(
        f"x must be an array with at least one axis, but got {describe(x)}. A Python list "
        "of numbers reads as a pytree of scalars: pass jnp.asarray(x)."
    )


def _is_list(x: Any) -> bool:
    """Is this a vector or a matrix written as a list? `jit` makes arrays of its numbers."""
    return type(x) in (list, tuple) and all(
        _is_list(entry) or getattr(entry, "shape", None) == () for entry in x
    )


def _is_hole(x: Any) -> bool:
    return x is None or (isinstance(x, tuple) and len(x) == 0)


def _ends_a_branch(x: Any) -> bool:
    return _is_hole(x) or arrays.is_sparse(x)
