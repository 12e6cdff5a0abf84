"""Programs whose types name no mesh. Code written for one device traces as it is."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, use_abstract_mesh

from jaxlrn._tracing import PIECES, Hint

T = TypeVar("T")

NO_MESH = AbstractMesh((), ())
_BARE = Hint("jaxlrn: bare")


class Program(NamedTuple):
    """A traced function of flat arrays. What it closed over are its first arguments."""

    jaxpr: Any
    pieces: int  # into which its arrays may be cut, at most

    def __call__(self, *arrays: Array) -> list[Array]:
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, arrays[:count], *arrays[count:])

    @property
    def inputs(self) -> list[Any]:
        return [variable.aval for variable in (*self.jaxpr.constvars, *self.jaxpr.invars)]

    @property
    def outputs(self) -> list[Any]:
        return [variable.aval for variable in self.jaxpr.outvars]

    @property
    def is_bare(self) -> bool:
        """False if a function of the caller's has brought a layout in."""
        return not _fixes_layout(self.jaxpr)


def trace(
    function: Callable[..., Any], types: Sequence[Any], pieces: int
) -> tuple[Program, list[Any], Any]:
    """The program, the arrays that it closed over, and the structure of its results."""
    hints = [(_BARE.name, 1), (PIECES.name, pieces)] if pieces > 1 else [(_BARE.name, 1)]
    with use_abstract_mesh(NO_MESH):
        traced, shapes = jax.make_jaxpr(function, axis_env=hints, return_shape=True)(*types)
    return Program(traced.jaxpr, pieces), list(traced.consts), jax.tree.structure(shapes)


def kept_bare(tree: T) -> T:
    """Within a bare program, take out any mesh that a function of the caller's brought in."""
    return without_mesh(tree) if _BARE.value() else tree


def bare_type(aval: Any, shape: tuple[int, ...] | None = None) -> Any:
    shape = aval.shape if shape is None else shape
    with use_abstract_mesh(NO_MESH):
        return jax.core.ShapedArray(shape, aval.dtype, weak_type=aval.weak_type)


def without_mesh(tree: T) -> T:
    """The same arrays, where they are, with the mesh taken out of their types."""

    def one(leaf: Any) -> Any:
        return leaf if jax.typeof(leaf).sharding.mesh.empty else _forget.bind(leaf)

    return jax.tree.map(one, tree)


def _fixes_layout(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        shardings = [getattr(variable.aval, "sharding", None) for variable in equation.outvars]
        if any(sharding is not None and sharding.mesh.explicit_axes for sharding in shardings):
            return True
        if equation.primitive.name in ("sharding_constraint", "shard_map", "jaxlrn_call"):
            return True
    return any(map(_fixes_layout, core.subjaxprs(jaxpr)))


def _forget_transpose(cotangent: Any, operand: Any) -> list[Any]:
    return [jax.reshard(cotangent, operand.aval.sharding)]


_forget = core.Primitive("jaxlrn_without_mesh")
_forget.def_impl(lambda array: array)
_forget.def_abstract_eval(bare_type)
mlir.register_lowering(_forget, lambda _, array: [array])
ad.deflinear2(_forget, _forget_transpose)
batching.defvectorized(_forget)
