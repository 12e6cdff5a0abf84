"""A call on sharded arrays, as one operation that `vmap` and differentiation rewrite.

`custom_vmap` would see the batch too, but it has no reverse mode.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding

from jaxlrn._devices.bare import bare_type, trace
from jaxlrn._devices.layout import inherited, layout_of, mesh_of, most_pieces, to_spec
from jaxlrn._devices.placement import Batch, place


def on_devices(
    function: Callable[..., Any], arguments: Sequence[Any], captured: Any, batch: tuple[int, ...]
) -> Any:
    """`function(*arguments)`, with results that are split as the first argument is.

    The arguments are traced. Their leading axes of shape `batch` hold independent problems, and
    one with no further axis broadcasts. On a mesh, the function gets one problem at a time.
    """
    arrays = jax.tree.leaves(arguments)
    mesh, rank = mesh_of([*arrays, *jax.tree.leaves(captured)]), len(batch)
    if mesh is None:
        return function(*arguments)
    tree, axes, types = jax.tree.structure(tuple(arguments)), [], []
    for index, array in enumerate(arrays):
        leading, own = array.shape[:rank], array.shape[rank:]
        leading = (1,) * (rank - len(leading)) + leading
        axes.append(tuple(axis for axis in range(rank) if leading[axis] == batch[axis]))
        if array.ndim != len(axes[-1]) + len(own) or not own:
            arrays[index] = array.reshape(*(batch[axis] for axis in axes[-1]), *own)
        types.append(bare_type(jax.typeof(array), own))
    given = [layout_of(jax.typeof(array)) for array in jax.tree.leaves((arguments, captured))]
    pieces = most_pieces(mesh, (layout[rank:] for layout in given))
    program, constants, results = trace(
        lambda *flat: function(*jax.tree.unflatten(tree, flat)), types, pieces
    )
    first = map(jax.typeof, jax.tree.leaves(arguments[0]))
    models = [(aval.shape[rank:], layout_of(aval)[rank:]) for aval in first]
    layouts = inherited([aval.shape for aval in program.outputs], models)
    whole = Batch(program, mesh, batch, (*[()] * len(constants), *axes), layouts)
    return results.unflatten(_bind(whole, [*constants, *arrays]))


def _bind(batch: Batch, arrays: Sequence[Any]) -> list[Array]:
    # Placed now, not when lowered: JAX looks for `custom_partitioning` before it lowers.
    placed = jax.make_jaxpr(partial(place, batch))(*map(jax.typeof, arrays))
    return _call.bind(*arrays, batch=_Opaque(batch), placed=placed)


class _Opaque:
    """Keeps JAX from searching and printing the program a second time."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch

    def __repr__(self) -> str:
        return str(self.batch.sizes)


def _evaluate(*arrays: Array, batch: _Opaque, placed: Any) -> list[Array]:
    return jax.core.eval_jaxpr(placed.jaxpr, placed.consts, *arrays)


def _batched(axis: Any, arrays: Any, places: Any, *, batch: _Opaque, placed: Any) -> Any:
    old = batch.batch
    if all(place is None for place in places):
        return _call.bind(*arrays, batch=batch, placed=placed), [None] * len(old.layouts)
    moved, axes = [], []
    for array, at, own in zip(arrays, places, old.axes, strict=True):
        moved.append(array if at is None else jnp.moveaxis(array, at, 0))
        axes.append((0,) * (at is not None) + tuple(a + 1 for a in own))
    new = old._replace(sizes=(axis.size, *old.sizes), axes=tuple(axes))
    return _bind(new, moved), [0] * len(old.layouts)


def _jvp(primals: Any, tangents: Any, *, batch: _Opaque, placed: Any) -> Any:
    """Two calls: the results with what the derivative needs of them, and a linear one."""
    old = batch.batch
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    smooth = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in old.program.outputs]
    count, every = len(smooth), tuple(range(len(old.sizes)))

    def forward(*arrays: Array) -> Any:
        def function(*chosen: Array) -> Any:
            results = old.program(*_merged(moving, chosen, arrays))
            return list(compress(results, smooth)), results

        _, derivative, results = jax.linearize(function, *compress(arrays, moving), has_aux=True)
        return results, derivative

    program, constants, tree = trace(forward, old.program.inputs, old.program.pieces)
    kept = program.outputs[count:]
    layouts = old.layouts + (None,) * len(kept)
    first = old._replace(program=program, axes=((),) * len(constants) + old.axes, layouts=layouts)
    outputs = _bind(first, [*constants, *primals])
    results, residuals = outputs[:count], outputs[count:]

    def linear(*arrays: Array) -> Any:
        _, derivative = tree.unflatten([*[None] * count, *arrays[: len(kept)]])
        return derivative(*arrays[len(kept) :])

    types = [*kept, *compress(old.program.inputs, moving)]
    program, constants, _ = trace(linear, types, old.program.pieces)
    second = old._replace(
        program=program,
        axes=((),) * len(constants) + (every,) * len(kept) + tuple(compress(old.axes, moving)),
        layouts=tuple(compress(old.layouts, smooth)),
    )
    changes = _bind(second, [*constants, *residuals, *compress(tangents, moving)])
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _merged(smooth, changes, zeros)


def _transpose(cotangents: Any, *operands: Any, batch: _Opaque, placed: Any) -> list[Any]:
    old = batch.batch
    linear = list(map(ad.is_undefined_primal, operands))
    fixed = [not flag for flag in linear]
    live = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    count, every = sum(fixed), tuple(range(len(old.sizes)))
    if not any(live):
        return [None] * len(operands)

    def backward(*arrays: Array) -> Any:
        def function(*chosen: Array) -> list[Array]:
            known = _merged(fixed, arrays[:count], operands)
            return list(compress(old.program(*_merged(linear, chosen, known)), live))

        transposed = jax.linear_transpose(function, *compress(old.program.inputs, linear))
        return transposed(list(arrays[count:]))

    types = [*compress(old.program.inputs, fixed), *compress(old.program.outputs, live)]
    program, constants, _ = trace(backward, types, old.program.pieces)
    targets = [(a.aval, axes) for a, axes in compress(zip(operands, old.axes, strict=True), linear)]
    new = old._replace(
        program=program,
        axes=((),) * len(constants) + tuple(compress(old.axes, fixed)) + (every,) * sum(live),
        layouts=tuple(layout_of(aval)[len(axes) :] for aval, axes in targets),
    )
    results = _bind(new, [*constants, *compress(operands, fixed), *compress(cotangents, live)])
    totals = []
    for result, (aval, axes) in zip(results, targets, strict=True):
        # An argument that problems share gets the sum of their derivatives.
        total = jnp.sum(result, [axis for axis in every if axis not in axes])
        totals.append(jax.reshard(total, NamedSharding(old.mesh, to_spec(layout_of(aval)))))
    return _merged(linear, totals, [None] * len(operands))


def _merged(flags: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """`others`, with the flagged ones replaced."""
    source = iter(chosen)
    return [next(source) if flag else other for flag, other in zip(flags, others, strict=True)]


_call = core.Primitive("jaxlrn_call")
_call.multiple_results = True
_call.def_impl(lambda *arrays, **parameters: jax.jit(partial(_evaluate, **parameters))(*arrays))
_call.def_effectful_abstract_eval(lambda *_, batch, placed: (placed.out_avals, placed.effects))
mlir.register_lowering(_call, mlir.lower_fun(_evaluate, multiple_results=True))
# Newer versions of JAX expand a program in two stages, and this is the first.
_call.to_lojax = _evaluate  # type: ignore[method-assign]
batching.fancy_primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
