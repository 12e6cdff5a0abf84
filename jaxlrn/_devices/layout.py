"""Which mesh axes split which axes of an array. Types tell this of explicit axes only."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
from jax.sharding import AbstractMesh, get_abstract_mesh

# For each axis of an array, the mesh axes that split it.
Layout = tuple[tuple[str, ...], ...]


def mesh_of(arrays: Iterable[Any]) -> AbstractMesh | None:
    """The mesh over which the arrays may be spread. None if each device has all that it needs."""
    meshes = [get_abstract_mesh(), *(jax.typeof(array).sharding.mesh for array in arrays)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None or mesh.explicit_axes:
        return mesh
    return mesh if mesh.size > 1 and not mesh.manual_axes else None


def hides_layout(array: Any) -> bool:
    """Might another array of this type be split in another way?"""
    mesh = jax.typeof(array).sharding.mesh
    return bool(mesh.auto_axes) and mesh.size > 1


def layout_of(aval: Any) -> Layout:
    return from_spec(aval.sharding.spec, aval.ndim)


def most_pieces(mesh: AbstractMesh, layouts: Iterable[Layout]) -> int:
    """Into how many pieces an array may be cut. Any automatic axis might cut it."""
    names = {name for layout in layouts for names in layout for name in names}
    return math.prod(mesh.shape[name] for name in names.union(mesh.auto_axes))


def from_spec(spec: Any, ndim: int) -> Layout:
    layout = [part if isinstance(part, tuple) else () if part is None else (part,) for part in spec]
    return (*layout, *[()] * ndim)[:ndim]


def to_spec(layout: Layout) -> jax.P:
    """A mesh axis can split only one axis of an array: the first that asks for it."""
    parts = [
        tuple(name for name in names if not any(name in earlier for earlier in layout[:axis]))
        for axis, names in enumerate(layout)
    ]
    return jax.P(*(names or None for names in parts))


def inherited(
    shapes: Sequence[tuple[int, ...]], models: Sequence[tuple[tuple[int, ...], Layout]]
) -> tuple[Layout, ...]:
    """Layouts for results: that of a model of the same shape, if there is one.

    Models of one shape take turns, as the leaves of a pytree that is returned several times do.
    """
    layouts = []
    for index, shape in enumerate(shapes):
        alike = [layout for model, layout in models if model == shape] or [((),) * len(shape)]
        layouts.append(alike[shapes[:index].count(shape) % len(alike)])
    return tuple(layouts)
