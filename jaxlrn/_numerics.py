"""Small numerical tools that every layer uses."""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxlrn._devices import vary_like
from jaxlrn._jaxpr import trace

T = TypeVar("T")
PyTree = Any


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def divide(numerator: ArrayLike, denominator: Array, default: ArrayLike = 0) -> Array:
    """The quotient, or `default` where the denominator is 0, with finite derivatives."""
    zero = denominator == 0
    return jnp.where(zero, default, numerator / jnp.where(zero, 1, denominator))


def power(x: Array, exponent: float) -> Array:
    """max(x, 0) ** exponent, with derivatives of 0 at 0."""
    zero = x <= 0
    safe = jnp.where(zero, 1, x)
    return jnp.where(zero, 0, jnp.sqrt(safe) if exponent == 0.5 else safe**exponent)


@jax.custom_jvp
def graft(value: Any, expression: Any) -> Any:
    """`value`, with the derivatives of `expression`.

    The compiler drops `expression` from any program that takes no derivative.
    """
    return value


@graft.defjvp
def _graft_jvp(primals: Any, tangents: Any) -> Any:
    return graft(*primals), tangents[1]


def by_need(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments, smooth=False)`, or with `smooth=True` in a program that differentiates.

    That can be traced after the present trace has ended, so `function` may close over no array.
    """
    leaves, tree = jax.tree.flatten(arguments)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}
    others = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]

    def call(arrays: dict[int, Array], smooth: bool) -> T:
        given = jax.tree.unflatten(tree, [arrays.get(*pair) for pair in enumerate(others)])
        return vary_like(function(*given, smooth=smooth), arrays)

    def rule(primals: Any, tangents: Any) -> Any:
        moving = {i: t for i, t in tangents[0].items() if not isinstance(t, SymbolicZero)}
        points = {i: primals[0][i] for i in moving}
        return jax.jvp(lambda some: call(primals[0] | some, smooth=True), (points,), (moving,))

    plain = jax.custom_jvp(lambda arrays: call(arrays, smooth=False))
    plain.defjvp(rule, symbolic_zeros=True)
    return plain(arrays)


def graft_lazily(value: T, expression: Callable[..., T], *arguments: Any) -> T:
    """As `graft`, but `expression(*arguments)` is traced `by_need`."""

    def grafted(value: T, *arguments: Any, smooth: bool) -> T:
        return graft(value, expression(*arguments)) if smooth else value

    return by_need(grafted, lax.stop_gradient(value), *arguments)


def without_derivative(compute: Callable[[], T]) -> T:
    """`compute()`, hidden from differentiation together with all that it closes over."""
    program, closed, tree = trace(compute)
    return jax.tree.unflatten(tree, program(*lax.stop_gradient(closed)))


def select(condition: Array, a: T, b: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def bits(x: Array) -> Array:
    """Non-negative floats as integers in the same order."""
    return lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))


def from_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.dtype(f"float{8 * x.dtype.itemsize}"))


def matmul(*factors: Array) -> Array:
    """The product from left to right, in full precision on every device."""
    return reduce(lambda a, b: jnp.matmul(a, b, precision="highest"), factors)


def adjoint(x: Array) -> Array:
    return jnp.conj(x.T)


def hermitian_part(x: Array) -> Array:
    return x / 2 + adjoint(x) / 2


def scaled(x: Array, factor: Array) -> Array:
    """Real or complex `x` times a real factor: a scalar, or one for each column."""
    return x * jnp.broadcast_to(factor, x.shape).astype(x.dtype)


def squares(x: Array) -> Array:
    """|x|^2 for each entry, with no root taken and so a derivative at 0."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def pseudorandom(like: Array, seed: Array | int = 0) -> Array:
    """An array of fixed, patternless numbers from -1 to 1, at far less cost than `jax.random`.

    In a loop, the array stays in memory unless the seed changes.
    """
    seed, axes = jnp.asarray(seed, jnp.uint32), (0, like.ndim - 1)
    row, column = (lax.broadcasted_iota(jnp.uint32, like.shape, axis) + seed for axis in axes)
    mixed = row * jnp.uint32(0x9E3779B1) + column * jnp.uint32(0x85EBCA77) + 1
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(0xC2B2AE3D)
    mixed = (mixed ^ (mixed >> 13)) * jnp.uint32(0x27D4EB2F)
    signed = lax.bitcast_convert_type(mixed, jnp.int32).astype(jnp.float32)
    return (signed / 2.0**31).astype(like.dtype)


def nan_unless(valid: Array, like: Array) -> Array:
    """A factor of 1 or NaN. Unlike a `where`, it spoils derivatives as well as values."""
    return jnp.where(valid, jnp.ones((), like.dtype), jnp.nan)
