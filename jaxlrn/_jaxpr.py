"""Traced programs, and new primitives: the only file that imports JAX's interfaces for them.

Those may change with any release. So may the names and parameters of equations, which `_inputs`
and `_devices` read, and the types of values under a mesh, which `_devices` reads. The upper bound
on JAX in pyproject.toml is the last series that was tested.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Zero = ad.Zero
is_undefined_primal = ad.is_undefined_primal


class Program(NamedTuple):
    """A traced function of flat arrays. What it closed over are its first arguments."""

    jaxpr: Any

    def __call__(self, *arrays: Any) -> list[Any]:
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, arrays[:count], *arrays[count:])

    @property
    def variables(self) -> list[Any]:
        return [*self.jaxpr.constvars, *self.jaxpr.invars]

    @property
    def equations(self) -> list[Any]:
        return self.jaxpr.eqns

    @property
    def returned(self) -> list[Any]:
        return self.jaxpr.outvars

    @property
    def inputs(self) -> list[Any]:
        return [variable.aval for variable in self.variables]

    @property
    def outputs(self) -> list[Any]:
        return [variable.aval for variable in self.returned]

    @property
    def has_effects(self) -> bool:
        return bool(self.jaxpr.effects)

    def uses_axis(self, name: Hashable) -> bool:
        """Has it a collective, such as `pmean`, over the mapped axis of this name?"""
        for equation in self.nested_equations():
            names = equation.params.get("axis_name", equation.params.get("axes", ()))
            if name in (names if isinstance(names, tuple) else (names,)):
                return True
        return False

    def nested_equations(self) -> Iterator[Any]:
        yield from self.equations
        for inner in core.subjaxprs(self.jaxpr):
            yield from Program(inner).nested_equations()


def trace(
    function: Any, *types: Any, axes: Sequence[tuple[Hashable, int]] = ()
) -> tuple[Program, list[Any], Any]:
    """The program, the arrays that it closed over, and the structure of its results.

    `axes` are the names and sizes of mapped axes that it may use, beside those in force.
    """
    # A new function each time, or JAX's cache would hide a change in what this one reads.
    tracer = jax.make_jaxpr(lambda *a: function(*a), axis_env=axes, return_shape=True)
    with jax.disable_jit(False):
        traced, shapes = tracer(*types)
    return *opened(traced), jax.tree.structure(shapes)


def is_program(item: Any) -> bool:
    return isinstance(item, core.Jaxpr | core.ClosedJaxpr)


def opened(jaxpr: Any) -> tuple[Program, list[Any]]:
    """A parameter of an equation, and its constants. JAX 0.10 wraps the two in one object."""
    inner = jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr
    return Program(inner), list(getattr(jaxpr, "consts", ()))


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def apply(equation: Any, *arrays: Any) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def interpret(program: Program, arrays: Sequence[Any], step: Callable[..., list[Any]]) -> list[Any]:
    """The program's results, with `step` in the place of `apply`."""
    values = dict(zip(program.variables, arrays, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if is_literal(atom) else values[atom]

    for equation in program.equations:
        results = step(equation, *map(read, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.returned))


def retyping_primitive(
    name: str, new_type: Callable[..., Any], transpose: Callable[..., Any]
) -> Callable[[Any], Any]:
    """An operation that changes an array's type and nothing else."""
    primitive = core.Primitive(name)
    primitive.def_impl(lambda array: array)
    primitive.def_abstract_eval(new_type)
    mlir.register_lowering(primitive, lambda _, array: [array])
    ad.deflinear2(primitive, transpose)
    batching.defvectorized(primitive)
    return primitive.bind


def call_primitive(
    name: str,
    *,
    jvp: Callable[..., Any],
    transpose: Callable[..., Any],
    batched: Callable[..., Any],
) -> Callable[..., list[Any]]:
    """An operation `(*arrays, body, **others)` that runs the closed jaxpr `body`, and stays one
    operation under transformations."""

    def evaluate(*arrays: Any, body: Any, **_: Any) -> list[Any]:
        program, constants = opened(body)
        return program(*constants, *arrays)

    def run(*arrays: Any, **parameters: Any) -> list[Any]:
        with jax.disable_jit(False):
            return jax.jit(partial(evaluate, **parameters))(*arrays)

    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_effectful_abstract_eval(lambda *_, body, **__: (body.out_avals, body.effects))
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate, multiple_results=True))
    # Newer versions of JAX expand a program in two stages, and this is the first.
    primitive.to_lojax = evaluate  # type: ignore[method-assign]
    batching.fancy_primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    return primitive.bind
