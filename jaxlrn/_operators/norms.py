"""The low-rank inducing norms and their duals."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxlrn._gauges import GaugeLike, resolve
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._inputs import scalars
from jaxlrn._inputs.functions import read_gauge
from jaxlrn._lift.groups import lengths
from jaxlrn._lift.matrix import leading_values, singular_values
from jaxlrn._lift.scaling import rescale
from jaxlrn._lift.vector import magnitudes
from jaxlrn._numerics import PyTree, by_need, graft, hermitian_part, nan_unless
from jaxlrn._operators.leaves import Operand, map_operands, read_operands
from jaxlrn._operators.signatures import typed_norm
from jaxlrn._search.condense import leading, spread


@typed_norm
def norm(
    x: PyTree,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    groups: PyTree = None,
    hermitian: bool = False,
) -> PyTree:
    r"""The low-rank inducing norm of x.

    Take a gauge $g$: an ordinary norm of the singular values $\sigma_1 \ge \dots \ge \sigma_n$.
    The low-rank inducing norm is the largest convex function that equals $g$ on the matrices of
    rank at most r. To compute it, keep the $h$ largest values and share the sum of the rest evenly
    among $r - h$ places:

    $$\|x\| = g(\sigma_1, \dots, \sigma_h, a, \dots, a), \qquad
    a = \frac{1}{r - h} \sum_{i > h} \sigma_i$$

    $h$ is the least count for which $\sigma_{h+1} \le a$. With a built-in gauge, r = 1 gives the
    nuclear norm, the sum of all the values. On vectors the Frobenius gauge gives the k-support
    norm, with k = r, and with `groups` the group k-support norm. The arguments are as in
    `prox_norm`.

    Returns:
      A real scalar for each vector or matrix, in the structure of x.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.norm(z, r=2, gauge="spectral"))
      6.75
      >>> batch = jnp.ones((2, 3, 3)) + jnp.eye(3)[None]
      >>> print(jaxlrn.norm(batch, r=jnp.array([1, 3])))
      [6.    4.243]
    """
    return _over_leaves(x, r, gauge, groups, hermitian, is_dual=False)


@typed_norm
def dual_norm(
    x: PyTree,
    *,
    r: PyTree,
    gauge: GaugeLike = "frobenius",
    groups: PyTree = None,
    hermitian: bool = False,
) -> PyTree:
    r"""The dual of `norm`, which depends on the r largest singular values alone.

    $$\|x\|_{\mathrm{dual}} = \max_{\|Y\| \le 1} \langle x, Y \rangle
    = g_{\mathrm{dual}}(\sigma_1, \dots, \sigma_r)$$

    $\langle x, Y \rangle$ is the real inner product of the entries, and $g_{\mathrm{dual}}$ is the
    dual norm of the gauge. For "frobenius" that is the Euclidean length of the values, for
    "spectral" their sum, and for "nuclear" the largest. With r = 2.5, the third value counts half
    in the sum, or in the sum of squares. The arguments and the result are as in `norm`.

    Example:
      >>> z = jnp.array([5.0, -4.0, 3.0, 1.0, 0.5])
      >>> print(jaxlrn.dual_norm(z, r=2, gauge="spectral"))
      9.0
    """
    return _over_leaves(x, r, gauge, groups, hermitian, is_dual=True)


@partial(
    jax.tree_util.register_dataclass, data_fields=["gauge"], meta_fields=["is_dual", "hermitian"]
)
@dataclass(frozen=True, kw_only=True)
class Measure:
    """The norm, or the dual norm, of one scalar, vector or matrix."""

    gauge: BaseGauge
    is_dual: bool = False
    hermitian: bool = False

    def __call__(self, operand: Operand) -> Array:
        if self.is_dual and operand.ungrouped.ndim == 2:
            return by_need(Measure._value, self, operand)
        return self._value(operand, smooth=True)

    def _value(self, operand: Operand, *, smooth: bool) -> Array:
        x, r, groups = operand.x, operand.r, operand.groups
        gauge, valid = self.gauge, ~jnp.isnan(r)
        if x.size == 0:
            return nan_unless(valid, r) - 1
        x = hermitian_part(x) if self.hermitian else jnp.atleast_1d(x)
        r = graft(jnp.where(valid, r, 1), r)
        r = gauge.effective_r(jnp.minimum(r, groups.count if groups else min(x.shape)))
        if smooth:
            data = rescale(x)
            if groups:
                spectrum = lengths(x, data, groups)
            elif x.ndim == 1:
                spectrum = magnitudes(data)
            else:
                spectrum = singular_values(data, hermitian=self.hermitian)
            z, peak, unit = spectrum.values, spectrum.peak, data.unit * nan_unless(data.finite, r)
        else:
            z, unit = leading_values(x, r, hermitian=self.hermitian)
            peak = z[0]
        # At 0 the subgradient is 0, whatever the gauge's own derivative is there.
        z = jnp.where(peak == 0, 1, z)
        value = gauge.measure_dual(leading(z, r)) if self.is_dual else gauge.measure(spread(z, r))
        return jnp.where(peak == 0, 0, value) * unit * nan_unless(valid, r)


def _over_leaves(
    x: PyTree, r: PyTree, gauge: GaugeLike, groups: PyTree, hermitian: bool, *, is_dual: bool
) -> PyTree:
    hermitian, resolved = scalars.flag("hermitian", hermitian), resolve(gauge)
    leaves, operands = read_operands(x, r, {}, None, groups, resolved, hermitian)

    def measure(operand: Operand) -> Measure:
        traced = read_gauge(resolved, operand.ungrouped, ("dual_norm" if is_dual else "norm",))
        return Measure(gauge=traced, is_dual=is_dual, hermitian=hermitian)

    return leaves.rebuild(map_operands(measure, operands))
