"""The three ways to run a batch of problems on a mesh."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import AbstractMesh, NamedSharding, use_abstract_mesh

from jaxlrn._devices.context import as_traced
from jaxlrn._devices.layout import Layout, from_spec, layout_of, to_spec
from jaxlrn._devices.manual import vary_like
from jaxlrn._devices.meshless import NO_MESH, fixes_layout, without_mesh
from jaxlrn._jaxpr import Program


class Batch(NamedTuple):
    """A program for one problem, and the axes along which it is repeated. There may be none.

    Results have all those axes in front, and each argument has some of them, in order.
    """

    program: Program
    mesh: AbstractMesh
    pieces: int  # into which one problem's arrays may be cut, at most
    sizes: tuple[int, ...]
    names: tuple[Hashable, ...]  # None, unless the program has a collective over the axis
    axes: tuple[tuple[int, ...], ...]  # which of them each argument has
    layouts: tuple[Layout | None, ...]  # of one problem's results; None leaves it open

    @property
    def is_separable(self) -> bool:
        """Can a device run some of the problems on its own?"""
        return all(name is None for name in self.names) and not fixes_layout(self.program)

    def layout(self, arguments: Sequence[Layout]) -> Layout:
        """How the batch is split, given the arguments' layouts."""
        splits: dict[int, tuple[str, ...]] = {}
        for axes, layout in zip(self.axes, arguments, strict=True):
            for axis, names in zip(axes, layout, strict=False):
                splits[axis] = splits.get(axis) or names
        wanted = tuple(splits.get(axis, ()) for axis in range(len(self.sizes)))
        return from_spec(to_spec(wanted), len(wanted))

    def shares(self, layout: Layout) -> list[jax.P]:
        """The arguments' specs, for each device to have its own problems whole."""
        return [to_spec(tuple(layout[axis] for axis in axes)) for axes in self.axes]


def place(batch: Batch, *arrays: Array) -> list[Array]:
    mesh, layouts = batch.mesh, [layout_of(jax.typeof(array)) for array in arrays]
    layout = batch.layout(layouts)
    with use_abstract_mesh(mesh):
        if any(layout) and batch.is_separable:
            results = _by_types(batch, layout, arrays)
        elif _may_be_split(batch) and not any(map(any, layouts)):
            results = _by_compiler(batch, arrays)
        else:
            results = _run(batch, *arrays)

        def laid_out(result: Array, own: Layout | None) -> Array:
            if own is None and not any(layout):
                return result
            return jax.reshard(result, NamedSharding(mesh, to_spec(layout + (own or ()))))

        return vary_like(list(map(laid_out, results, batch.layouts)), arrays)


def _run(batch: Batch, *arrays: Array) -> list[Array]:
    """On whatever devices hold the arrays. If they are split, so is each operation."""
    function: Any = batch.program
    for axis in reversed(range(len(batch.sizes))):
        in_axes = tuple(0 if axis in axes else None for axes in batch.axes)
        # A named axis is never shared out, and may be one that no argument has.
        size = None if batch.names[axis] is None else batch.sizes[axis]
        function = jax.vmap(function, in_axes, axis_name=batch.names[axis], axis_size=size)
    with use_abstract_mesh(NO_MESH):
        return function(*map(as_traced, without_mesh(arrays), batch.program.inputs))


def _by_types(batch: Batch, layout: Layout, arrays: Sequence[Array]) -> list[Array]:
    """Each device runs its own problems, and its loops end when those are done."""
    mesh, specs = batch.mesh, batch.shares(layout)
    return jax.shard_map(
        lambda *shares: _run(batch, *shares),
        in_specs=tuple(specs),
        out_specs=to_spec(layout),
        # The default is every axis but those that an enclosing `vmap` has taken.
        axis_names=set(mesh.axis_names) - set(mesh.manual_axes) if mesh.manual_axes else set(),
        check_vma=False,
    )(*jax.reshard(list(arrays), specs))


def _may_be_split(batch: Batch) -> bool:
    counts = [batch.mesh.shape[name] for name in batch.mesh.auto_axes]
    divides = any(count > 1 and size % count == 0 for count in counts for size in batch.sizes)
    # `custom_partitioning` takes no callback, such as the progress bar's.
    possible = not batch.program.has_effects and not batch.mesh.manual_axes
    return divides and possible and batch.is_separable


def _by_compiler(batch: Batch, arrays: Sequence[Array]) -> list[Array]:
    """As `_by_types`, on automatic axes. Only the compiler knows how those split the batch."""

    def run(*arrays: Array) -> list[Array]:
        return _run(batch, *arrays)

    def partition(mesh: Any, arguments: Any, results: Any) -> tuple[Any, ...]:
        layout = batch.layout([from_spec(a.sharding.spec, a.ndim) for a in arguments])
        shares = tuple(NamedSharding(mesh, spec) for spec in batch.shares(layout))
        return mesh, run, [NamedSharding(mesh, to_spec(layout))] * len(results), shares

    partitioned = custom_partitioning(run)
    partitioned.def_partition(partition, sharding_rule=_rule(batch))
    return partitioned(*arrays)


def _rule(batch: Batch) -> str:
    """As in `einsum`. A result shares indices with the first batched argument of its shape."""

    def indices(axes: Sequence[int], shape: tuple[int, ...], owner: int) -> str:
        return " ".join([*(f"b{a}" for a in axes), *(f"i{owner}_{a}" for a in range(len(shape)))])

    shapes = [aval.shape for aval in (*batch.program.inputs, *batch.program.outputs)]
    count, every = len(batch.axes), range(len(batch.sizes))
    arguments = [indices(axes, shapes[i], i) for i, axes in enumerate(batch.axes)]
    owners = {shapes[i]: i for i in reversed(range(count)) if batch.axes[i]}
    results = [
        indices(every, shape, owners.get(shape, i)) for i, shape in enumerate(shapes[count:], count)
    ]
    return f"{', '.join(arguments)} -> {', '.join(results)}"
