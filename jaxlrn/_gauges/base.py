"""What the search asks of a gauge."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._numerics import epsilon


class Runs(NamedTuple):
    """All that a reduced problem needs to know of the magnitudes."""

    head: Array  # the head's sum of z ** moment; without a moment, z zeroed off the head
    heads: Array  # the head's length
    slots: Array  # t: the part of r that the head leaves to the plateau
    mean: Array  # of the plateau
    share: Array  # t over the plateau's length; 0 pins the threshold at `mean`
    peak: Array  # the largest magnitude


class PathPoint(NamedTuple):
    """A point of the path from x = 0 to x = z, where y = z - x."""

    threshold: Array  # y on the plateau
    level: Array  # x on the plateau, were it gathered into t equal entries
    norm: Array  # of x
    dual_norm: Array  # of y


class Condensed(NamedTuple):
    """A vector of r entries: those of `values` in `head`, then `slots` copies of `level`."""

    values: Array  # zero outside the head
    head: Array
    level: Array
    slots: Array


class BaseGauge(ABC):
    """A symmetric gauge g. Instances are hashable: they are static under `jit`."""

    integer_r: ClassVar[bool] = False

    @abstractmethod
    def measure(self, x: Condensed) -> Array:
        """g(x)."""

    @abstractmethod
    def measure_dual(self, y: Condensed) -> Array:
        """The dual of g, at y."""

    def effective_r(self, r: Array) -> Array:
        return r


class PathGauge(BaseGauge):
    """A gauge with explicit reduced problems.

    One parameter runs along the path, from 0 (x = 0) to `limit` (x = z).
    """

    # The power whose sum over the head is all that `point` needs, if there is one.
    moment: ClassVar[int | None] = None

    @abstractmethod
    def point(self, runs: Runs, parameter: Array) -> PathPoint:
        """The reduced problem's solution. It has threshold + share * level = mean."""

    @abstractmethod
    def parameter(self, threshold: Array, level: Array) -> Array:
        """The parameter of a point; infinite if the path ends before it."""

    @abstractmethod
    def head(self, z: Array, parameter: Array) -> tuple[Array, Array, Array]:
        """x, y and dx/dz for entries of the head."""

    def limit(self, runs: Runs) -> Array:
        return jnp.full_like(runs.mean, epsilon(runs.mean) ** -2)
