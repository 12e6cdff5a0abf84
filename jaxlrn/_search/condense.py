"""The r-vectors on which a gauge gives the norm and the dual norm, found without a sort."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.roots import bisect
from jaxlrn._backend.sums import streamed_totals
from jaxlrn._gauges.base import Condensed
from jaxlrn._numerics import bits, divide, from_bits


def spread(z: Array, r: Array) -> Condensed:
    """The head of z, then its other entries spread evenly over the slots that remain."""

    def too_high(cut: Array, above: Array, below: Array) -> Array:
        return below < (r - above) * cut

    head = ((z >= _first_cut(z, r, too_high)) & (z > 0)) | (r >= z.size)
    slots = r - jnp.sum(head, dtype=jnp.int32).astype(z.dtype)
    level = divide(jnp.sum(jnp.where(head, 0, z)), slots)
    return Condensed(jnp.where(head, z, 0), head, level, slots)


def leading(z: Array, r: Array) -> Condensed:
    """The r largest entries of z. Entries tied across the r-th place share its slots."""
    cut = rth_largest(z, r)
    tied = z == cut
    level = jnp.sum(jnp.where(tied, z, 0)) * divide(1, _count(tied, z))
    head = jnp.where(_count(z >= cut, z) == r, z >= cut, z > cut)
    return Condensed(jnp.where(head, z, 0), head, level, r - _count(head, z))


def rth_largest(z: Array, r: Array) -> Array:
    return _first_cut(z, r, lambda cut, above, below: above < r)


def _count(mask: Array, like: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32).astype(like.dtype)


def _first_cut(z: Array, r: Array, too_high: Callable[[Array, Array, Array], Array]) -> Array:
    """Bisect the floats for the first cut that is `too_high`.

    The predicate gets the cut, the count of entries above it and the sum of the others.
    """
    z = lax.stop_gradient(z)

    def holds(pattern: Array) -> Array:
        cut = from_bits(pattern)
        above, below = streamed_totals(
            lambda v: ((v > cut).astype(jnp.int32), jnp.where(v > cut, 0, v)), z
        )
        return too_high(cut, above.astype(z.dtype), below)

    info = np.finfo(z.dtype)
    last = int(np.sqrt(info.max).view(f"int{info.bits}"))
    return from_bits(bisect(holds, bits(jnp.zeros((), z.dtype)), last, cost=z.size))
