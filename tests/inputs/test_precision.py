"""An accelerator rounds the operands of a product whose precision was left at the default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ELASTIC, FLOAT, assert_close

import jaxlrn
from jaxlrn._inputs.functions import read_function
from jaxlrn._jaxpr import trace

MIX = np.linalg.qr(np.arange(16.0).reshape(4, 4) ** 2)[0].astype(FLOAT)
TABLE = np.outer(np.arange(1, 5), np.arange(1, 4)).astype(FLOAT)


def mixed(x):
    """The identity, by two products."""
    return MIX[: len(x)] @ (MIX[: len(x)].T @ x)


def with_rule(kind):
    function = jax.custom_vjp(mixed) if kind == "vjp" else jax.custom_jvp(mixed)
    if kind == "vjp":
        function.defvjp(lambda x: (mixed(x), None), lambda _, change: (mixed(change),))
    else:
        rule = lambda x, dx: (function(x[0]), mixed(dx[0]))  # noqa: E731
        function.defjvp(rule, symbolic_zeros=kind == "symbolic zeros")
    return jax.jit(function)


def precisions(function, *arguments):
    equations = trace(function, *arguments)[0].nested_equations()
    return {e.params["precision"] for e in equations if "precision" in e.params}


def gauge(inner):
    return jaxlrn.Gauge(
        norm=lambda x: ELASTIC.norm(inner(x)),
        dual_norm=lambda x: ELASTIC.dual_norm(inner(x)),
        prox=lambda x, weight: ELASTIC.prox(inner(x), weight),
    )


def fit(inner, z, **options):
    return jaxlrn.minimize(
        lambda x: jnp.sum((inner(x) - z) ** 2), 0 * TABLE, r=1, ridge=1.0, **options
    )


FULL = {(jax.lax.Precision.HIGHEST,) * 2}
CALLS = {
    "norm": lambda f, z: jaxlrn.norm(z, r=2, gauge=gauge(f)),
    "minimize": lambda f, z: fit(f, z, constraint=f).x,
    "approximate_matrix": lambda f, z: jaxlrn.approximate_matrix(z, r=1, constraint=f).x,
    "approximate_signal": lambda f, z: jaxlrn.approximate_signal(z.ravel(), r=2).x,
    "complete_matrix": lambda f, z: jaxlrn.complete_matrix(z, r=1, gauge=gauge(f)).x,
    "hankel": lambda f, z: jaxlrn.approximate_hankel(z, r=2).x,
    "douglas_rachford": lambda f, z: (
        jaxlrn.douglas_rachford(
            lambda x, z, step: f(x + step * z) / (1 + step), lambda x, *_: x, TABLE, hyperparams_f=z
        ).x
    ),
}


@pytest.mark.parametrize(
    "name, kind",
    [
        *(("norm", kind) for kind in ("jvp", "vjp", "symbolic zeros")),
        *(pytest.param(name, "jvp", marks=pytest.mark.slow) for name in list(CALLS)[1:]),
        pytest.param("minimize", "vjp", marks=pytest.mark.slow),
    ],
)
def test_no_product_of_a_call_or_of_its_gradient_is_left_at_the_default(name, kind):
    inner = with_rule(kind)
    both = jax.value_and_grad(lambda z: jnp.sum(CALLS[name](inner, z)))
    assert precisions(both, TABLE) == FULL


def test_a_precision_that_the_caller_chose_stays():
    function = read_function(lambda x: jnp.matmul(MIX, x, precision="bfloat16"), TABLE)
    assert precisions(function, TABLE) == {(jax.lax.Precision.DEFAULT,) * 2}


def test_a_backward_rule_with_a_product_keeps_its_gradient_beside_whole_numbers():
    inner = with_rule("vjp")
    function = read_function(lambda x, i: (inner(x)[i] ** 2, i + 1), TABLE, np.int32(2))
    gradient = jax.grad(lambda x: function(x, np.int32(2))[0].sum())(TABLE)
    assert_close(gradient, 2 * TABLE * (np.arange(4) == 2)[:, None], 1e-5)
