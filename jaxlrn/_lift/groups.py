"""The spectrum of a vector of groups is their Euclidean lengths."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._lift.scaling import Lifted, Scaled, rescale
from jaxlrn._numerics import epsilon, graft, nan_unless, scaled, squares
from jaxlrn._search.types import InUnits, Spectrum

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

    def spread(self, values: Array) -> Array:
        """From a number for each group, one for each entry. The result broadcasts to the array."""
        distinct = math.prod(self.shape) == self.count
        return (values if distinct else values[self.index]).reshape(self.shape)

    @property
    def _constant_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis, size in enumerate(self.shape) if size == 1)


def lengths(x: Array, data: Scaled, groups: Groups) -> Spectrum:
    energy = jnp.where(data.finite, groups.sum(squares(scaled(x, 1 / data.unit))), 0)
    zero = energy < epsilon(energy) ** 4  # below this, derivatives overflow
    values = jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, energy)))
    return Spectrum(values, lax.stop_gradient(jnp.max(values)), ordered=False)


def lift_groups(
    x: Array, groups: Groups, operator: InUnits, valid: Array, *, smooth: bool
) -> Lifted:
    """Each group is scaled by its new length over its old one, which at 0 is the slope."""
    data = rescale(x)
    spectrum = lengths(x, data, groups)
    shrunk, zero = operator(data.unit)(spectrum._replace(smooth=smooth)), spectrum.values == 0
    ratio = jnp.where(zero, shrunk.slope, shrunk.kept / jnp.where(zero, 1, spectrum.values))
    mark = nan_unless(valid & data.finite, ratio)
    factor = groups.spread(mark * graft(jnp.where(shrunk.everything, 1, ratio), ratio))
    value = graft(jnp.where(factor == 0, 0, scaled(x, factor)), scaled(x, factor))
    return Lifted(value, mark, shrunk.norm, data.unit, shrunk.split)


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
