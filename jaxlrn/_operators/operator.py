"""What every operator shares: lift an array to its spectrum, shrink that, and mark bad input."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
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
from jaxlrn._lift.groups import lift_groups
from jaxlrn._lift.matrix import Structure, lift_matrix, spectrum_of
from jaxlrn._lift.scaling import Lifted
from jaxlrn._lift.vector import lift_vector
from jaxlrn._numerics import PyTree, by_need, graft, hermitian_part, nan_unless
from jaxlrn._operators.leaves import Arguments, Operand, map_operands, read_operands
from jaxlrn._search.path import shrink, shrink_leading
from jaxlrn._search.types import Equation, Shrunk, Spectrum, Split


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
        self, r: Array, gauge: BaseGauge, equation: Equation, guess: Split | None, z: Spectrum
    ) -> Shrunk:
        shrunk = (shrink if self.convex else shrink_leading)(z, r, gauge, equation, guess)
        return shrunk.complement() if self.complement else shrunk

    def on_values(
        self, r: Array, gauge: BaseGauge, arguments: dict[str, Any], size: int = 0
    ) -> Callable[[Array], Shrunk]:
        """The action on descending singular values near 1, with no derivative.

        Values that end in 0 may leave out more zeros, if `size` says how many there are in all.
        """
        equation = self.equation(jnp.ones_like(r), **lax.stop_gradient(arguments))
        operator = partial(self.on_spectrum, lax.stop_gradient(r), gauge, equation, None)
        # Under jit, so that it is traced once however often it is called.
        return jax.jit(lambda s: operator(spectrum_of(lax.stop_gradient(s), size, smooth=False)))

    def __call__(
        self,
        x: PyTree,
        arguments: Arguments,
        r: PyTree,
        gauge: GaugeLike,
        groups: PyTree,
        hermitian: bool,
        max_rank: int | None,
        return_split: bool,
        guess: PyTree,
        prox_f: Callable[..., Array] | None = None,
    ) -> Any:
        """On a caller's arguments, as they were given."""
        structure = Structure(
            hermitian=scalars.flag("hermitian", hermitian),
            max_rank=None if max_rank is None else scalars.count("max_rank", max_rank),
            breaks_ties=not self.convex,
        )
        resolved, return_split = resolve(gauge), scalars.flag("return_split", return_split)
        leaves, operands = read_operands(x, r, arguments, guess, groups, resolved, hermitian)

        def with_functions(operand: Operand) -> Configured:
            functions, one = {}, np.ones((), real_dtype(operand.x))
            if prox_f is not None:
                hyperparams = jax.tree.map(lambda _: one, operand.arguments["hyperparams"])
                functions["prox_f"] = read_function(prox_f, one, hyperparams, one)
            traced = read_gauge(resolved, operand.ungrouped)
            return Configured(self, traced, structure, return_split, functions)

        results = map_operands(with_functions, operands)
        count = 1 + (self.height is not None) + return_split
        outputs = tuple(leaves.rebuild(result[i] for result in results) for i in range(count))
        return outputs if count > 1 else outputs[0]


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["gauge", "functions"],
    meta_fields=["operator", "structure", "return_split"],
)
@dataclass(frozen=True)
class Configured:
    """An operator with its options. The leaves are the data of the caller's functions."""

    operator: Operator
    gauge: BaseGauge
    structure: Structure
    return_split: bool = False
    functions: dict[str, Any] = field(default_factory=dict)  # more arguments of the equation

    def __call__(self, operand: Operand) -> tuple[Any, ...]:
        """The results, for one checked array in its working dtype, with no batch."""
        return by_need(Configured._results, self, operand)

    def _results(self, operand: Operand, *, smooth: bool) -> tuple[Any, ...]:
        (x, r, arguments, guess, groups), operator = operand, self.operator
        equation, one = partial(operator.equation, **arguments, **self.functions), jnp.ones_like(r)
        valid = ~jnp.isnan(r + excess(equation(one)(one, one)))
        r = graft(jnp.where(jnp.isnan(r), 1, r), r)
        x = hermitian_part(x) if self.structure.hermitian else jnp.atleast_1d(x)

        def in_units(unit: Array) -> Callable[[Spectrum], Shrunk]:
            return partial(operator.on_spectrum, r, self.gauge, equation(unit), guess)

        if x.size == 0:
            split = Split(*[jnp.zeros_like(r, jnp.int32)] * 3)
            lifted = Lifted(x, nan_unless(valid, one), norm=0 * one, unit=one, split=split)
        elif groups:
            lifted = lift_groups(x, groups, in_units, valid, smooth=smooth)
        elif x.ndim == 1:
            lifted = lift_vector(x, in_units, valid, smooth=smooth)
        else:
            lifted = lift_matrix(x, in_units, self.structure, valid, smooth=smooth)
        results: tuple[Any, ...] = (lifted.value.reshape(operand.x.shape),)
        if operator.height is not None:
            results += (lifted.mark * operator.height(lifted.norm, lifted.unit, **arguments),)
        return (*results, lifted.split) if self.return_split else results
