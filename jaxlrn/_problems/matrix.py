"""The best matrix of rank r: a local fit, and the convex relaxation's bound on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlrn._inputs import arrays, labels, tables
from jaxlrn._inputs.functions import Compiled, Function, read_constraint
from jaxlrn._lift.tracking import Tracker
from jaxlrn._loop.rank import Rank, read_rank
from jaxlrn._loop.settings import Settings, checked_settings
from jaxlrn._methods import weighted
from jaxlrn._methods.squares import constrained, low_rank, unconstrained
from jaxlrn._methods.weighted import Weighting
from jaxlrn._results.approximation import Approximation, with_ranks


def approximate_matrix(
    target: ArrayLike,
    *,
    r: ArrayLike,
    weights: ArrayLike | None = None,
    constraint: Callable[[Array], Array] | None = None,
    hermitian: bool = False,
    psd: bool = False,
    max_rank: int | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_iter: int = 5000,
    progress: bool = False,
) -> Approximation:
    r"""The matrix of rank at most r that is nearest to a target, with a bound on how good it is.

    $$\operatorname*{argmin}_X \;
    \sqrt{\textstyle\sum_{ij} w_{ij} \, |X_{ij} - \mathrm{target}_{ij}|^2}
    \quad \text{subject to} \quad \operatorname{rank} X \le r, \; X \in C$$

    The answer is a local optimum. `lower_bound` proves how far it can be from the best one,
    unless a weight is 0 (with `hermitian`, its mirror image's too): then the bound says nothing.

    Args:
      target: a real or complex matrix or table. Entries that are NaN, NA or masked have weight
        0, as have those that a sparse array does not store.
      r: the rank, an integer from 1 up. It may be traced if `max_rank` is given.
      weights: at least 0, and broadcast to the target's shape. None means 1 everywhere.
      constraint: `constraint(x)`, the projection on a closed convex set C: the point of C
        nearest to x. It may close over traced values. x meets it exactly, and has rank r to
        the tolerance.
      hermitian: seek a Hermitian matrix.
      psd: seek a positive semidefinite matrix. It implies `hermitian`.
      max_rank: the largest r; static under `jit`. All r up to it then share one program.
      rtol: stop when an iteration changes x by less than about 10 times this share of the
        objective. None means 1e-8 in float64 and 1e-5 otherwise.
      atol: a further change to allow, in the units of the data.
      max_iter: the most iterations to take; static under `jit`.
      progress: show a progress bar. It needs tqdm.

    Example:
      >>> target = jnp.array([[1.0, 0.9, 0.7], [0.9, 1.0, 0.3], [0.7, 0.3, 1.0]])
      >>> def unit_diagonal(x):
      ...     return jnp.fill_diagonal(x, 1, inplace=False)
      >>> result = jaxlrn.approximate_matrix(target, r=2, psd=True, constraint=unit_diagonal)
      >>> print(result.x[0], result.certified)
      [1.    0.895 0.697] True
    """
    weights = labels.aligned("weights", weights, "target", target)
    target = tables.read_matrix("target", target, gaps=True)
    weights = None if weights is None else tables.read_weights(weights, "target", target)
    tables.check_known("target", target, "weights", weights)
    rank, dtype = read_rank(r, max_rank), arrays.real_dtype(target)
    settings = checked_settings(dtype, rtol=rtol, atol=atol, max_iter=max_iter, progress=progress)
    tracker = low_rank.checked_tracker("target", target, rank.width, hermitian=hermitian, psd=psd)
    like = jax.ShapeDtypeStruct(target.shape, arrays.working_dtype(target))
    project = read_constraint(constraint, "target", like)
    model = _MatrixModel(tracker, weighted.weighting_of(target, weights))
    return with_ranks(_solve(model, target, weights, rank, project, settings), [rank], max_rank)


class _MatrixModel(NamedTuple):
    tracker: Tracker
    weighting: Weighting


@Compiled
def _solve(
    model: _MatrixModel,
    target: Array,
    weights: Array | None,
    rank: Rank,
    project: Function | None,
    settings: Settings,
) -> Approximation:
    # The set may lie far from tiny data, and then it gives the unit.
    projected = None
    if project is not None:
        used = jnp.isfinite(target) & (True if weights is None else weights.astype(bool))
        projected = project(jnp.where(used, target, 0).astype(arrays.working_dtype(target)))
    loss = weighted.read_squares(target, weights, settings.valid & rank.valid, projected)
    settings = settings.in_units(jnp.where(loss.valid, loss.unit, 1))
    if project is None and not model.tracker.hermitian:
        answer = unconstrained.solve(loss, rank, *model, settings)
    else:
        answer = constrained.solve(loss, project, rank, *model, settings)
    known = loss.weights > 0
    return weighted.result(
        loss,
        answer.x,
        rank=rank,
        lower_bound=answer.lower_bound,
        status=answer.status,
        iterations=answer.iterations,
        dtype=arrays.result_dtype(target),
        known=known | known.T if model.tracker.hermitian else known,
    )
