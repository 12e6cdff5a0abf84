"""What a result knows beside its public fields."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Notes:
    """Each leaf is a scalar, and None says nothing. Old pickles lack the newer fields."""

    status: Any
    coarse: Any = None  # float32 cannot tell how good x is
    gapped: Any = None  # some weight is 0
    empty_rows: Any = None  # how many have no known entry
    empty_columns: Any = None
    wild: Any = None  # filled values lie far outside the data
    obstacle: Any = None  # to a certificate, for `minimize`
    nodes: Any = None  # that branch and bound made
    unsearched: Any = None  # a vector has a limit, but branch and bound does not apply
    column: Any = None  # a matrix with a limit has one row or column, so the limit binds nothing
    # r, for each leaf of x; None for a free leaf. It is data, so results for different r stack.
    inner: Any = None
    # The caller's `max_rank`, for each leaf of x.
    widths: tuple[int | None, ...] | None = field(default=None, metadata={"static": True})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (old := state.pop("width", None)) is not None:  # version 0.3 kept max_rank, or else r
            widths = old.size if isinstance(old.size, tuple) else (old.size,)
            pairs = zip(filter(None, widths), jax.tree.leaves(state["inner"]), strict=False)
            state["widths"] = widths if any(width > np.max(r) for width, r in pairs) else None
        self.__dict__.update(state)
