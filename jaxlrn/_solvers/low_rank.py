"""What completion and Hankel approximation share: the norm's prox, and the certificate."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn import _inputs
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._lift import matrix
from jaxlrn._lift.partial import Subspace, first_subspace, track
from jaxlrn._lift.scaling import rescale
from jaxlrn._numerics import divide, epsilon, nan_unless, scaled
from jaxlrn._operator import Operator, apply_to_array
from jaxlrn._solvers import trees
from jaxlrn._solvers.iteration import Estimate, Settings, Splitting, iterate
from jaxlrn._solvers.solution import Solution

_SMALLEST_TRACKED = 48  # below this size a full decomposition is as cheap


class Model(NamedTuple):
    """The static half of a low-rank problem."""

    operator: Operator
    gauge: BaseGauge
    hermitian: bool
    width: int  # of the tracked subspace; 0 for none


def check_matrix(name: str, x: Any, z0: Any, hermitian: bool) -> None:
    _inputs.check_array(name, x, hermitian)
    if x.ndim != 2 or x.size == 0:
        raise ValueError(
            f"{name} must be one matrix with entries, got shape {x.shape}. "
            "For a batch, use jax.vmap."
        )
    if z0 is not None:
        _inputs.check_array("z0", z0)
        if z0.shape != x.shape:
            raise ValueError(f"z0 must have the shape of {name}, {x.shape}; got {z0.shape}.")


def subspace_width(subspace: Any, r: Any, shape: tuple[int, ...]) -> int:
    size = min(shape)
    if subspace is not None:
        if not isinstance(subspace, Integral) or isinstance(subspace, bool) or int(subspace) < 0:
            raise ValueError(
                f"subspace must be None or a concrete integer from 0, got {subspace!r}."
            )
        return min(int(subspace), size)
    wanted = size // 6 if _inputs.is_traced(r) else 1.2 * min(float(r), size)
    # Rounded up, so that nearby values of r share a compilation.
    width = 8 * math.ceil((wanted + 10) / 8)
    return width if size >= max(2 * width, _SMALLEST_TRACKED) else 0


def solve(
    model: Model,
    r: Array,
    prox_g: Callable[[Array, Array], Array],
    z0: Array,
    settings: Settings,
    *,
    warm: bool,
    primal_part: Callable[[Array], Array] | None = None,
) -> Solution:
    """Minimise the model's penalty plus g, on data near 1. x is the last result of prox_g.

    `warm` says that z0 is the caller's, which a rough first step would spoil.
    """
    fixed_r = lax.stop_gradient(r)

    def arguments(step: Array) -> dict[str, Any]:
        return {"weight": step, "scaling": jnp.ones_like(step)}

    def exactly(z: Array, step: Array, r: Array) -> Any:
        operator, gauge, hermitian, _ = model
        return apply_to_array(operator, gauge, hermitian, z, r, arguments(step), None)

    def estimate(z: Array, step: Array, carry: Subspace | None, exact: Array) -> Estimate:
        if carry is None:
            x, split = exactly(z, step, fixed_r)
            return Estimate(x, split, exact | True, None)
        valid = jnp.isfinite(trees.length(z) + jnp.minimum(fixed_r, 1) + step)
        operator = model.operator.on_spectrum(fixed_r, model.gauge, arguments(step))
        return Estimate(*track(z, carry, valid, exact, operator, model.hermitian))

    carry = first_subspace(z0, model.width, warm) if model.width else None
    splitting = Splitting(
        lambda z, step: exactly(z, step, r)[0], prox_g, estimate, carry, primal_part
    )
    solution, y = iterate(splitting, z0, settings)
    return solution._replace(x=y)


def singular_values(x: Array, model: Model) -> Array:
    data = rescale(x)
    sigma = matrix.singular_values(data, model.hermitian).values
    return sigma * data.unit * nan_unless(data.finite, sigma)


def energy(x: Array) -> Array:
    """The squared Frobenius norm."""
    return jnp.sum((x * jnp.conj(x)).real)


def in_units(settings: Settings, unit: Array, step: Array) -> Settings:
    return replace(settings, step=step, atol=settings.atol / unit)


def certify(
    solution: Solution,
    sigma: Array,
    r: Array,
    objective: Array,
    lower_bound: Array,
    sensitivity: Array,
    settings: Settings,
) -> Solution:
    """Add the rank and the verdict. `sigma` are the singular values of x.

    A relative error e in x moves the objective by at most e * `sensitivity`. The verdict
    allows ten times the stopping tolerance, but never more than 1e-3.
    """
    size = trees.length(solution.x)
    error = jnp.clip(10 * (divide(settings.atol, size) + settings.rtol), 100 * epsilon(size), 1e-3)
    rank = jnp.sum(sigma > error * size, dtype=jnp.int32)
    tight = objective - lower_bound <= error * sensitivity
    certified = solution.converged & (rank.astype(r.dtype) <= r) & tight
    rank = jnp.where(jnp.isnan(size), -1, rank)
    return solution._replace(
        rank=rank, objective=objective, lower_bound=lower_bound, certified=certified
    )


def restore(solution: Solution, unit: Array, dtype: np.dtype) -> Solution:
    """A solution in the caller's units and dtype. The dual variable is left as it is."""
    assert solution.objective is not None and solution.lower_bound is not None
    if (trace := solution.trace) is not None:
        trace = trace._replace(residual=trace.residual * jnp.where(trace.t < 0, 1, unit))
    return solution._replace(
        x=scaled(solution.x, unit).astype(dtype),
        state=scaled(solution.state, unit),
        residual=solution.residual * unit,
        objective=solution.objective * unit,
        lower_bound=solution.lower_bound * unit,
        trace=trace,
    )
