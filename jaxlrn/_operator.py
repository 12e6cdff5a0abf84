"""What every operator shares: map over leaves and batches, lift, search, and mark bad input."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn import _inputs
from jaxlrn._gauges import GaugeLike, resolve
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._inputs import Domain, PyTree
from jaxlrn._lift.matrix import lift_matrix
from jaxlrn._lift.scaling import rescale
from jaxlrn._lift.vector import lift_vector
from jaxlrn._numerics import graft, hermitian_part, nan_unless, scaled
from jaxlrn._search.path import shrink, shrink_leading
from jaxlrn._search.scalar import excess
from jaxlrn._search.types import Shrunk, Sides, Spectrum, Split

# Scalar arguments by name: each as the user gave it, with its domain. One without a
# domain is any pytree of scalars.
Arguments = Mapping[str, tuple[Any, Domain | None]]


def weighted(weight: PyTree, scaling: PyTree) -> Arguments:
    return {
        "weight": (1.0 if weight is None else weight, _inputs.NON_NEGATIVE),
        "scaling": (scaling, _inputs.NON_NEGATIVE),
    }


@dataclass(frozen=True)
class Operator:
    """A closing equation, and what to return of its solution.

    `equation(norm, dual_norm, unit, **arguments)` gets the norms divided by `unit`.
    """

    equation: Callable[..., Sides]
    dual: bool = False  # return y = z - x
    convex: bool = True  # False: cut to rank r first
    # Makes a second result from the norm of the first, the unit and the arguments.
    height: Callable[..., Array] | None = None

    def on_spectrum(
        self, r: Array, gauge: BaseGauge, arguments: dict[str, Any], guess: Split | None = None
    ) -> Callable[[Spectrum], Shrunk]:
        def operator(spectrum: Spectrum) -> Shrunk:
            def equation(norm: Array, dual_norm: Array) -> Sides:
                # Even a zero derivative of 1 / unit would overflow at extreme scales.
                return self.equation(norm, dual_norm, lax.stop_gradient(spectrum.unit), **arguments)

            shrunk = (shrink if self.convex else shrink_leading)(
                spectrum, r, gauge, equation, guess
            )
            return shrunk.complement() if self.dual else shrunk

        return operator

    def __call__(
        self,
        x: PyTree,
        arguments: Arguments,
        r: PyTree,
        gauge: GaugeLike,
        hermitian: bool,
        return_split: bool,
        guess: PyTree,
    ) -> Any:
        _inputs.check_flag("return_split", return_split)
        resolved = resolve(gauge)
        leaves, tree = _inputs.flatten(x, hermitian)
        options = _Options(self, resolved, bool(hermitian), bool(return_split))
        columns = {
            name: _inputs.leaf_scalars(name, value, domain, leaves, tree)
            for name, (value, domain) in arguments.items()
        }
        ranks = _inputs.leaf_scalars("r", r, _inputs.rank_domain(resolved), leaves, tree)
        guesses = _inputs.leaf_guesses(guess, leaves, tree)
        results = [
            _apply(options, leaf, ranks[i], {name: c[i] for name, c in columns.items()}, guesses[i])
            for i, leaf in enumerate(leaves)
        ]
        count = 1 + (self.height is not None) + return_split
        outputs = tuple(tree.unflatten([result[i] for result in results]) for i in range(count))
        return outputs if count > 1 else outputs[0]


def over_batch(function: Callable[..., Any], x: Array, *scalars: PyTree) -> Any:
    """Apply `function(array, *scalars)` to a vector, a matrix, or each matrix of a batch."""
    batch = x.shape[:-2]
    for _ in batch:
        function = jax.vmap(function)
    return function(x, *jax.tree.map(lambda s: jnp.broadcast_to(s, batch), scalars))


class _Options(NamedTuple):
    operator: Operator
    gauge: BaseGauge
    hermitian: bool
    return_split: bool


@partial(jax.jit, static_argnums=0)
def _apply(
    options: _Options, x: Array, r: Array, arguments: dict[str, Any], guess: Split | None
) -> tuple[Any, ...]:
    *results, split = over_batch(
        partial(apply_to_array, options.operator, options.gauge, options.hermitian),
        x.astype(_inputs.working_dtype(x)),
        r,
        arguments,
        guess,
    )
    dtype = _inputs.result_dtype(x)
    results = [results[0].astype(dtype), *(w.astype(jnp.finfo(dtype).dtype) for w in results[1:])]
    return (*results, split) if options.return_split else tuple(results)


def apply_to_array(
    operator: Operator,
    gauge: BaseGauge,
    hermitian: bool,
    x: Array,
    r: Array,
    arguments: dict[str, Any],
    guess: Split | None,
) -> tuple[Any, ...]:
    """The results and the split, for one checked vector or matrix in its working dtype."""
    one = jnp.ones_like(r)
    valid = ~jnp.isnan(r + excess(operator.equation(one, one, unit=one, **arguments)))
    r = graft(jnp.where(jnp.isnan(r), 1, r), r)
    if hermitian:
        x = hermitian_part(x)
    if x.size == 0:
        result, norm, unit, split = x, 0 * one, one, Split(*[jnp.zeros_like(r, jnp.int32)] * 3)
    else:
        data = rescale(x)
        on_spectrum = operator.on_spectrum(r, gauge, arguments, guess)
        if x.ndim == 1:
            result, shrunk = lift_vector(data, on_spectrum)
        else:
            result, shrunk = lift_matrix(data, on_spectrum, hermitian, not operator.convex)
        valid, norm, unit, split = valid & data.finite, shrunk.norm, data.unit, shrunk.split
        result = scaled(result, unit)
        # Where nothing is shrunk, the result is x to the last bit.
        result = graft(jnp.where(shrunk.everything, x, result), result)
    # The second term gives a bad argument's NaN to all derivatives in x.
    mark = nan_unless(valid, one)
    result = graft(scaled(result, mark), scaled(result, mark) + scaled(x, mark - 1))
    if operator.height is None:
        return result, split
    return result, mark * operator.height(norm, unit, **arguments), split
