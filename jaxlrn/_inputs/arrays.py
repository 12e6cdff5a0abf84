"""Data as people have it, read into arrays that JAX takes whole."""

import reprlib
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def describe(value: Any) -> str:
    """A few words for an error message, however large the value."""
    if getattr(value, "shape", ()) != ():
        return f"a {type(value).__name__} of shape {tuple(value.shape)}"
    return reprlib.repr(value)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_readable(value: Any) -> bool:
    """Can Python look at the entries, with no help from another process?"""
    if is_traced(value):
        return False
    local = not isinstance(value, jax.Array) or value.is_fully_addressable
    return local or value.is_fully_replicated


def is_sparse(x: Any) -> bool:
    return hasattr(x, "todense")


def result_dtype(x: Any) -> np.dtype:
    dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.inexact) else float
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def working_dtype(x: Any) -> np.dtype:
    dtype = result_dtype(x)
    return np.dtype(np.float32) if dtype.itemsize < 4 else dtype


def real_dtype(x: Any) -> np.dtype:
    return np.dtype(jnp.finfo(working_dtype(x)).dtype)


def read(name: str, x: Any, *, gaps: bool = False) -> Any:
    """A JAX array as it is, and anything else as a NumPy array of numbers.

    With `gaps`, the hidden entries of a masked array become NaN, as a table's NA always do.
    """
    if is_sparse(x):
        raise TypeError(f"{name} is sparse, and the result would not be: pass {name}.todense().")
    if isinstance(x, np.ma.MaskedArray):
        if not gaps:
            raise TypeError(
                f"{name} is a masked array, and its mask would be ignored. Fill it first "
                "(.filled(0)), or recover its entries with jaxlrn.complete_matrix."
            )
        values = read(name, x.data)
        return np.where(np.ma.getmaskarray(x), np.array(np.nan, result_dtype(values)), values)
    if isinstance(x, list | tuple) and any(map(is_traced, jax.tree.leaves(x))):
        x = jnp.asarray(x)
    array = x if isinstance(x, jax.Array) else _from_numpy(name, x)
    if array.dtype.kind == "m" or not (
        jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
    ):
        raise TypeError(f"{name} must hold real or complex numbers, got dtype {array.dtype}.")
    return array


def _from_numpy(name: str, x: Any) -> np.ndarray:
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise TypeError(f"{name} must be an array, but its rows differ in length.") from error
    if array.dtype == object and (array.ndim > 0 or isinstance(x, Number)):
        array = np.where(x.isna(), np.array(None), array) if hasattr(x, "isna") else array
        kinds = set(map(type, array.flat)) - {type(None)}
        if all(issubclass(kind, Number | np.bool_) for kind in kinds):
            imaginary = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
            array = array.astype(complex if imaginary else float)
    if array.dtype in (np.longdouble, np.clongdouble):
        return array.astype(complex if array.dtype.kind == "c" else float)
    if array.dtype.kind in "iu" and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype.newbyteorder("=")))
        if array.min() < limits.min or array.max() > limits.max:  # JAX would wrap these
            return array.astype(float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    sizes = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(size in (1, wanted) for size, wanted in sizes)


def check_square(name: str, x: Any, flag: str = "hermitian") -> None:
    if x.ndim < 2 or x.shape[-1] != x.shape[-2]:
        raise ValueError(
            f"{flag}=True needs square matrices, but {name} has shape {x.shape}. "
            f"Leave {flag}=False."
        )
