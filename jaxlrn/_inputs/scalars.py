"""Scalar arguments, flags and counts."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlrn._gauges.base import BaseGauge
from jaxlrn._inputs.arrays import broadcasts, describe, is_readable, read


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


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(
            f"{name} must be True or False, and static under jit; got {describe(value)}."
        )
    return bool(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number that fixes shapes, and so cannot be traced."""
    number = value
    if getattr(value, "shape", None) == () and is_readable(value):
        number = value.item()
    whole = isinstance(number, Integral) or (isinstance(number, float) and number.is_integer())
    if not whole or int(number) < least:
        raise ValueError(
            f"{name} must be a concrete integer, at least {least}; got {describe(value)}."
        )
    return int(number)


def scalar(name: str, value: Any, domain: Domain, dtype: Any, batch: tuple[int, ...] = ()) -> Any:
    """A checked argument that broadcasts over `batch`. A bad traced value becomes NaN."""
    try:
        array = read(name, value)
    except TypeError:
        array = np.asarray(None)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must be {domain.wording}, got {describe(value)}.")
    check_broadcast(name, array.shape, batch)
    if not is_readable(array):
        array = array.astype(dtype)
        inside = domain.contains(array).astype(dtype)
        return array * (inside / inside)  # a NaN that is not chosen would still trip `debug_nans`
    array = np.asarray(array)
    inside = domain.contains(array.astype(float))
    if not np.all(inside):
        raise ValueError(f"{name} must be {domain.wording}, got {array[~inside].flat[0]}.")
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def check_broadcast(name: str, shape: tuple[int, ...], batch: tuple[int, ...]) -> None:
    if not broadcasts(shape, batch):
        wanted = f"a scalar or broadcast to the batch shape {batch}" if batch else "a scalar"
        raise ValueError(f"{name} must be {wanted}, got shape {shape}. To sweep it, use jax.vmap.")
