"""Programs whose types name no mesh. Code written for one device traces as it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, use_abstract_mesh

from jaxlrn._backend.hints import PIECES, Hint
from jaxlrn._jaxpr import Program, retyping_primitive

T = TypeVar("T")

NO_MESH = AbstractMesh((), ())
_MESHLESS = Hint()


@contextmanager
def meshless(pieces: int) -> Iterator[None]:
    """Trace for arrays that may be cut into this many pieces, at most."""
    with use_abstract_mesh(NO_MESH), _MESHLESS(1), PIECES(pieces if pieces > 1 else 0):
        yield


def kept_meshless(tree: T) -> T:
    """Within a meshless program, take out any mesh that a function of the caller's brought in."""
    return without_mesh(tree) if _MESHLESS.value() else tree


def meshless_type(aval: Any, shape: tuple[int, ...] | None = None) -> Any:
    shape = aval.shape if shape is None else shape
    with use_abstract_mesh(NO_MESH):
        return jax.core.ShapedArray(shape, aval.dtype, weak_type=aval.weak_type)


def without_mesh(tree: T) -> T:
    """The same arrays, where they are, with the mesh taken out of their types."""

    def one(leaf: Any) -> Any:
        return leaf if jax.typeof(leaf).sharding.mesh.empty else _forget(leaf)

    return jax.tree.map(one, tree)


def fixes_layout(program: Program) -> bool:
    """Has a function of the caller's brought a layout in?"""
    for equation in program.nested_equations():
        shardings = [getattr(variable.aval, "sharding", None) for variable in equation.outvars]
        if any(sharding is not None and sharding.mesh.explicit_axes for sharding in shardings):
            return True
        if equation.primitive.name in ("sharding_constraint", "shard_map", "jaxlrn_call"):
            return True
    return False


def _forget_transpose(cotangent: Any, operand: Any) -> list[Any]:
    sharding = operand.aval.sharding
    return [cotangent if sharding.mesh.empty else jax.reshard(cotangent, sharding)]


_forget = retyping_primitive("jaxlrn_without_mesh", meshless_type, _forget_transpose)
