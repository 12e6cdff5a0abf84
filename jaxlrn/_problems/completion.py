"""Matrix completion."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlrn._gauges import GaugeLike, resolve
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._inputs import arrays, labels, scalars, tables
from jaxlrn._inputs.functions import Compiled, read_gauge
from jaxlrn._loop import splitting
from jaxlrn._loop.settings import Settings, checked_settings
from jaxlrn._loop.status import Status, first_of, is_
from jaxlrn._loop.step_size import Balanced, FixedStep
from jaxlrn._methods.squares import entries, low_rank
from jaxlrn._numerics import hermitian_part, nan_unless, scaled
from jaxlrn._operators.equations import penalty
from jaxlrn._operators.operator import Operator
from jaxlrn._results.judge import judge
from jaxlrn._results.solution import Solution, solution_of


def complete_matrix(
    observed: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    r: ArrayLike,
    gauge: GaugeLike = "frobenius",
    noise: ArrayLike = 0.0,
    center: bool = False,
    convex: bool = True,
    hermitian: bool = False,
    psd: bool = False,
    max_rank: int | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_iter: int = 5000,
    step: ArrayLike | None = None,
    relaxation: ArrayLike = 1.0,
    accelerate: bool = True,
    subspace: int | None = None,
    z0: ArrayLike | None = None,
    progress: bool = False,
    trace: bool = False,
) -> Solution:
    r"""Fill in a matrix with the least low-rank inducing norm.

    $$\operatorname*{argmin}_X \; \|X\| \quad \text{subject to} \quad
    \|X - \mathrm{observed}\|_F \le \mathrm{noise} \text{ on the known entries}$$

    This relaxes the search for the matrix of rank at most r with the least gauge. A row or
    column with no known entry is filled with no data: with zeros, before any centring is put
    back. The arguments not listed here are those of `douglas_rachford`.

    Args:
      observed: a matrix or a table. Entries that are NaN, NA or masked are unknown. Of a SciPy
        sparse array or a BCOO, the stored entries are the known ones, stored zeros too.
      mask: booleans of the same shape; False marks further unknown entries.
      r: the rank to aim for, at least 1.
      gauge: as in `prox_norm`.
      noise: the Frobenius distance allowed from the known entries.
      center: take off each column's mean over its known entries, and put it back on x. The
        other results are those of the centred matrix.
      convex: False iterates with the non-convex prox instead. That has no guarantee of
        convergence, and its fixed points have rank at most r.
      hermitian: seek a Hermitian matrix. Each known entry also gives its mirror image,
        which counts towards `noise`; two known images are averaged.
      psd: seek a positive semidefinite matrix. It implies `hermitian`.
      max_rank: a promise that the result has at most this rank. Nothing is then decomposed
        in full. If the promise is broken, x is NaN and `converged` is False.
      step: a fixed step size, in the units of the data. None chooses and adapts it.
      subspace: the number of singular vectors to carry between iterations. None chooses it
        from `max_rank` or r, or from the size if r is traced. 0 decomposes afresh each time.
      z0: the first iterate, or an earlier solution's `state`.

    Returns:
      A `Solution` whose `objective` is the gauge of x. Its dual variable is 0 on the unknown
        entries, and has dual norm 1.

    Example:
      >>> observed = jnp.array([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0], [3.0, jnp.nan, 9.0]])
      >>> solution = jaxlrn.complete_matrix(observed, r=1)
      >>> print(solution.x[2], solution.rank, solution.certified)
      [3. 6. 9.] 1 True
    """
    mask = labels.aligned("mask", mask, "observed", observed)
    observed = tables.read_matrix("observed", observed, gaps=True)
    mask = None if mask is None else _read_mask(mask, observed)
    tables.check_known("observed", observed, "mask", mask)
    dtype, resolved = arrays.real_dtype(observed), resolve(gauge)
    rank = scalars.scalar("r", r, scalars.rank_domain(resolved), dtype)
    noise = scalars.scalar("noise", noise, scalars.FINITE_NON_NEGATIVE, dtype)
    settings = checked_settings(
        dtype,
        step=step,
        relaxation=relaxation,
        rtol=rtol,
        atol=atol,
        max_iter=max_iter,
        accelerate=accelerate,
        progress=progress,
        trace=trace,
    )
    tracker = low_rank.checked_tracker(
        "observed",
        observed,
        rank,
        subspace=subspace,
        hermitian=hermitian,
        psd=psd,
        max_rank=max_rank,
    )
    if scalars.flag("center", center) and tracker.hermitian:
        raise ValueError("center=True would spoil the symmetry that hermitian or psd asks for.")
    operator = Operator(penalty, convex=scalars.flag("convex", convex))
    model = _CompletionModel(low_rank.Penalty(operator, tracker), bool(center))
    # None spares an exact fit the work of measuring its distance at every iteration.
    allowance = None if arrays.is_readable(noise) and noise == 0 else noise
    z0 = low_rank.read_start(z0, "observed", observed)
    return _solve(
        model, observed, mask, rank, read_gauge(resolved, observed), allowance, z0, settings
    )


def _read_mask(mask: Any, observed: Any) -> Any:
    mask = tables.read_like("mask", mask, "observed", observed)
    if mask.dtype != bool and arrays.is_readable(mask) and not np.all(np.isin(mask, (0, 1))):
        raise ValueError("mask must hold only True and False: it is not a matrix of weights.")
    return mask


class _CompletionModel(NamedTuple):
    penalty: low_rank.Penalty
    center: bool


@Compiled
def _solve(
    model: _CompletionModel,
    observed: Array,
    mask: Array | None,
    r: Array,
    gauge: BaseGauge,
    noise: Array | None,
    z0: Array | None,
    settings: Settings,
) -> Solution:
    term, tracker = model.penalty, model.penalty.tracker
    known = entries.read(observed, mask, noise, hermitian=tracker.hermitian, center=model.center)
    unit = known.unit

    def proxes(data: tuple[entries.Entries, Array, BaseGauge]) -> splitting.Splitting:
        known, r, gauge = data
        plain = low_rank.splitting_of(term, gauge, r, jnp.ones_like(r), known.values)
        return plain._replace(
            second=lambda z, *_: known.project(z), scale=lambda _: 2 * known.spread
        )

    if settings.step is None:
        cold_step, state_step = lax.stop_gradient(entries.default_steps(known, r, gauge))
    else:
        cold_step = state_step = settings.step / unit
    if z0 is None:
        start, step = known.project(jnp.zeros_like(known.values)), cold_step
    else:
        start, step = scaled(z0.astype(known.values.dtype), 1 / unit), state_step
        start = hermitian_part(start) if tracker.hermitian else start

    rule = Balanced() if settings.step is None and term.operator.convex else FixedStep()
    end = splitting.iterate(
        proxes((known, r, gauge)),
        start,
        step,
        settings.in_units(unit),
        rule=rule,
        warm=z0 is not None,
    )
    point = splitting.with_derivative(proxes, (known, r, gauge), end.point, end.valid)

    dual = entries.feasible_dual(known, point, end, r, term, gauge)
    bound, misfit, rank = entries.measured(known, point.y, dual, end, tracker, gauge)
    x = scaled(point.y, unit)
    if tracker.max_rank is not None:
        # Only the answer need keep the promise, and only to the tolerance.
        over = is_(end.status, Status.CONVERGED) & (rank > tracker.max_rank)
        end = end._replace(status=first_of((over, Status.RANK_OVER_MAX_RANK), otherwise=end.status))
        x = scaled(x, nan_unless(~over, r))
    return solution_of(
        end,
        scaled(point.following(settings.relaxation, state_step / point.step), unit),
        unit,
        x=(x if known.offset is None else x + known.offset).astype(arrays.result_dtype(observed)),
        dual=dual,
        rank=rank,
        objective=misfit.objective * unit,
        lower_bound=bound * unit,
        certified=judge(end.status, misfit, bound).certified & (rank.astype(r.dtype) <= r),
    )
