"""A solver's data: one array in which NaN marks what is unknown."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlrn._inputs import arrays

# 64 GiB in float32, of which a solver keeps many copies.
MOST_DENSE_ENTRIES = 2**34


def read_with_gaps(name: str, x: Any) -> Any:
    """The entries that a sparse array does not store are unknown."""
    return arrays.read(name, densified(name, x, np.nan) if arrays.is_sparse(x) else x, gaps=True)


def read_matrix(name: str, x: Any, *, gaps: bool) -> Any:
    x = read_with_gaps(name, x) if gaps else arrays.read(name, x)
    if x.ndim != 2 or x.size == 0:
        raise ValueError(
            f"{name} must be one matrix with entries, got shape {x.shape}. "
            "For a batch, use jax.vmap."
        )
    return x


def read_signal(name: str, x: Any) -> tuple[Any, tuple[int, ...]]:
    """The samples along one axis, and the shape that they came in."""
    x = read_with_gaps(name, x)
    if x.ndim == 0 or x.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name} must have one axis, or be one column; got {x.shape}. "
            "For a batch, use jax.vmap."
        )
    return x.reshape(-1) if x.ndim > 1 else x, x.shape


def read_like(name: str, x: Any, data_name: str, data: Any) -> Any:
    """A mask or weights, broadcast to the data's shape. Those of a signal may be a column.

    What a sparse array does not store, or a table lacks, is 0.
    """
    if hasattr(x, "isna") or isinstance(x, np.ma.MaskedArray):
        lacking = np.asarray(x.isna()) if hasattr(x, "isna") else np.ma.getmaskarray(x)
        x = np.where(lacking, 0, arrays.read(name, x, gaps=True))
    x = x if arrays.is_sparse(x) else arrays.read(name, x)
    given = tuple(x.shape)
    shape = data.shape if data.ndim == 1 and given == (data.size, 1) else given
    if not arrays.broadcasts(shape, data.shape):
        hint = f" For one value a row, pass shape {(*shape, 1)}." * (shape == data.shape[:1])
        raise ValueError(
            f"{name} must have the shape of {data_name}, {data.shape}, or broadcast to it; "
            f"got {given}.{hint}"
        )
    x = densified(name, x, 0) if arrays.is_sparse(x) else x
    if given == data.shape:
        return x
    return (jnp if isinstance(x, jax.Array) else np).broadcast_to(x.reshape(shape), data.shape)


def read_weights(weights: Any, data_name: str, data: Any) -> Any:
    weights = read_like("weights", weights, data_name, data)
    if jnp.iscomplexobj(weights):
        raise TypeError(f"weights must be real, got dtype {weights.dtype}.")
    if not arrays.is_readable(weights):
        return weights
    values = np.asarray(weights)
    if arrays.is_readable(data):  # 1 / variance is NaN where the data are
        values = np.where(np.isnan(np.asarray(data)), 0, values)
    if not np.all(fine := (values >= 0) & (values <= np.finfo(arrays.real_dtype(data)).max)):
        raise ValueError(f"weights must be finite and at least 0, got {values[~fine].flat[0]}.")
    return weights


def check_known(name: str, data: Any, marks_name: str, marks: Any) -> None:
    """`marks` are 0 on further unknown entries."""
    if not (arrays.is_readable(data) and arrays.is_readable(marks)):
        return
    values = np.asarray(data)
    known = ~np.isnan(values) if marks is None else ~np.isnan(values) & (np.asarray(marks) != 0)
    if not known.any():
        raise ValueError(f"{name} and {marks_name} leave no known entry.")
    if np.any(known & np.isinf(values)):
        raise ValueError(f"{name} has an infinite known entry. Mark unknown entries with NaN.")
    with np.errstate(over="ignore"):
        narrowed = values.astype(arrays.result_dtype(values), copy=False)
    if narrowed is not values and np.any(known & np.isinf(narrowed)):
        raise ValueError(f"{name} has an entry too large for float32. Set jax_enable_x64.")


def densified(name: str, x: Any, fill: float) -> Any:
    """A SciPy or JAX sparse array, with `fill` where it stores nothing. Duplicates add up."""
    shape = tuple(map(int, x.shape))
    if math.prod(shape) > MOST_DENSE_ENTRIES:
        raise ValueError(
            f"{name} has shape {shape}, and the solver works on dense matrices. It refuses a "
            f"sparse one of more than {MOST_DENSE_ENTRIES:,} entries in all."
        )
    if hasattr(x, "tocoo"):
        stored = x.tocoo()
        if x.format == "dia" and stored.nnz < x.nnz and fill != 0:
            raise ValueError(
                f"{name} is a DIA array with stored zeros, which may be data or only padding. "
                f"Convert it: {name}.tocsr() makes them unknown, and a COO or CSR array that you "
                "build with its zeros keeps them known."
            )
        data = arrays.read(name, stored.data)
        dense = np.full(shape, fill, np.result_type(arrays.result_dtype(data), np.float32))
        dense[stored.coords] = 0
        np.add.at(dense, stored.coords, data)
        return dense
    if not hasattr(x, "data") or not isinstance(x.data, jax.Array):
        raise TypeError(f"{name} must be a SciPy sparse array or a BCOO, got {arrays.describe(x)}.")
    leaves, tree = jax.tree.flatten(x)
    stored = jax.tree.unflatten(tree, [jnp.ones(x.data.shape), *leaves[1:]])
    return jnp.where(stored.todense() > 0, x.todense().astype(arrays.result_dtype(x)), fill)
