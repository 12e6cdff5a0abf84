"""Pytrees, dtypes, shapes and argument checks: once, at the door."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrn._gauges.base import BaseGauge
from jaxlrn._numerics import nan_unless
from jaxlrn._search.types import Split

PyTree = Any


class Domain(NamedTuple):
    """The values that a scalar argument may take."""

    wording: str
    contains: Callable[[Any], Any]  # works on NumPy and JAX arrays, and is False for NaN


NON_NEGATIVE = Domain("a number that is at least 0", lambda v: v >= 0)
FINITE_NON_NEGATIVE = Domain("a finite number, at least 0", lambda v: (v >= 0) & (v < math.inf))
POSITIVE = Domain("a finite number above 0", lambda v: (v > 0) & (v < math.inf))
REAL = Domain("a number, not NaN", lambda v: v >= -math.inf)
RANK = Domain("a number that is at least 1", lambda v: v >= 1)
WHOLE_RANK = Domain(
    "a whole number that is at least 1 (a Gauge has no fractional r)",
    lambda v: (v >= 1) & (v.round() == v),
)


def rank_domain(gauge: BaseGauge) -> Domain:
    return WHOLE_RANK if gauge.integer_r else RANK


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, and static under jit; got {value!r}.")


def refuse_masked(name: str, x: Any) -> None:
    if isinstance(x, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, and its mask would be ignored. Fill it first "
            "(.filled(0)), or recover its entries with jaxlrn.complete_matrix."
        )


def check_array(name: str, x: Any, hermitian: bool = False) -> None:
    """Refuse anything but a vector, a matrix or a batch of matrices."""
    check_flag("hermitian", hermitian)
    refuse_masked(name, x)
    if _is_sparse(x):
        raise TypeError(f"{name} is sparse, and the result would not be: pass {name}.todense().")
    if not isinstance(x, jax.Array | np.ndarray) or x.ndim == 0:
        raise TypeError(
            f"{name} must be an array with at least one axis, but got {x!r}. A Python list "
            f"of numbers reads as a pytree of scalars: pass jnp.asarray({name})."
        )
    if not (jnp.issubdtype(x.dtype, jnp.number) or x.dtype == bool):
        raise TypeError(f"{name} must hold real or complex numbers, got dtype {x.dtype}.")
    if hermitian and (x.ndim < 2 or x.shape[-1] != x.shape[-2]):
        raise ValueError(
            f"hermitian=True needs square matrices, but {name} has shape {x.shape}. "
            "Leave hermitian=False."
        )


def result_dtype(x: Any) -> np.dtype:
    dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.inexact) else float
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def working_dtype(x: Any) -> np.dtype:
    dtype = result_dtype(x)
    return np.dtype(np.float32) if dtype.itemsize < 4 else dtype


def real_dtype(x: Any) -> np.dtype:
    return np.dtype(jnp.finfo(working_dtype(x)).dtype)


def scalar(name: str, value: Any, domain: Domain, dtype: Any, batch: tuple[int, ...] = ()) -> Any:
    """A checked argument that broadcasts over `batch`. A bad traced value becomes NaN."""
    array: Any = value if is_traced(value) else np.asarray(value)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must be {domain.wording}, got {value!r}.")
    check_broadcast(name, array.shape, batch)
    if is_traced(value):
        array = array.astype(dtype)
        return array * nan_unless(domain.contains(array), array)
    if not np.all(domain.contains(array.astype(float))):
        raise ValueError(f"{name} must be {domain.wording}, got {value}.")
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def check_broadcast(name: str, shape: tuple[int, ...], batch: tuple[int, ...]) -> None:
    sizes = zip(reversed(shape), reversed(batch), strict=False)
    if len(shape) > len(batch) or any(size not in (1, wanted) for size, wanted in sizes):
        wanted = f"a scalar or broadcast to the batch shape {batch}" if batch else "a scalar"
        raise ValueError(f"{name} must be {wanted}, got shape {shape}. To sweep it, use jax.vmap.")


def flatten(x: PyTree, hermitian: bool) -> tuple[list[Array], Any]:
    if x is None:
        raise TypeError("x must be an array or a pytree of arrays, got None.")
    leaves, tree = jax.tree.flatten(x, is_leaf=_is_sparse)
    for leaf in leaves:
        check_array("x", leaf, hermitian)
    return leaves, tree


def leaf_scalars(
    name: str, value: Any, domain: Domain | None, leaves: list[Array], tree: Any
) -> list[Any]:
    """A scalar argument, checked and cast for each leaf of x.

    Without a domain, the argument is any pytree of scalars.
    """
    if domain is not None:
        return [
            scalar(name, v, domain, real_dtype(leaf), leaf.shape[:-2])
            for v, leaf in zip(_per_leaf(name, value, tree), leaves, strict=True)
        ]
    try:
        values = tree.flatten_up_to(value)
    except (TypeError, ValueError):
        values = [value] * len(leaves)
    return [
        jax.tree.map(
            partial(scalar, name, domain=REAL, dtype=real_dtype(leaf), batch=leaf.shape[:-2]), v
        )
        for v, leaf in zip(values, leaves, strict=True)
    ]


def leaf_guesses(guess: Any, leaves: list[Array], tree: Any) -> list[Split | None]:
    def checked(split: Any, batch: tuple[int, ...]) -> Split:
        if not isinstance(split, Split):
            raise TypeError(f"guess must be a Split, as return_split=True gives; got {split!r}.")
        for field in split:
            check_broadcast("guess", np.shape(field), batch)
        return Split(*(jnp.asarray(field).astype(jnp.int32) for field in split))

    return [
        None if split is None else checked(split, leaf.shape[:-2])
        for split, leaf in zip(_per_leaf("guess", guess, tree), leaves, strict=True)
    ]


def _is_sparse(x: Any) -> bool:
    return hasattr(x, "todense")


def _per_leaf(name: str, value: Any, tree: Any) -> list[Any]:
    """One value for each leaf of x, from one value or from a matching tree."""
    if value is None or isinstance(value, Split) or jax.tree_util.all_leaves([value]):
        return [value] * tree.num_leaves
    mismatch = (
        f"{name} must be one value or a pytree that matches x, {tree}; got "
        f"{jax.tree.structure(value)}. For a value for each matrix of a batch, pass an array."
    )
    try:
        values = tree.flatten_up_to(value)
    except (TypeError, ValueError) as error:
        raise ValueError(mismatch) from error
    if any(isinstance(v, list | dict | tuple) and not isinstance(v, Split) for v in values):
        raise ValueError(mismatch)
    return values
