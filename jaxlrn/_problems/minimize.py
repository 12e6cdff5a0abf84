"""Any smooth convex loss under a rank limit: an answer of rank r, and a bound on it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlrn._inputs import arrays, scalars
from jaxlrn._inputs.functions import Compiled, read_constraint
from jaxlrn._loop.rank import Rank
from jaxlrn._loop.settings import checked_settings
from jaxlrn._loop.status import Status, first_of
from jaxlrn._methods.convex import factors, reading, search, stages
from jaxlrn._methods.convex.lbfgs import Tolerance
from jaxlrn._methods.convex.leaves import Vector
from jaxlrn._methods.convex.problem import Problem
from jaxlrn._methods.convex.shrinkage import Limit
from jaxlrn._numerics import PyTree, graft_lazily, nan_unless
from jaxlrn._results.approximation import Approximation, judged, with_ranks
from jaxlrn._results.notes import Notes
from jaxlrn._results.rounding import COMPUTED, Misfit

_MOST_ITERATIONS = 2**30  # counts are 32-bit


def minimize(
    loss: Callable[..., ArrayLike],
    x0: PyTree,
    *,
    r: PyTree,
    ridge: PyTree = 0.0,
    args: tuple[Any, ...] = (),
    strong_convexity: ArrayLike = 0.0,
    constraint: Callable[[PyTree], PyTree] | None = None,
    groups: PyTree = None,
    hermitian: bool = False,
    psd: bool = False,
    max_rank: int | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_iter: int = 5000,
    progress: bool = False,
) -> Approximation:
    r"""The x of rank at most r that minimises a convex loss, with a bound on how good it is.

    $$\operatorname*{argmin}_x \; \mathrm{loss}(x) + \frac{\mathrm{ridge}}{2} \|x\|^2
    \quad \text{subject to} \quad \operatorname{rank} x \le r, \; x \in C$$

    For a matrix the answer is a local optimum, and `lower_bound` proves how far it can be from
    the best one. For a vector, the rank is the count of non-zeros, and branch and bound searches
    for the best ones. A proof needs `strong_convexity`, or a ridge on every leaf with a limit.

    Args:
      loss: `loss(x, *args)`, a smooth convex function with a real scalar value. It may be
        infinite or NaN outside its domain.
      x0: the start: a real or complex array, or a pytree of them. Zeros will do, if the loss is
        finite there. Leading axes of a leaf hold separate matrices.
      r: the rank, an integer from 1 up; or a pytree of them like x0, in which None leaves a leaf
        free. To trace it for a matrix, give `max_rank`.
      ridge: at least 0. One number covers every leaf. A pytree like x0 has one for each, and 0
        leaves an intercept unpenalised.
      args: further arguments of the loss. They may be traced, as may what it closes over.
      strong_convexity: a promise that `loss(x) - strong_convexity / 2 * |x|**2` is convex.
      constraint: `constraint(x)`, the projection on a closed convex set C. A matrix meets it
        exactly, and has rank r to the tolerance. A vector's zeros are exact instead.
      groups: concrete integer labels that broadcast to a leaf's shape, or a pytree of them like
        r. The leaf is then a vector of groups, and r counts the groups that are not 0.
      hermitian: every matrix with a limit is Hermitian.
      psd: every matrix with a limit is positive semidefinite. It implies `hermitian`.
      max_rank: the largest r that can come up.
      rtol: a fit ends when its steps gain less than `rtol**2` of the objective, so that x is
        good to about this share. None means 1e-8 in float64 and 1e-5 otherwise.
      atol: a further gain that counts as none, in the units of the loss.
      max_iter: the most iterations to take; static under `jit`. In branch and bound, an
        iteration is a few steps on each of 32 nodes.
      progress: show a progress bar. It needs tqdm.

    Raises:
      ValueError: the loss or its gradient is not finite at x0. Where that is traced, x is NaN
        and `converged` is False.

    Example:
      >>> features = jnp.array([[1.0, 0.9, 0.0], [0.0, 0.5, 1.0], [1.0, 1.0, 0.2], [0.0, 0.3, 0.0]])
      >>> def loss(x, response):
      ...     return jnp.sum((features @ x - response) ** 2) / 2
      >>> response = jnp.array([1.0, 2.0, 1.5, 0.0])
      >>> result = jaxlrn.minimize(loss, jnp.zeros(3), r=2, ridge=0.01, args=(response,))
      >>> print(result.x, result.certified)
      [1.046 0.    1.991] True
    """
    x0 = reading.read_start(x0)
    flags = {"hermitian": scalars.flag("hermitian", hermitian), "psd": scalars.flag("psd", psd)}
    grouped = reading.read_groups_of(x0, r, groups, **flags)
    ranks = reading.read_ranks(r, max_rank, x0, grouped)
    layout = reading.read_layout(x0, ranks, grouped, **flags)
    ridges = reading.read_ridges(ridge, x0, layout.dtype)
    function, eps = reading.read_loss(loss, args, layout)
    problem = Problem(
        loss=function,
        constraint=read_constraint(constraint, "x0", layout.tree.unflatten(layout.types)),
        ridges=ridges,
        promise=scalars.scalar(
            "strong_convexity", strong_convexity, scalars.FINITE_NON_NEGATIVE, layout.dtype
        ),
        limits=tuple(Limit(np.int32(1) if rank is None else rank.r) for rank in ranks),
        layout=layout,
        eps=eps,
    )
    narrowest = np.float64 if eps == np.finfo(np.float64).eps else np.float32
    settings = checked_settings(
        narrowest, rtol=rtol, atol=atol, max_iter=max_iter, progress=progress
    )
    provable = not arrays.is_readable(problem.provable) or bool(problem.provable)
    bar = settings.max_iter if settings.progress else None
    plan = stages.Plan(provable, search.capacity_for(layout), bar)
    tolerances: tuple[Any, ...] = settings.rtol, settings.atol, np.array(eps)
    tolerance = Tolerance(*(a.astype(layout.dtype) for a in tolerances))
    limit = np.int32(min(settings.max_iter, _MOST_ITERATIONS))
    # The layout holds the widths that matter, so for a vector all r share one program.
    result = _solve(
        plan, x0, problem, [rank and replace(rank, width=0) for rank in ranks], tolerance, limit
    )
    status = result._notes.status
    if arrays.is_readable(status) and int(status) == Status.BAD_START:
        raise ValueError(result.message)
    # A leaf of groups is its own factor.
    ranks = [None if labels else rank for rank, labels in zip(ranks, grouped, strict=True)]
    shapes = (leaf.shape for leaf, rank in zip(layout.types, ranks, strict=True) if rank)
    column = any(len(shape) > 1 and 1 in shape[-2:] for shape in shapes)
    inner = layout.tree.unflatten(rank and rank.r for rank in ranks)
    notes = replace(result._notes, inner=inner, column=np.True_ if column else None)
    return with_ranks(replace(result, _notes=notes), ranks, max_rank)


@Compiled
def _solve(
    plan: stages.Plan,
    x0: PyTree,
    problem: Problem,
    ranks: list[Rank | None],
    tolerance: Tolerance,
    max_iter: Array,
) -> Approximation:
    layout, given = problem.layout, [rank for rank in ranks if rank is not None]
    valid = ~jnp.isnan(sum(problem.ridges) + problem.promise + tolerance.rtol + tolerance.atol)
    too_large = jnp.array(False)
    for rank in given:
        valid, too_large = valid & rank.valid, too_large | rank.too_large
    fixed = lax.stop_gradient((problem, layout.pack(x0), tolerance, jnp.where(valid, max_iter, 0)))
    (fit, _), proof, iterations, _ = stages.solve(plan, *fixed)

    found = fit.tangent
    x, objective = graft_lazily(
        (found.x, found.value), factors.stationary, problem, found.x, fit.metric, fit.multiplier
    )
    spoiled = nan_unless(jnp.isfinite(found.value), x)
    x = jax.tree.map(
        lambda leaf, start: leaf.astype(arrays.result_dtype(start)), layout.unpack(spoiled * x), x0
    )
    unsearched = not plan.search and any(isinstance(kind, Vector) for kind in layout.kinds)
    notes = Notes(
        status=first_of((too_large, Status.R_OVER_MAX_RANK), otherwise=fit.status),
        obstacle=proof.obstacle,
        nodes=proof.nodes,
        unsearched=jnp.array(True) if unsearched else None,
    )
    misfit = Misfit(spoiled * objective, COMPUTED * fit.rounding, exact=jnp.array(False))
    return judged(x, misfit, proof.bound, iterations, notes)
