"""The caller's functions as arguments of compiled programs.

A function is traced at every call, for a global or an attribute that it reads may have changed.
The arrays that it closes over, and the numbers and arrays that it holds as a pytree, become
data. What remains is a program, and equal programs share one compilation. Its matrix
products run at full precision, unless the caller chose another.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlrn._backend import precision
from jaxlrn._devices import Context, as_traced, context_of, kept_meshless, on_devices, vary_like
from jaxlrn._gauges.base import BaseGauge
from jaxlrn._gauges.custom import Gauge, TracedGauge
from jaxlrn._inputs.arrays import describe, is_traced, real_dtype
from jaxlrn._inputs.fingerprint import OWN, Fingerprint, fingerprint, is_own
from jaxlrn._jaxpr import Program, apply, interpret, opened, trace

# Of programs that hold a function of the caller's. A compiled solver takes up to 30 MB and 600 of
# the 65,530 memory maps that Linux allows a process.
MOST_PROGRAMS = 32


def check_callable(name: str, function: Any, signature: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function {signature}, got {describe(function)}.")


@dataclass(frozen=True)
class _Code:
    """The static part of a function. It takes the data, and then the arguments' leaves."""

    key: Hashable
    results: Any  # their structure
    program: Program = field(compare=False)
    marks: Fingerprint = field(compare=False)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Function:
    """A caller's function, traced for arguments of fixed types. Its leaves are its data."""

    data: list[Any]
    code: _Code
    # The context that it was traced in, and how to trace it in another. Flattening drops both,
    # so that no cache keeps the caller's arrays alive.
    context: Context | None = None
    retrace: Callable[[Context], "Function"] | None = None

    def tree_flatten(self) -> tuple[list[Any], _Code]:
        return self.data, self.code

    @classmethod
    def tree_unflatten(cls, code: _Code, data: Any) -> "Function":
        return cls(list(data), code)

    def within(self, context: Context) -> "Function":
        return self if self.retrace is None or context == self.context else self.retrace(context)

    def __call__(self, *arguments: Any) -> Any:
        program, given = self.code.program, [*self.data, *jax.tree.leaves(arguments)]
        inputs = [_conformed(*pair) for pair in zip(given, program.inputs, strict=True)]
        run: precision.Flat = program
        if self.code.marks.multiplies_backward:
            run = precision.with_precise_backward_rules(program)
        elif self.code.marks.opaque:  # the other rules were traced, once for all, when it was read
            run = precision.with_precise_forward_rules(program)
        return self.code.results.unflatten(map(jnp.asarray, run(*inputs)))


def _conformed(array: Any, aval: Any) -> Any:
    if jnp.shape(array) != aval.shape:
        raise TypeError(f"A function traced for shape {aval.shape} got {jnp.shape(array)}.")
    same = jax.typeof(array).dtype == aval.dtype
    return as_traced(jnp.asarray(array, None if same else aval.dtype), aval)


def read_function(function: Callable[..., Any], *examples: Any) -> Function:
    """The examples give the shapes and dtypes of the arguments.

    Pass the result to a `Compiled` as it is, in any pytree but not through a `tree.map`. To wrap
    the caller's function, write `Partial(wrapper, function)`: a closure would hide its leaves.
    """
    return _read(function, examples, context_of(examples))


def read_constraint(constraint: Any, name: str, like: Any) -> Function | None:
    """A projection of values like the argument of this name."""

    def checked(constraint: Callable[[Any], Any], x: Any) -> Any:
        return cast_like(constraint(x), x, "constraint", name)

    if constraint is None:
        return None
    check_callable("constraint", constraint, "(x)")
    return read_function(jax.tree_util.Partial(checked, constraint), like)


def cast_like(result: Any, x: Any, function_name: str, name: str) -> Any:
    """What a caller's function returned for x, in the dtypes of x."""
    wanted, got = (jax.tree.map(jnp.shape, tree) for tree in (x, result))
    if jax.tree.flatten(wanted) != jax.tree.flatten(got):
        raise ValueError(f"{function_name} must return the shape of {name}, {wanted}; got {got}.")

    def cast(new: Any, old: Any) -> Any:
        if jnp.iscomplexobj(new) and not jnp.iscomplexobj(old):
            raise TypeError(f"{function_name} returned complex values: make {name} complex too.")
        return jnp.asarray(new).astype(old.dtype)

    return jax.tree.map(cast, result, x)


def read_gauge(
    gauge: BaseGauge, like: Any, used: tuple[str, ...] = ("norm", "dual_norm", "prox")
) -> BaseGauge:
    """The gauge as a pytree, for the vector or the matrices `like`. Only `used` may be called."""
    if not isinstance(gauge, Gauge):
        return gauge
    values = jax.ShapeDtypeStruct((min(like.shape[-2:], default=1),), real_dtype(like))
    weight = jax.ShapeDtypeStruct((), values.dtype)
    examples = {"norm": (values,), "dual_norm": (values,), "prox": (values, weight)}
    functions = {
        name: read_function(getattr(gauge, name), *given) if name in used and like.size else None
        for name, given in examples.items()
    }
    return TracedGauge(**functions)  # type: ignore[arg-type]


def _read(function: Callable[..., Any], examples: tuple[Any, ...], context: Context) -> Function:
    """A function may need some of its leaves concrete: as a size, for NumPy, or in a custom rule.

    So this tries with all of them as data, then without the integers, and then with none.
    """
    leaves = jax.tree.leaves(function)
    numbers = [i for i, leaf in enumerate(leaves) if _is_numeric(leaf)]
    inexact = [i for i in numbers if jnp.issubdtype(jnp.result_type(leaves[i]), jnp.inexact)]
    for chosen in filter(None, dict.fromkeys([tuple(numbers), tuple(inexact)])):
        with suppress(Exception):  # a true fault shows again below
            found = _traced(function, chosen, examples, context)
            if not found.code.marks.opaque:
                return found
    return _traced(function, (), examples, context)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return type(leaf) is not np.ma.MaskedArray and jnp.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, jax.Array) or type(leaf) in (int, float, complex)


def _traced(
    function: Callable[..., Any], chosen: tuple[int, ...], examples: Any, context: Context
) -> Function:
    leaves, tree = jax.tree.flatten(function)
    held = {index: leaves[index] for index in chosen}

    def call(held: dict[int, Any], arguments: Any) -> Any:
        given = (dict(enumerate(leaves)) | held).values()
        return kept_meshless((jax.tree.unflatten(tree, given) if held else function)(*arguments))

    with context.entered(), precision.full_precision():
        program, closed, results = trace(call, *context.types((held, examples)))
        marks = fingerprint(program)
        by_identity = marks.opaque or marks.backward_rules  # inlining would make new objects
        if not by_identity and any(map(_hides_arrays, program.equations)):
            program, hidden, _ = trace(partial(interpret, program, step=_inlining), program.inputs)
            closed, marks = hidden + closed, fingerprint(program)
        if closed:  # a jaxpr may hold on to them
            program = trace(program, *program.inputs)[0]
    code = _Code(marks.key, results, program, marks)
    return Function([*closed, *held.values()], code, context, partial(_read, function, examples))


def _hides_arrays(equation: Any) -> bool:
    """A function under the caller's own `jit` keeps what it closes over to itself."""
    if equation.primitive.name != "jit" or is_own(equation):
        return False
    program, constants = opened(equation.params["jaxpr"])
    return bool(constants) or any(map(_hides_arrays, program.equations))


def _inlining(equation: Any, *arrays: Any) -> list[Any]:
    if not _hides_arrays(equation):
        return apply(equation, *arrays)
    program, constants = opened(equation.params["jaxpr"])
    return interpret(program, [*constants, *arrays], _inlining)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


class Compiled:
    """`jit` for a function whose first argument is static, on whatever devices the others lie."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._plain = self.jitted()

    def __call__(self, static: Any, *arguments: Any, batch: tuple[int, ...] = ()) -> Any:
        """The results are sharded as the first of the `arguments` is.

        `batch` is the shape of any leading axes over which the function maps, so that devices
        can share them. The data of a `Function` are the same for the whole batch.
        """
        leaves, tree = jax.tree.flatten(arguments, is_leaf=_is_function)
        functions = {i: leaf for i, leaf in enumerate(leaves) if _is_function(leaf)}
        arrays = [None if _is_function(leaf) else leaf for leaf in leaves]
        fixed = (static, tree, batch, len(jax.tree.leaves(arguments[0], is_leaf=_is_function)))
        jitted = self._plain
        if functions:
            context = context_of(arrays, functions, len(batch))
            functions = {i: function.within(context) for i, function in functions.items()}
            codes = tuple(function.code for function in functions.values())
            differentiable = any(map(is_traced, jax.tree.leaves((arrays, functions))))
            rules = tuple(code.marks.backward_rules for code in codes if differentiable)
            jitted = _cached(self, codes, rules)
        with jax.disable_jit(False):  # the devices are laid out on a traced program
            return jitted(fixed, arrays, functions)

    def jitted(self) -> Callable[..., Any]:
        """A new object. When it dies, JAX frees all that it has compiled."""

        def placed(fixed: Any, arrays: list[Any], functions: dict[int, Function]) -> Any:
            static, tree, batch, count = fixed

            def call(functions: dict[int, Function], first: list[Any], rest: list[Any]) -> Any:
                leaves = dict(enumerate(first + rest)) | functions
                return self.function(static, *tree.unflatten(leaves.values()))

            arrays = vary_like(arrays, (arrays, functions))
            return on_devices(call, functions, (arrays[:count], arrays[count:]), batch)

        placed.__name__ = OWN + self.function.__name__.strip("_")
        return jax.jit(placed, static_argnums=0)


@lru_cache(MOST_PROGRAMS)
def _cached(compiled: Compiled, *keys: Hashable) -> Callable[..., Any]:
    return compiled.jitted()
