"""What the public functions return, to a type checker. mypy reads this file; nothing runs it.

An unused `type: ignore` is an error, so each one asserts that its call is refused.
"""

from functools import partial
from typing import Any, assert_type

import jax
import numpy as np
from jax import Array

import jaxlrn
from jaxlrn import Split

Tree = dict[str, Array]


def an_array_gives_an_array(x: Array, host: np.ndarray) -> None:
    assert_type(jaxlrn.norm(x, r=2), Array)
    assert_type(jaxlrn.dual_norm(host, r=2), Array)
    assert_type(jaxlrn.prox_norm(x, 1.0, r=2), Array)
    assert_type(jaxlrn.prox_norm(x=host, weight=1.0, r=2, max_rank=3), Array)
    assert_type(jaxlrn.prox_squared_norm(x, 1.0, 0.5, r=2), Array)
    assert_type(jaxlrn.prox_dual_norm(x, r=2, gauge=jaxlrn.Schatten(3)), Array)
    assert_type(jaxlrn.prox_composed(x, prox_f=lambda u, _, scaling: u - scaling, r=2), Array)
    assert_type(jaxlrn.projection_ball(x, radius=1.0, r=2), Array)
    assert_type(jaxlrn.projection_dual_ball(x, r=2), Array)
    assert_type(jaxlrn.prox_nonconvex_norm(x, r=2), Array)
    assert_type(jaxlrn.prox_nonconvex_squared_norm(x, r=2), Array)
    assert_type(jaxlrn.projection_rank(host, r=2), Array)
    assert_type(jaxlrn.projection_epigraph(x, 1.0, r=2), tuple[Array, Array])
    assert_type(jaxlrn.projection_dual_epigraph(host, v=1.0, r=2), tuple[Array, Array])


def a_tree_gives_its_own_type(tree: Tree, layers: list[tuple[Array, Array]]) -> None:
    assert_type(jaxlrn.norm(tree, r=2), Tree)
    assert_type(jaxlrn.prox_norm(tree, {"a": 1.0}, r=2), Tree)
    assert_type(jaxlrn.projection_rank(layers, r=2), list[tuple[Array, Array]])


def an_unknown_type_stays_unknown(params: Any, tree: dict[str, Any]) -> None:
    assert_type(jaxlrn.norm(params, r=2), Any)
    assert_type(jaxlrn.prox_norm(params, r=2), Any)
    assert_type(jaxlrn.prox_norm(tree, r=2, return_split=True), tuple[dict[str, Any], Any])


def return_split_adds_a_result(x: Array, host: np.ndarray, tree: Tree, unknown: bool) -> None:
    assert_type(jaxlrn.projection_ball(host, r=2, return_split=True), tuple[Array, Split])
    assert_type(jaxlrn.prox_norm(x, r=2, return_split=True), tuple[Array, Split])
    assert_type(jaxlrn.prox_norm(tree, r=2, return_split=True), tuple[Tree, Any])
    assert_type(jaxlrn.prox_norm(x, r=2, return_split=False), Array)
    assert_type(jaxlrn.prox_norm(tree, r=2, return_split=False), Tree)
    assert_type(jaxlrn.prox_norm(x, r=2, return_split=unknown), Any)
    triple = jaxlrn.projection_epigraph(x, 1.0, r=2, return_split=True)
    assert_type(triple, tuple[Array, Array, Split])
    assert_type(jaxlrn.projection_epigraph(x, 1.0, r=2, return_split=False), tuple[Array, Array])


def operators_pass_as_functions(x: Array) -> None:
    jax.jit(jaxlrn.prox_norm, static_argnames="gauge")(x, r=2)
    jax.grad(partial(jaxlrn.norm, r=2))(x)
    jaxlrn.proximal_update(partial(jaxlrn.prox_norm, r=2), learning_rate=0.1)
    assert_type(jaxlrn.prox_norm.__name__, str)


def wrong_arguments_are_refused(x: Array) -> None:
    jaxlrn.norm(x)  # type: ignore[call-overload]
    jaxlrn.prox_norm(x, radius=1.0, r=2)  # type: ignore[call-overload]
    jaxlrn.projection_epigraph(x, r=2)  # type: ignore[call-overload]
