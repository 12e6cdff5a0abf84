"""The low-rank term of a matrix problem: its arguments, and its prox within the solver's loop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.sums import totals
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._inputs import arrays, scalars
from jaxlrn._lift import matrix
from jaxlrn._lift.routes import leading
from jaxlrn._lift.tracking import Subspace, Tracker, first_subspace, track
from jaxlrn._loop import splitting
from jaxlrn._numerics import nan_unless, scaled, squares
from jaxlrn._operators.leaves import Operand
from jaxlrn._operators.operator import Configured, Operator
from jaxlrn._search.types import Shrunk, ceiling

_SMALLEST_TRACKED = 48  # below this size a full decomposition is as cheap
_ASSUMED_RANK = 1 / 7  # of the size, if r is traced


class Penalty(NamedTuple):
    """What is fixed of the term before the program runs."""

    operator: Operator
    tracker: Tracker


def read_start(z0: Any, name: str, data: Any) -> Any:
    if z0 is None:
        return None
    z0 = arrays.read("z0", z0)
    if z0.shape != data.shape:
        raise ValueError(f"z0 must have the shape of {name}, {data.shape}; got {z0.shape}.")
    if jnp.iscomplexobj(z0) and not jnp.iscomplexobj(data):
        raise TypeError(f"z0 is complex, but {name} is real.")
    return z0


def checked_tracker(
    name: str,
    data: Any,
    r: Any,
    *,
    subspace: Any = None,
    hermitian: Any = False,
    psd: Any = False,
    max_rank: Any = None,
) -> Tracker:
    hermitian, psd = scalars.flag("hermitian", hermitian), scalars.flag("psd", psd)
    size = min(data.shape)
    if hermitian or psd:
        arrays.check_square(name, data, "psd" if psd else "hermitian")
    max_rank = None if max_rank is None else scalars.count("max_rank", max_rank)
    if subspace is not None:
        width = min(scalars.count("subspace", subspace, least=0), size)
        if max_rank is not None and width < min(max_rank + 2, size):
            raise ValueError(f"subspace must be at least max_rank + 2, got {width}.")
    elif max_rank is not None:
        width = leading.width_for(max_rank, data)
    else:
        rank = min(float(r), size) if arrays.is_readable(r) else _ASSUMED_RANK * size
        width = leading.width_for(rank, data)
        width = width if size >= max(2 * width, _SMALLEST_TRACKED) else 0
    return Tracker(width, hermitian=hermitian or psd, psd=psd, max_rank=max_rank)


def splitting_of(
    penalty: Penalty,
    gauge: BaseGauge,
    r: Array,
    weight: Array,
    like: Array,
    truncate: Array | None = None,
) -> splitting.Splitting:
    """The first prox, of `weight` times the penalty on data near 1. The caller sets the second.

    Where `truncate` holds, a squared Frobenius penalty gives way to its non-convex form. So one
    compiled loop serves both.
    """
    (operator, tracker), size = penalty, min(like.shape)
    structure = matrix.Structure(
        hermitian=tracker.hermitian,
        psd=tracker.psd,
        max_rank=tracker.max_rank,
        breaks_ties=not operator.convex,
    )

    def first(z: Array, step: Array) -> Array:
        operand = Operand(z, r, {"weight": weight, "scaling": step})
        return Configured(operator, gauge, structure)(operand)[0]

    def estimate(z: Array, step: Array, last: Subspace | None, exact: Array) -> splitting.Estimate:
        # LAPACK must never see NaN, nor a size whose square overflows.
        valid = totals(squares(z))[0] + jnp.minimum(r, 1) + step**2 < jnp.finfo(r.dtype).max ** 0.8
        arguments = {"weight": weight, "scaling": step}
        shrink = operator.on_values(jnp.where(valid, r, 1), gauge, arguments, size)

        def on_values(sigma: Array) -> Shrunk:
            shrunk = shrink(sigma)
            if truncate is None:
                return shrunk
            kept = jnp.where(lax.iota(r.dtype, sigma.size) < r, sigma / (1 + weight * step), 0)
            cut = lax.dynamic_index_in_dim(sigma, ceiling(r) - 1, keepdims=False)
            return shrunk._replace(
                kept=jnp.where(truncate, kept, shrunk.kept),
                threshold=jnp.where(truncate, cut, shrunk.threshold),
            )

        result = track(jnp.where(valid, z, 0), last, on_values, tracker, exact=exact & valid)
        x = scaled(result.x, nan_unless(valid, step))
        return splitting.Estimate(x, result.split, result.exact, result.broken, result.subspace)

    return splitting.Splitting(first, estimate, lambda z, *_: z, first_subspace(like, tracker))
