"""A set of poles, held to more digits than their dtype has.

The t-th power of a pole loses as many digits as t has. So a pole is a coarse part, whose products
are exact, plus a fine part.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.sums import totals
from jaxlrn._numerics import squares

# A term that grows by more than e to this power is computed backward, from the signal's end.
_FORWARD_GROWTH = 3


class Poles(NamedTuple):
    coarse: Array
    fine: Array
    active: Array  # which places hold a pole

    @property
    def values(self) -> Array:
        return self.coarse + self.fine

    def minus(self, other: "Poles") -> Array:
        """self[i] - other[j], to full relative accuracy."""
        coarse = self.coarse[:, None] - other.coarse[None]
        return coarse + (self.fine[:, None] - other.fine[None])


def split(coarse: Array, fine: Array) -> tuple[Array, Array]:
    """The same sum, with its first part on a grid of half the precision."""
    grid = 2.0 ** (jnp.finfo(coarse.dtype).nmant // 2)
    total = (coarse + fine) * grid + (0.5 + 0.5j)
    rounded = lax.complex(lax.floor(total.real) / grid, lax.floor(total.imag) / grid)
    return rounded, (coarse - rounded) + fine


def runs_backward(values: Array, length: int) -> Array:
    return squares(values) > math.exp(2 * _FORWARD_GROWTH / length)


def arranged(poles: Poles, length: int, *, real: bool) -> Poles:
    """The poles that run forward, then the others, each from the shortest-lived to the longest.

    In that order no basis signal is swamped by an earlier one. For a real signal, each pole is
    made real or the exact conjugate of another, and a pair stands together, upper half first.
    """
    i, j = np.indices(poles.active.shape * 2, np.int32)
    widths = poles.active.astype(np.int32)  # how many places each pole fills
    if real:
        # Of two poles that are nearest to each other's conjugate, the first fills both places.
        mirrored = Poles(jnp.conj(poles.coarse), jnp.conj(poles.fine), poles.active)
        distances = jnp.where(poles.active[None], squares(poles.minus(mirrored)), np.inf)
        mate = lax.argmin(distances, 1, np.int32)
        mutual = (mate[:, None] == j) & (mate[None] == i)
        widths *= 1 + jnp.sum(jnp.where(mutual, np.sign(j - i), 0), 1, np.int32)

    # A counting sort: place i goes to pole j if it lies within j's width of the places before j.
    size, backward = squares(poles.values), runs_backward(poles.values, length)
    smaller = (size[None] < size[:, None]) | ((size[None] == size[:, None]) & (j < i))
    earlier = smaller ^ (backward[None] & backward[:, None] & (i != j))
    offset = i - jnp.sum(jnp.where(earlier, widths[None], 0), 1, np.int32)[None]
    chosen = (offset >= 0) & (offset < widths[None])
    parts = [jnp.where(chosen, part[None], 0) for part in split(poles.coarse, poles.fine)]
    if real:
        sign = ((widths[None] - 1) * (1 - 2 * offset)).astype(size.dtype)
        sign *= jnp.sign(poles.values.imag)[None]
        parts = [lax.complex(part.real, sign * part.imag) for part in parts]
    coarse, fine, filled = totals(*parts, chosen.astype(np.int32), axis=1)
    return Poles(coarse, fine, filled > 0)
