"""The low-rank inducing norms and their duals."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxlrn._gauges import GaugeLike, resolve
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._inputs import scalars
from jaxlrn._inputs.trees import Leaves
from jaxlrn._leaves import captured_by_gauge, map_arrays
from jaxlrn._lift.matrix import singular_values
from jaxlrn._lift.scaling import rescale
from jaxlrn._lift.vector import magnitudes
from jaxlrn._numerics import PyTree, graft, hermitian_part, nan_unless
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
    return _over_leaves(x, r, gauge, hermitian, dual=False)


def dual_norm(
    x: PyTree, *, r: PyTree, gauge: GaugeLike = "frobenius", hermitian: bool = False
) -> PyTree:
    """The dual of `norm`: the dual gauge of the r largest singular values or magnitudes.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.dual_norm(z, r=2, gauge="spectral"))
      9.0
    """
    return _over_leaves(x, r, gauge, hermitian, dual=True)


@dataclass(frozen=True, kw_only=True)
class Measure:
    """The norm, or the dual norm, of one scalar, vector or matrix."""

    gauge: BaseGauge
    dual: bool = False
    hermitian: bool = False

    def __call__(self, x: Array, r: Array) -> Array:
        gauge, valid = self.gauge, ~jnp.isnan(r)
        if x.size == 0:
            return nan_unless(valid, r) - 1
        data = rescale(hermitian_part(x) if self.hermitian else jnp.atleast_1d(x))
        r = graft(jnp.where(valid, r, 1), r)
        r = gauge.effective_r(jnp.minimum(r, min(data.array.shape)))
        if x.ndim < 2:
            spectrum = magnitudes(data)
        else:
            count = r if self.dual else None
            spectrum = singular_values(data, hermitian=self.hermitian, count=count)
        # At 0 the subgradient is 0, whatever the gauge's own derivative is there.
        flat = spectrum.peak == 0
        z = jnp.where(flat, 1, spectrum.values)
        value = gauge.measure_dual(leading(z, r)) if self.dual else gauge.measure(spread(z, r))
        return jnp.where(flat, 0, value) * data.unit * nan_unless(valid & data.finite, r)


def _over_leaves(x: PyTree, r: PyTree, gauge: GaugeLike, hermitian: bool, *, dual: bool) -> PyTree:
    hermitian = scalars.flag("hermitian", hermitian)
    measure = Measure(gauge=resolve(gauge), dual=dual, hermitian=hermitian)
    leaves = Leaves(x, hermitian=hermitian)
    ranks = leaves.scalars("r", r, scalars.rank_domain(measure.gauge))
    rows = list(zip(leaves.arrays, ranks, strict=True))
    return leaves.rebuild(
        map_arrays(measure, rows, lambda x, _: captured_by_gauge(measure.gauge, x))
    )
