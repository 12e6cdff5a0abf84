"""Matrix completion."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxlrn import _inputs
from jaxlrn._equations import penalty
from jaxlrn._gauges import GaugeLike, resolve
from jaxlrn._lift.scaling import rescale
from jaxlrn._norms import measure
from jaxlrn._numerics import adjoint, divide, hermitian_part, nan_unless, power, scaled
from jaxlrn._operator import Operator
from jaxlrn._solvers import low_rank, trees
from jaxlrn._solvers.iteration import Settings, checked_settings
from jaxlrn._solvers.solution import Solution

# The default step, as a fraction of a bound on the data's dual norm.
_STEP = 0.3


def complete_matrix(
    observed: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    r: ArrayLike,
    gauge: GaugeLike = "frobenius",
    noise: ArrayLike = 0.0,
    convex: bool = True,
    hermitian: bool = False,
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
    """argmin_X  ||X||  subject to  ||X - observed||_F <= noise on the known entries.

    This relaxes the search for the matrix of rank at most r with the least gauge g(X).
    The arguments not listed here are those of `douglas_rachford`.

    Args:
      observed: a matrix. Entries that are NaN, or masked in a NumPy masked array, are
        unknown.
      mask: booleans of the same shape; False marks further unknown entries.
      r: the rank to aim for, at least 1.
      gauge: as in `prox_norm`.
      noise: the Frobenius distance allowed from the known entries.
      convex: False iterates with the non-convex prox instead. That has no guarantee of
        convergence, and its fixed points have rank at most r.
      hermitian: seek a Hermitian matrix. Each known entry also gives its mirror image,
        which counts towards `noise`; two known images are averaged.
      step: in the units of the data. None chooses it, and shortens it if progress stalls.
      subspace: the number of singular vectors to carry from step to step. None chooses
        it from r, or from the size if r is traced. 0 decomposes afresh at every step.
      z0: the first iterate, or an earlier solution's `state`.

    Returns:
      A `Solution` whose `objective` is g(x). Its dual variable is 0 on the unknown
      entries, and has dual norm 1.

    Example:
      >>> observed = jnp.array([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0], [3.0, jnp.nan, 9.0]])
      >>> solution = jaxlrn.complete_matrix(observed, r=1)
      >>> print(solution.x[2], solution.rank, solution.certified)
      [3. 6. 9.] 1 True
    """
    if isinstance(observed, np.ma.MaskedArray):
        observed = np.ma.filled(observed.astype(_inputs.result_dtype(observed)), np.nan)
    low_rank.check_matrix("observed", observed, z0, hermitian)
    _inputs.check_flag("convex", convex)
    _check_known(observed, mask)
    dtype, resolved = _inputs.real_dtype(observed), resolve(gauge)
    rank = _inputs.scalar("r", r, _inputs.rank_domain(resolved), dtype)
    noise = _inputs.scalar("noise", noise, _inputs.FINITE_NON_NEGATIVE, dtype)
    # None spares an exact fit the work of measuring its distance at every step.
    allowance = None if not _inputs.is_traced(noise) and noise == 0 else noise
    flags = {"accelerate": accelerate, "progress": progress, "trace": trace}
    settings = checked_settings(dtype, step, relaxation, rtol, atol, max_iter, **flags)
    width = low_rank.subspace_width(subspace, r, np.shape(observed))
    model = low_rank.Model(Operator(penalty, convex=bool(convex)), resolved, bool(hermitian), width)
    mask = None if mask is None else jnp.asarray(mask)
    return _complete(model, observed, mask, rank, allowance, z0, settings)


def _check_known(observed: Any, mask: Any) -> None:
    if mask is not None:
        if np.shape(mask) != observed.shape:
            raise ValueError(
                f"mask must have the shape of observed, {observed.shape}; got {np.shape(mask)}."
            )
        if _inputs.is_traced(mask):
            return
        if not np.all(np.isin(mask, (0, 1))):
            raise ValueError("mask must hold only True and False: it is not a matrix of weights.")
    if _inputs.is_traced(observed):
        return
    values = np.asarray(observed)
    known = ~np.isnan(values) if mask is None else ~np.isnan(values) & np.asarray(mask, bool)
    if not known.any():
        raise ValueError("observed and mask leave no known entry.")
    if np.any(known & np.isinf(values)):
        raise ValueError("observed has an infinite known entry. Mark unknown entries with NaN.")


@partial(jax.jit, static_argnums=0)
def _complete(
    model: low_rank.Model,
    observed: Array,
    mask: Array | None,
    r: Array,
    allowance: Array | None,
    z0: Array | None,
    settings: Settings,
) -> Solution:
    dtype = _inputs.result_dtype(observed)
    observed = observed.astype(_inputs.working_dtype(observed))
    known = ~jnp.isnan(observed) if mask is None else ~jnp.isnan(observed) & mask.astype(bool)
    values = jnp.where(known, observed, 0)
    if model.hermitian:
        values = jnp.where(known & known.T, hermitian_part(values), values + adjoint(values))
        known = known | known.T
    data = rescale(values)
    binary = True if mask is None else jnp.all(mask == mask.astype(bool).astype(mask.dtype))
    values = scaled(data.array, nan_unless(data.finite & jnp.any(known) & binary, r))
    noise = jnp.zeros_like(r) if allowance is None else allowance / data.unit

    def nearest_allowed(z: Array, _: Array) -> Array:
        if allowance is None:
            return jnp.where(known, values, z)
        misfit = jnp.where(known, z - values, 0)
        distance = _frobenius(misfit)
        shrink = jnp.where(distance <= noise, 1, divide(noise, distance))
        return jnp.where(known, values + scaled(misfit, jnp.where(noise == 0, 0, shrink)), z)

    def unknown_part(gap: Array) -> Array:
        return jnp.where(known, 0, gap)

    adaptive = settings.step is None and model.operator.convex
    if settings.step is None:
        step = lax.stop_gradient(_default_step(values, r, model))
    else:
        step = settings.step / data.unit
    settings = low_rank.in_units(settings, data.unit, step)
    if z0 is None:
        start = nearest_allowed(jnp.zeros_like(values), step)
    else:
        start = scaled(z0.astype(values.dtype), 1 / data.unit)
    solution = low_rank.solve(
        model,
        r,
        nearest_allowed,
        start,
        settings,
        warm=z0 is not None,
        primal_part=unknown_part if adaptive else None,
    )

    dual = jnp.where(known, solution.dual, 0)
    dual = scaled(dual, divide(1, measure(model.gauge, model.hermitian, True, dual, r)))
    bound = jnp.maximum(jnp.sum(jnp.conj(dual) * values).real - noise * _frobenius(dual), 0)
    sigma = low_rank.singular_values(solution.x, model)
    objective = measure(model.gauge, False, False, sigma, jnp.full_like(r, sigma.size))
    if model.operator.convex:
        # A step lost in the iterate's rounding meets the tolerance anywhere.
        norm = measure(model.gauge, False, False, sigma, r)
        near = (norm <= 2 * bound) | (sigma[0] <= 10 * settings.atol)
        solution = solution._replace(converged=solution.converged & near)
    sensitivity = trees.length(dual) * trees.length(solution.x)
    solution = low_rank.certify(solution, sigma, r, objective, bound, sensitivity, settings)
    return low_rank.restore(solution._replace(dual=dual), data.unit, dtype)


def _default_step(values: Array, r: Array, model: low_rank.Model) -> Array:
    """Long enough for the iterates to have low rank from the start; acceleration does the rest."""
    size = min(values.shape)
    flat = measure(model.gauge, False, True, jnp.ones(size, r.dtype), r)
    step = _STEP * trees.length(values) * flat / jnp.sqrt(jnp.minimum(r, size))
    return jnp.where(step == 0, 1, step)


def _frobenius(x: Array) -> Array:
    return power(low_rank.energy(x), 0.5)
