"""Run on the CPU what only an accelerator would run. Nothing here times a device."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxlrn import _jaxpr

# Operations that only call a program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


class Counts(NamedTuple):
    waits: int  # of the host for a GPU: one for each `cond`, and each test of a `while_loop`
    turns: int  # of all loops, those of fixed length too
    decompositions: int


def on_gpu(function):
    """`function`, jitted, with the branches that CUDA takes. It returns (result, Counts).

    Apply `vmap` and `grad` inside. The decompositions themselves are still LAPACK's.
    """

    @jax.jit
    def counted(*arguments):
        program, closed, tree = _jaxpr.trace(lambda: function(*arguments))
        tally = Counts(*(jax.new_ref(jnp.int32(0)) for _ in Counts._fields))
        results = _jaxpr.interpret(program, closed, partial(_step, tally))
        return jax.tree.unflatten(tree, results), [count[...] for count in tally]

    def call(*arguments):
        result, counts = counted(*arguments)
        return result, Counts(*map(int, counts))

    return call


def on_tpu(function, *, large=False):
    """`function`, lowered for a TPU: with its branches, and with its algorithms for SVD, `eigh`,
    QR and Cholesky. It takes and returns arrays, in tuples, lists or dicts."""
    unchecked = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(jax.jit(function), platforms=["tpu"], disabled_checks=unchecked)
    # The decompositions are compiled loops, which for `large` matrices are worth optimising.
    options = {"xla_backend_optimization_level": 1} if large else None
    return jax.jit(lambda *given: export(*given).call(*given), compiler_options=options)


def _step(tally, equation, *arrays):
    name, options = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(tally, options[_CALLS[name]], *arrays)
    if name in _CONTROL:
        return _CONTROL[name](tally, options, arrays)
    if _jaxpr.is_program(options.get("body")):  # a caller's function
        return _run(tally, options["body"], *arrays)
    if name in ("svd", "eigh", "qr", "cholesky", "lu"):
        tally.decompositions[...] += 1
    return _jaxpr.apply(equation, *arrays)


def _run(tally, jaxpr, *arrays):
    program, constants = _jaxpr.opened(jaxpr)
    return _jaxpr.interpret(program, [*constants, *arrays], partial(_step, tally))


def _cond(tally, options, arrays):
    branches = [partial(_run, tally, branch) for branch in options["branches"]]
    if platforms := options.get("branches_platforms"):
        taken = [names is None or "cuda" in names for names in platforms].index(True)
        return branches[taken](*arrays[1:])
    tally.waits[...] += 1
    return lax.switch(arrays[0], branches, *arrays[1:])


def _while(tally, options, arrays):
    for_test, rest = _split(arrays, options["cond_nconsts"])
    for_body, start = _split(rest, options["body_nconsts"])

    def tested(state):
        tally.waits[...] += 1
        return _run(tally, options["cond_jaxpr"], *for_test, *state)[0], state

    def turn(last):
        tally.turns[...] += 1
        going, state = last
        following = _run(tally, options["body_jaxpr"], *for_body, *state)
        if going.ndim:  # under `vmap`, rows that have finished keep their state
            rows = (lax.broadcast_in_dim(going, a.shape, range(going.ndim)) for a in state)
            following = list(map(lax.select, rows, following, state))
        return tested(following)

    return lax.while_loop(lambda last: jnp.any(last[0]), turn, tested(start))[1]


def _scan(tally, options, arrays):
    body, length = options["jaxpr"], options["length"]
    # An array that is scanned over has one axis more than the body sees, going in or coming out.
    program, constants = _jaxpr.opened(body)
    inputs = program.inputs[len(constants) :]
    whole = sum(jnp.ndim(a) == seen.ndim for a, seen in zip(arrays, inputs, strict=True))
    carried = options["num_carry"] if "num_carry" in options else len(options["ft_in"].unpack()[1])
    fixed, start = _split(arrays[:whole], whole - carried)

    def turn(state, items):
        return _split(_run(tally, body, *fixed, *state, *items), carried)

    tally.turns[...] += length // (options["unroll"] or max(length, 1))
    end, stacked = lax.scan(turn, start, arrays[whole:], length, options["reverse"])
    return end + stacked


def _linear_solve(tally, options, arrays):
    sizes = options["const_lengths"]
    for_solve = arrays[sizes.matvec + sizes.vecmat :][: sizes.solve]
    return _run(tally, options["jaxprs"].solve, *for_solve, *arrays[sum(sizes) :])


def _split(items, count):
    return list(items[:count]), list(items[count:])


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan, "custom_linear_solve": _linear_solve}
