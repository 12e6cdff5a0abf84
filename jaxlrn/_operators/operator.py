"""What every operator shares: read the arguments, lift, search, and mark bad input."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.roots import excess
from jaxlrn._gauges import GaugeLike, resolve
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._inputs import scalars
from jaxlrn._inputs.arrays import real_dtype
from jaxlrn._inputs.functions import read_function, read_gauge
from jaxlrn._inputs.trees import Leaves
from jaxlrn._lift.matrix import Structure, lift_matrix, spectrum_of
from jaxlrn._lift.scaling import Lifted
from jaxlrn._lift.vector import lift_vector
from jaxlrn._numerics import PyTree, graft, hermitian_part, nan_unless
from jaxlrn._operators.equations import Composed
from jaxlrn._operators.lazy import by_need
from jaxlrn._operators.leaves import map_arrays
from jaxlrn._search.path import shrink, shrink_leading
from jaxlrn._search.types import Equation, Shrunk, Spectrum, Split

# Scalar arguments by name: each as the user gave it, with its domain. One without a
# domain is any pytree of scalars.
Arguments = Mapping[str, tuple[Any, scalars.Domain | None]]


def weighted(weight: PyTree, scaling: PyTree) -> Arguments:
    return {
        "weight": (1.0 if weight is None else weight, scalars.NON_NEGATIVE),
        "scaling": (scaling, scalars.NON_NEGATIVE),
    }


@dataclass(frozen=True)
class Operator:
    """A closing equation, and what to return of its solution.

    `equation(unit, **arguments)` is the equation for data that were divided by `unit`.
    """

    equation: Callable[..., Equation]
    complement: bool = False  # return y = z - x
    convex: bool = True  # False: cut to rank r first
    # Makes a second result from the norm of the first, the unit and the arguments.
    height: Callable[..., Array] | None = None

    def on_spectrum(
        self, r: Array, gauge: BaseGauge, equation: Equation, guess: Split | None = None
    ) -> Callable[[Spectrum], Shrunk]:
        def operator(spectrum: Spectrum) -> Shrunk:
            search = shrink if self.convex else shrink_leading
            shrunk = search(spectrum, r, gauge, equation, guess)
            return shrunk.complement() if self.complement else shrunk

        return operator

    def on_values(
        self, r: Array, gauge: BaseGauge, arguments: dict[str, Any], size: int = 0
    ) -> Callable[[Array], Shrunk]:
        """The action on descending singular values near 1, with no derivative.

        Values that end in 0 may leave out more zeros, if `size` says how many there are in all.
        """
        equation = self.equation(jnp.ones_like(r), **lax.stop_gradient(arguments))
        operator = self.on_spectrum(lax.stop_gradient(r), gauge, equation)
        # Under jit, so that it is traced once however often it is called.
        return jax.jit(lambda s: operator(spectrum_of(lax.stop_gradient(s), size, smooth=False)))

    def __call__(
        self,
        x: PyTree,
        arguments: Arguments,
        r: PyTree,
        gauge: GaugeLike,
        hermitian: bool,
        max_rank: int | None,
        return_split: bool,
        guess: PyTree,
    ) -> Any:
        structure = Structure(
            hermitian=scalars.flag("hermitian", hermitian),
            max_rank=None if max_rank is None else scalars.count("max_rank", max_rank),
            breaks_ties=not self.convex,
        )
        bound = Bound(self, resolve(gauge), structure, scalars.flag("return_split", return_split))
        leaves = Leaves(x, hermitian=hermitian)
        columns = {name: leaves.scalars(name, *argument) for name, argument in arguments.items()}
        ranks = leaves.scalars("r", r, scalars.rank_domain(bound.gauge))
        guesses = leaves.guesses(guess)
        rows = [
            (array, ranks[i], {name: column[i] for name, column in columns.items()}, guesses[i])
            for i, array in enumerate(leaves.arrays)
        ]
        results = map_arrays(bound.read, rows)
        count = 1 + (self.height is not None) + return_split
        outputs = tuple(leaves.rebuild(result[i] for result in results) for i in range(count))
        return outputs if count > 1 else outputs[0]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Bound:
    """An operator with its options. The leaves are the data of the caller's functions."""

    operator: Operator
    gauge: BaseGauge
    structure: Structure
    return_split: bool = False

    def tree_flatten(self) -> tuple[Any, Any]:
        operator: Any = self.operator
        prox_f = None
        if isinstance(operator.equation, Composed):
            operator, prox_f = replace(operator, equation=Composed), operator.equation.prox_f
        return (self.gauge, prox_f), (operator, self.structure, self.return_split)

    @classmethod
    def tree_unflatten(cls, options: Any, functions: Any) -> "Bound":
        (operator, *rest), (gauge, prox_f) = options, functions
        if operator.equation is Composed:
            operator = replace(operator, equation=Composed(prox_f))
        return cls(operator, gauge, *rest)

    def read(self, x: Any, r: Any, arguments: dict[str, Any], guess: Any) -> "Bound":
        """With the caller's functions traced for arrays like x."""
        operator = self.operator
        if isinstance(operator.equation, Composed):
            one = np.ones((), real_dtype(x))
            hyperparams = jax.tree.map(lambda _: one, arguments["hyperparams"])
            prox_f = read_function(operator.equation.prox_f, one, hyperparams, one)
            operator = replace(operator, equation=Composed(prox_f))
        return Bound(operator, read_gauge(self.gauge, x), self.structure, self.return_split)

    def __call__(
        self, x: Array, r: Array, arguments: dict[str, Any], guess: Split | None = None
    ) -> tuple[Any, ...]:
        """The results, for one checked scalar, vector or matrix in its working dtype."""
        return by_need(Bound._results, self, x, r, arguments, guess)

    def _results(
        self, x: Array, r: Array, arguments: dict[str, Any], guess: Split | None, *, smooth: bool
    ) -> tuple[Any, ...]:
        operator, one, shape = self.operator, jnp.ones_like(r), x.shape
        valid = ~jnp.isnan(r + excess(operator.equation(one, **arguments)(one, one)))
        r, x = graft(jnp.where(jnp.isnan(r), 1, r), r), jnp.atleast_1d(x)
        if self.structure.hermitian:
            x = hermitian_part(x)

        def in_units(unit: Array) -> Callable[[Spectrum], Shrunk]:
            return operator.on_spectrum(r, self.gauge, operator.equation(unit, **arguments), guess)

        if x.size == 0:
            split = Split(*[jnp.zeros_like(r, jnp.int32)] * 3)
            lifted = Lifted(x, nan_unless(valid, one), norm=0 * one, unit=one, split=split)
        elif x.ndim == 1:
            lifted = lift_vector(x, in_units, valid, smooth=smooth)
        else:
            lifted = lift_matrix(x, in_units, self.structure, valid, smooth=smooth)
        results: tuple[Any, ...] = (lifted.value.reshape(shape),)
        if operator.height is not None:
            results += (lifted.mark * operator.height(lifted.norm, lifted.unit, **arguments),)
        return (*results, lifted.split) if self.return_split else results
