"""When are two traced functions certainly the same, derivative rules included?

Two programs are compared equation by equation. A custom derivative rule is a Python function
that JAX traces only on demand, so it is traced here, and so are the rules that it uses in turn,
until they repeat. Whatever cannot be looked into is equal to itself alone.
"""

import hashlib
from collections.abc import Hashable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jaxlrn._inputs.arrays import is_readable, is_traced
from jaxlrn._jaxpr import Program, apply, is_literal, is_program, opened, trace

# How the names of the package's own compiled programs begin.
OWN = "jaxlrn."
# The rules of JAX's own functions repeat after one or two orders, if they ever do.
_HIGHEST_ORDER = 4
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")


class Fingerprint(NamedTuple):
    key: Any
    # JAX runs a `custom_vjp` rule anew at each use, so what it reads may change after the key is
    # taken. A program that is differentiated later is shared only if these are the same objects.
    backward_rules: tuple[Hashable, ...] = ()
    opaque: bool = False  # some rule was not looked into, or closes over a tracer
    multiplies_backward: bool = False  # a `custom_vjp` rule takes a matrix product


class _Identity:
    def __init__(self, item: object) -> None:
        self.item = item

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.item is other.item

    def __hash__(self) -> int:
        return id(self.item)


# JAX gives the same jaxpr for each call of a jitted function, so it is read once.
_OF_JITTED: WeakKeyDictionary[Any, Fingerprint] = WeakKeyDictionary()


def fingerprint(program: Program) -> Fingerprint:
    return _of_program(program, [], ())


def is_own(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(OWN)


# The keys of the rules that led here, without those that they use. None: leave all rules out.
_Chain = tuple[Hashable, ...] | None


def _joined(parts: list[Fingerprint], *labels: Hashable) -> Fingerprint:
    return Fingerprint(
        (*labels, *(part.key for part in parts)),
        tuple(rule for part in parts for rule in part.backward_rules),
        any(part.opaque for part in parts),
        any(part.multiplies_backward for part in parts),
    )


def _of_program(program: Program, constants: list[Any], chain: _Chain) -> Fingerprint:
    places: dict[Any, int] = {}

    def atoms(variables: Any) -> Hashable:
        return tuple(
            (v.aval, _of_array(v.val) if is_literal(v) else places.setdefault(v, len(places)))
            for v in variables
        )

    wiring = [[*e.invars, *e.outvars] for e in program.equations]
    parts = [_of_equation(equation, chain) for equation in program.equations]
    parts += [Fingerprint(_of_array(array), opaque=is_traced(array)) for array in constants]
    return _joined(parts, *map(atoms, [program.variables, *wiring, program.returned]))


def _of_equation(equation: Any, chain: _Chain) -> Fingerprint:
    parameters, name = dict(equation.params), equation.primitive.name
    parts = []
    if is_own(equation):
        parts = [Fingerprint(parameters.pop("jaxpr"))]
    elif name == "jit" and chain == ():
        jaxpr = parameters.pop("jaxpr")
        if jaxpr not in _OF_JITTED:
            _OF_JITTED[jaxpr] = _of_value(jaxpr, chain)
        parts = [_OF_JITTED[jaxpr]]
    elif name == "reduce":
        del parameters["computation"]  # the Python function of its jaxpr
    elif name in _WITH_RULES:
        parameters = {"call_jaxpr": parameters["call_jaxpr"], "consts": parameters["num_consts"]}
        parts = [] if chain is None else [_of_rule(equation, chain)]
    parts += [_of_value(parameters[key], chain) for key in sorted(parameters)]
    return _joined(parts, equation.primitive, repr(equation.ctx), *sorted(parameters))


def _of_value(item: Any, chain: _Chain) -> Fingerprint:
    if is_program(item):
        return _of_program(*opened(item), chain)
    if isinstance(item, tuple | list):
        return _joined([_of_value(part, chain) for part in item], type(item))
    if isinstance(item, float | complex | np.ndarray | np.generic | jax.Array):
        return Fingerprint(_of_array(item))
    try:
        hash(item)
    except TypeError:
        return Fingerprint(object())
    return Fingerprint((type(item), item))


def _of_array(array: Any) -> Hashable:
    if not is_readable(array):
        return object()
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    content = array.tobytes()
    return array.shape, array.dtype, hashlib.sha256(content).digest() if array.ndim else content


def _of_rule(equation: Any, chain: tuple[Hashable, ...]) -> Fingerprint:
    held = [item for item in equation.params.values() if type(item) not in (bool, int)]
    unread = Fingerprint(tuple(map(_Identity, held)), opaque=True)
    # A rule that sees which tangents are zero is another function for each pattern of them.
    if equation.params["symbolic_zeros"] or len(chain) == _HIGHEST_ORDER:
        return unread
    try:
        program, constants = _traced_rule(equation)
    except Exception:  # the caller hears of it if a derivative is ever taken
        return unread
    link = _of_program(program, constants, None)
    whole = link if link.key in chain else _of_program(program, constants, (*chain, link.key))
    if equation.primitive.name == "custom_vjp_call":
        multiplies = any("precision" in inner.params for inner in program.nested_equations())
        rules = (unread.key, *whole.backward_rules)
        return whole._replace(backward_rules=rules, multiplies_backward=multiplies)
    return whole


def _traced_rule(equation: Any) -> tuple[Program, list[Any]]:
    types, count = [atom.aval for atom in equation.invars], equation.params["num_consts"]
    moving = [i for i in range(count, len(types)) if jnp.issubdtype(types[i].dtype, jnp.inexact)]

    def derivative(inputs: list[Any], changes: list[Any]) -> Any:
        def function(*chosen: Any) -> list[Any]:
            given = dict(enumerate(inputs)) | dict(zip(moving, chosen, strict=True))
            return _smooth(apply(equation, *given.values()))

        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, [inputs[i] for i in moving], changes)
        results, backward = jax.vjp(function, *(inputs[i] for i in moving))
        return results, backward(changes)

    forward = equation.primitive.name == "custom_jvp_call"
    changes = [types[i] for i in moving] if forward else _smooth(v.aval for v in equation.outvars)
    return trace(derivative, types, changes)[:2]


def _smooth(values: Any) -> list[Any]:
    return [value for value in values if jnp.issubdtype(value.dtype, jnp.inexact)]
