"""Low-rank Hankel approximation, by convex relaxation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlrn._inputs import arrays, scalars, tables
from jaxlrn._inputs.functions import Compiled
from jaxlrn._lift.tracking import Tracker
from jaxlrn._loop import splitting
from jaxlrn._loop.settings import Settings, checked_settings
from jaxlrn._loop.step_size import Balanced, FixedStep
from jaxlrn._methods import spectrum
from jaxlrn._methods.hankel import nearest_hankel
from jaxlrn._methods.squares import low_rank
from jaxlrn._methods.squares.bound import dual_objective
from jaxlrn._methods.squares.nearest import Copies, Nearest, among_hankel
from jaxlrn._methods.weighted import read_squares
from jaxlrn._numerics import graft, nan_unless, scaled
from jaxlrn._results.judge import judge
from jaxlrn._results.solution import Solution, solution_of


def approximate_hankel(
    h: ArrayLike,
    *,
    r: ArrayLike,
    convex: bool = True,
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
    r"""The convex relaxation of: find the Hankel matrix of rank at most r nearest to h.

    $$\operatorname*{argmin}_X \; \tfrac12 \|X\|^2 - \langle X, h \rangle
    \quad \text{subject to} \quad X \text{ Hankel}$$

    The gauge is Frobenius. If the result is not `certified`, its rank is usually above r;
    `approximate_signal` always gives rank r. The other arguments are those of
    `complete_matrix`.

    Args:
      h: a matrix of any shape, Hankel or not.
      step: a fixed step size: a pure number, whatever the units of h. None starts from 1
        and adapts it.

    Returns:
      A `Solution` whose `objective` is the Frobenius distance from x to h. Its dual variable
        is orthogonal to the Hankel matrices.

    Example:
      >>> h = jnp.array([[4.0, 2.0, 1.0], [2.0, 1.0, 0.0]])
      >>> solution = jaxlrn.approximate_hankel(h, r=1)
      >>> print(solution.certified, solution.x[0, :2] / solution.x[1, :2])
      True [2.102 2.102]
    """
    h = tables.read_matrix("h", h, gaps=False)
    if arrays.is_readable(h) and not np.all(np.isfinite(np.asarray(h))):
        raise ValueError("h must be finite. For a signal with gaps, call approximate_signal.")
    dtype = arrays.real_dtype(h)
    rank = scalars.scalar("r", r, scalars.RANK, dtype)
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
    tracker = low_rank.checked_tracker("h", h, rank, subspace=subspace)
    model = _HankelModel(tracker, scalars.flag("convex", convex))
    return _solve(model, h, rank, low_rank.read_start(z0, "h", h), settings)


class _HankelModel(NamedTuple):
    tracker: Tracker
    convex: bool


@Compiled
def _solve(
    model: _HankelModel, h: Array, r: Array, z0: Array | None, settings: Settings
) -> Solution:
    loss = read_squares(h, jnp.ones(h.shape), settings.valid)
    unit, tracker = loss.unit * nan_unless(loss.least > 0, r), model.tracker
    problem = among_hankel(scaled(loss.values, nan_unless(~jnp.isnan(unit), r)))

    def proxes(data: tuple[Nearest, Array]) -> splitting.Splitting:
        return data[0].as_splitting(tracker, data[1], convex=model.convex)

    step = jnp.ones_like(r) if settings.step is None else settings.step
    start = scaled(problem.target, 1 + step)
    if z0 is not None:
        start = scaled(z0.astype(start.dtype), 1 / unit)

    rule = Balanced() if settings.step is None and model.convex else FixedStep()
    end = splitting.iterate(
        proxes((problem, r)),
        Copies(None, start),
        step,
        settings.in_units(unit),
        rule=rule,
        warm=z0 is not None,
    )
    point = splitting.with_derivative(proxes, (problem, r), end.point, end.valid)
    x, dual = point.y.of_set, point.dual.of_set
    state = point.following(settings.relaxation, step / point.step).of_set

    bound = lax.stop_gradient(dual_objective(problem, point, r, tracker))
    misfit = loss.misfit(x)
    tolerance = problem.rank_tolerance(misfit.objective, end.tolerance)
    sigma = spectrum.values_near(lax.stop_gradient(x), end.memory, tracker, tolerance)
    rank = spectrum.numerical_rank(sigma, tolerance)
    return solution_of(
        end,
        scaled(state, unit),
        unit,
        x=scaled(x, unit).astype(arrays.result_dtype(h)),
        dual=scaled(dual - nearest_hankel(dual), unit),
        rank=rank,
        objective=graft(misfit.objective, loss.objective(x)) * unit,
        lower_bound=bound * unit,
        certified=judge(end.status, misfit, bound).certified & (rank.astype(r.dtype) <= r),
    )
