"""The low-rank inducing norms and their duals."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrn import _inputs
from jaxlrn._gauges import GaugeLike, resolve
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._inputs import PyTree
from jaxlrn._lift.matrix import singular_values
from jaxlrn._lift.scaling import rescale
from jaxlrn._lift.vector import magnitudes
from jaxlrn._numerics import graft, hermitian_part, nan_unless
from jaxlrn._operator import over_batch
from jaxlrn._search.condense import leading, spread


def norm(
    x: PyTree, *, r: PyTree, gauge: GaugeLike = "frobenius", hermitian: bool = False
) -> PyTree:
    """The largest convex function below the gauge's norm on matrices of rank at most r.

    It equals the gauge's norm on those matrices, and r = 1 gives the nuclear norm. On
    vectors the Frobenius gauge gives the k-support norm. The arguments are those of
    `prox_norm`.

    Returns:
      A real scalar for each vector or matrix, in the structure of x.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.norm(z, r=2, gauge="spectral"))
      6.75
    """
    return _over_leaves(x, r, resolve(gauge), hermitian, dual=False)


def dual_norm(
    x: PyTree, *, r: PyTree, gauge: GaugeLike = "frobenius", hermitian: bool = False
) -> PyTree:
    """The dual of `norm`: the dual gauge of the r largest singular values or magnitudes.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.dual_norm(z, r=2, gauge="spectral"))
      9.0
    """
    return _over_leaves(x, r, resolve(gauge), hermitian, dual=True)


def _over_leaves(x: PyTree, r: PyTree, gauge: BaseGauge, hermitian: bool, dual: bool) -> PyTree:
    leaves, tree = _inputs.flatten(x, hermitian)
    ranks = _inputs.leaf_scalars("r", r, _inputs.rank_domain(gauge), leaves, tree)
    return tree.unflatten(map(partial(measure, gauge, bool(hermitian), dual), leaves, ranks))


@partial(jax.jit, static_argnums=(0, 1, 2))
def measure(gauge: BaseGauge, hermitian: bool, dual: bool, x: Array, r: Array) -> Array:
    """The norm, or the dual norm, of one array."""

    def one(x: Array, r: Array) -> Array:
        valid = ~jnp.isnan(r)
        if x.size == 0:
            return nan_unless(valid, r) - 1
        data = rescale(hermitian_part(x) if hermitian else x)
        spectrum = magnitudes(data) if x.ndim == 1 else singular_values(data, hermitian)
        # At 0 the subgradient is 0, whatever the gauge's own derivative is there.
        flat = spectrum.peak == 0
        z = jnp.where(flat, 1, spectrum.values)
        r = gauge.effective_r(jnp.minimum(graft(jnp.where(valid, r, 1), r), z.size))
        value = gauge.measure_dual(leading(z, r)) if dual else gauge.measure(spread(z, r))
        return jnp.where(flat, 0, value) * data.unit * nan_unless(valid & data.finite, r)

    value = over_batch(one, x.astype(_inputs.working_dtype(x)), r)
    return value.astype(jnp.finfo(_inputs.result_dtype(x)).dtype)
