"""What goes into the search, and what comes out."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.roots import Sides

TIE = 64  # singular values are equal within this many roundings of the largest

# A closing equation maps the norm of x and the dual norm of y = z - x to its two sides.
# Left minus right rises along the path from x = 0 to x = z.
Equation = Callable[[Array, Array], Sides]


class Split(NamedTuple):
    """How an operator divided the sorted magnitudes, in the paper's letters.

    The first r - t are the head, the next t + s the plateau (all shrunk by one
    threshold), and the rest the tail (set to 0). A fractional r counts as its ceiling,
    and the nuclear gauge as r = 1. Dual operators report the split of their
    complement. For a batch, each field has the batch's shape.

    Attributes:
      t: how many of the first r magnitudes lie on the plateau, from 1 to r.
      s: how many later ones do, from 0 to n - r.
      k: the non-zero entries of the reduced dual solution: r - t + 1, or r - t when
        the threshold is 0.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> x, split = jaxlrn.prox_norm(z, 3.0, r=2, return_split=True)
      >>> print(*split)
      1 1 2
      >>> print(jaxlrn.prox_norm(1.01 * z, 3.0, r=2, guess=split))
      [ 2.911 -1.936  0.926  0.     0.   ]
    """

    t: Array
    s: Array
    k: Array


class Spectrum(NamedTuple):
    """Magnitudes or singular values, divided by a unit that brings them near 1."""

    values: Array
    peak: Array  # the largest value; it carries no derivative
    ordered: bool  # the values descend
    smooth: bool = True  # False: no derivative is taken, and `slope` may be just that of the tail
    zeros: int = 0  # this many more follow, after ordered values that end in 0

    @property
    def size(self) -> int:
        return self.values.size + self.zeros


class Shrunk(NamedTuple):
    """An operator's action on a spectrum z, in the spectrum's units."""

    kept: Array  # x
    rest: Array  # y = z - x, computed without that cancellation
    slope: Array  # dx/dz, for changes that leave the threshold and the norms as they are
    threshold: Array  # x = 0 on values below it
    norm: Array  # of x; at the path's two ends, 0
    dual_norm: Array  # of y; likewise
    nothing: Array  # x = 0: the path's start
    everything: Array  # x = z: its end
    split: Split

    def complement(self) -> "Shrunk":
        """The dual operator's action, by Moreau's decomposition."""
        return self._replace(
            kept=self.rest,
            rest=self.kept,
            slope=1 - self.slope,
            norm=self.dual_norm,
            dual_norm=self.norm,
            nothing=self.everything,
            everything=self.nothing,
        )


# An operator, for a spectrum that was divided by the given unit.
InUnits = Callable[[Array], Callable[[Spectrum], Shrunk]]


def frozen(equation: Equation) -> Equation:
    """The equation without derivatives, so that none is carried through a search."""
    return lambda norm, dual_norm: lax.stop_gradient(equation(norm, dual_norm))


def ceiling(r: Array) -> Array:
    return jnp.ceil(r).astype(jnp.int32)


def split_of(r: Array, heads: Array, end: Array, threshold: Array) -> Split:
    """The split whose head stops at index `heads` and whose plateau stops at `end`."""
    t = jnp.maximum(ceiling(r) - heads, 1)
    k = ceiling(r) - t + (threshold > 0).astype(jnp.int32)
    return Split(t, jnp.maximum(end - ceiling(r), 0), k)
