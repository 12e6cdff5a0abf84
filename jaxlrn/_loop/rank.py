"""The arguments r and `max_rank` of the solvers that return an answer of rank r."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlrn._inputs import arrays, scalars


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rank:
    """A program keeps `width` columns or terms, and masks those from r on."""

    r: Array  # an int32 from 1 to `width`, even if the caller's was not
    valid: Array
    too_large: Array  # a traced r was over `max_rank`, and so is not valid
    width: int = field(metadata={"static": True})  # it may exceed the data's size

    def within(self, most: int) -> "Rank":
        if self.width <= most:
            return self
        return replace(self, r=jnp.minimum(self.r, most), width=most)


def read_rank(r: Any, max_rank: Any) -> Rank:
    width = None if max_rank is None else scalars.count("max_rank", max_rank)
    if not isinstance(r, jax.Array) or arrays.is_readable(r):
        r = scalars.count("r", r)
        if width is not None and r > width:
            raise ValueError(f"r must be at most max_rank = {width}, got {r}.")
        fixed: Any = (np.int32(min(r, np.iinfo(np.int32).max)), np.True_, np.False_)
        return Rank(fixed[0], fixed[1], fixed[2], width or r)
    if width is None:
        raise ValueError(
            "r must be a concrete integer, but it is traced. To trace it, give max_rank: "
            "the largest r that can come up."
        )
    r = scalars.scalar("r", r, scalars.WHOLE_RANK, np.float32)
    valid = r <= width
    return Rank(jnp.where(valid, r, 1).astype(np.int32), valid, r > width, width)
