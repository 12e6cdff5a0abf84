"""A set of poles, held to more digits than their dtype has.

The t-th power of a pole loses as many digits as t has. So a pole is a coarse part, whose products
are exact, plus a fine part.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
    active, own = poles.active, np.arange(poles.active.size, dtype=np.int32)
    source, parts = own, split(poles.coarse, poles.fine)
    if real:
        mirrored = Poles(jnp.conj(poles.coarse), jnp.conj(poles.fine), active)
        distances = jnp.where(active[None], squares(poles.minus(mirrored)), np.inf)
        mate = lax.argmin(distances, 1, np.int32)
        mate = jnp.where(mate[mate] == own, mate, own)
        # A pair takes the value of its first pole. A pole that is its own mate has no sign.
        source = jnp.minimum(own, mate)
        sign = jnp.sign(mate - own).astype(distances.dtype) * jnp.sign(poles.values.imag)[source]
        parts = jax.tree.map(lambda p: lax.complex(p.real[source], sign * p.imag[source]), parts)
    size, backward = squares(poles.values)[source], runs_backward(poles.values, length)[source]
    keys = ~active, backward, jnp.where(backward, -size, size), source
    *_, coarse, fine, active = lax.sort((*keys, *parts, active), num_keys=len(keys))
    return Poles(jnp.where(active, coarse, 0), jnp.where(active, fine, 0), active)
