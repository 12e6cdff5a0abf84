"""Low-rank Hankel approximation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxlrn import _inputs
from jaxlrn._equations import squared_penalty
from jaxlrn._gauges.frobenius import Frobenius
from jaxlrn._lift.scaling import rescale
from jaxlrn._numerics import nan_unless, power, scaled
from jaxlrn._operator import Operator
from jaxlrn._solvers import low_rank, trees
from jaxlrn._solvers.iteration import Settings, checked_settings
from jaxlrn._solvers.solution import Solution


def approximate_hankel(
    h: ArrayLike,
    *,
    r: ArrayLike,
    convex: bool = True,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_iter: int = 5000,
    step: ArrayLike = 1.0,
    relaxation: ArrayLike = 1.0,
    accelerate: bool = True,
    subspace: int | None = None,
    z0: ArrayLike | None = None,
    progress: bool = False,
    trace: bool = False,
) -> Solution:
    """argmin_X  ||X - h||_F  subject to  X Hankel and rank X <= r, by convex relaxation.

    It minimises ||X||^2 / 2 - <X, h> over Hankel matrices, with the Frobenius gauge. If
    the result is not `certified`, its rank is usually above r; `convex=False` then looks
    for one of rank r. The other arguments are those of `complete_matrix`.

    Args:
      h: a matrix of any shape, Hankel or not.
      step: a pure number, whatever the units of h.

    Returns:
      A `Solution` whose `objective` is ||x - h||_F. Its dual variable is orthogonal to
      the Hankel matrices.

    Example:
      >>> h = jnp.array([[4.0, 2.0, 1.0], [2.0, 1.0, 0.0]])
      >>> solution = jaxlrn.approximate_hankel(h, r=1)
      >>> print(solution.certified, solution.x[0, :2] / solution.x[1, :2])
      True [2.102 2.102]
    """
    low_rank.check_matrix("h", h, z0, hermitian=False)
    _inputs.check_flag("convex", convex)
    if not _inputs.is_traced(h) and not np.all(np.isfinite(h)):
        raise ValueError("h must be finite.")
    dtype = _inputs.real_dtype(h)
    rank = _inputs.scalar("r", r, _inputs.RANK, dtype)
    flags = {"accelerate": accelerate, "progress": progress, "trace": trace}
    settings = checked_settings(dtype, step, relaxation, rtol, atol, max_iter, **flags)
    width = low_rank.subspace_width(subspace, r, np.shape(h))
    model = low_rank.Model(
        Operator(squared_penalty, convex=bool(convex)), Frobenius(), False, width
    )
    return _approximate(model, h, rank, z0, settings)


@partial(jax.jit, static_argnums=0)
def _approximate(
    model: low_rank.Model, h: Array, r: Array, z0: Array | None, settings: Settings
) -> Solution:
    dtype, data = _inputs.result_dtype(h), rescale(h.astype(_inputs.working_dtype(h)))
    h = scaled(data.array, nan_unless(data.finite, r))
    step, target = jnp.ones_like(r) if settings.step is None else settings.step, _nearest_hankel(h)
    settings = low_rank.in_units(settings, data.unit, step)
    start = scaled(target, 1 + step) if z0 is None else scaled(z0.astype(h.dtype), 1 / data.unit)

    def prox_g(z: Array, step: Array) -> Array:
        return _nearest_hankel(z) + scaled(target, step)

    solution = low_rank.solve(model, r, prox_g, start, settings, warm=z0 is not None)

    # On Hankel X, |X - target|^2 = |X - target - dual|^2 - |dual|^2, and the Eckart-Young
    # theorem bounds the first term.
    dual = solution.dual - _nearest_hankel(solution.dual)
    sigma = low_rank.singular_values(target + dual, model)
    tail = jnp.clip(jnp.arange(1, sigma.size + 1, dtype=r.dtype) - r, 0, 1)
    gain = jnp.maximum(jnp.sum(tail * sigma**2) - low_rank.energy(dual), 0)
    bound = power(low_rank.energy(h - target) + gain, 0.5)
    objective = power(low_rank.energy(solution.x - h), 0.5)
    sigma = low_rank.singular_values(solution.x, model)
    solution = low_rank.certify(solution, sigma, r, objective, bound, trees.length(h), settings)
    return low_rank.restore(solution._replace(dual=scaled(dual, data.unit)), data.unit, dtype)


def _nearest_hankel(z: Array) -> Array:
    """Each anti-diagonal, replaced by its mean."""
    rows, columns = z.shape
    if rows > columns:
        return _nearest_hankel(z.T).T
    diagonals = rows + columns - 1
    # Rows of length diagonals + 1, read with length diagonals, shift by one place each.
    skewed = jnp.pad(z, ((0, 0), (0, rows))).ravel()[: rows * diagonals].reshape(rows, diagonals)
    counts = np.convolve(np.ones(rows), np.ones(columns))
    means = jnp.sum(skewed, axis=0) / counts.astype(z.dtype)
    return jnp.pad(jnp.tile(means, rows), (0, rows)).reshape(rows, diagonals + 1)[:, :columns]
