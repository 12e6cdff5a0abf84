"""A caller's functions: what is data, what shares a program, and what stays alive."""

import gc
import re
import weakref
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from support import FLOAT, assert_close, elastic

import jaxlrn
from jaxlrn._inputs.fingerprint import OWN
from jaxlrn._inputs.functions import MOST_PROGRAMS, Compiled, read_function

X = np.array([0.5, -1.0, 2.0], FLOAT)


class Caller:
    """Calls a function as the solvers do, in a compiled loop, and counts its own traces."""

    def __init__(self):
        self.traces = 0

        @Compiled
        def run(_, x, function):
            self.traces += 1
            return jax.lax.map(function, x[None])[0]

        self.run = run

    def __call__(self, function, x=X):
        return self.run(None, x, read_function(function, x))

    def slopes(self, function):
        return jax.grad(lambda x: self(function, x).sum())(X)


@pytest.fixture
def call():
    return Caller()


class Scale(eqx.Module):
    factors: jax.Array
    common: float

    def __call__(self, x):
        return self.common * self.factors * x


def in_a_loop(a):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: a * x, x)


HOLDERS = {
    "closure": lambda a: lambda x: a * x,
    "NumPy": lambda a: partial(jnp.multiply, np.array(a)),
    "no axes": lambda a: partial(jnp.multiply, a[0]),
    "beside a rule": lambda a: lambda x: jax.nn.relu(a) * x,
    "loop": in_a_loop,
    "jit": lambda a: jax.jit(lambda x: jax.jit(lambda x: a * x)(x)),
    "Partial": lambda a: Partial(jnp.multiply, a),
    "a Partial's number": lambda a: Partial(jnp.multiply, float(a[0])),
    "equinox": lambda a: Scale(a, 1.0),
}


@pytest.mark.parametrize("holder", HOLDERS.values(), ids=HOLDERS)
def test_new_data_compile_nothing_and_do_not_stay_alive(holder, call):
    for value in (2.0, 3.0):
        array = jnp.full(3, value, FLOAT)
        assert_close(call(holder(array)), value * X)
        alive = weakref.ref(array)
        del array
        gc.collect()
        assert alive() is None
    assert call.traces == 1


def test_leaves_that_must_be_concrete_stay_so(call):
    def head(count, factor, x):
        return x.at[:count].multiply(factor)

    for count, factor, traces in [(1, 2.0, 1), (1, 3.0, 1), (2, 3.0, 2)]:
        expected = X * np.where(np.arange(3) < count, factor, 1)
        assert_close(call(Partial(head, count, factor)), expected)
        assert call.traces == traces
    assert_close(call(Partial(lambda a, x: np.sqrt(a) * x, X**2)), abs(X) * X)


def test_a_number_or_an_attribute_that_changes_is_seen(call):
    class Model:
        __hash__ = None

        def __call__(self, x):
            return 1 / (self.factor * x)

    model = Model()
    for model.factor in (1.0, 2.0, 0.0, -0.0):
        with np.errstate(divide="ignore"):
            np.testing.assert_array_equal(call(model), model(X))


def with_slope(factor, kind=jax.custom_jvp):
    """The identity, with `factor()` for its derivative."""
    identity = kind(lambda x: x)
    if kind is jax.custom_jvp:
        identity.defjvp(lambda primals, tangents: (primals[0], factor() * tangents[0]))
    else:
        identity.defvjp(lambda x: (x, None), lambda _, cotangent: (factor() * cotangent,))
    return identity


def with_symbolic_zeros(factor):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, dx: (x[0], factor * dx[0]), symbolic_zeros=True)
    return identity


RULES = {
    "jvp": lambda c: with_slope(lambda: c),
    "vjp": lambda c: with_slope(lambda: c, jax.custom_vjp),
    "array": lambda c: with_slope(lambda: np.full(3, c, FLOAT)),
    "jit": lambda c: jax.jit(with_slope(lambda: c)),
    "leaf": lambda c: Partial(lambda c, x: with_slope(lambda: c)(x), c),
    "symbolic zeros": with_symbolic_zeros,
}


@pytest.mark.parametrize("make", RULES.values(), ids=RULES)
def test_rules_from_one_source_line_give_each_its_own_gradient(make, call):
    for factor in (1.0, 0.4):
        assert_close(call.slopes(make(factor)), np.full(3, factor))


def test_rules_that_differ_in_the_second_order_alone(call):
    def make(factor):
        square = jax.custom_jvp(lambda x: x**2 / 2)
        square.defjvp(lambda x, dx: (square(x[0]), with_slope(lambda: factor)(x[0]) * dx[0]))
        return square

    for factor in (1.0, 0.4):
        curvature = jax.jacfwd(jax.jacfwd(lambda x, f=factor: call(make(f), x).sum()))(X)
        assert_close(curvature, factor * np.eye(3))


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_an_earlier_rule_that_has_changed_since_is_not_used(kind, call):
    first = [1.0]
    jax.jit(partial(call, with_slope(lambda: first[0], kind)))(X)
    first[0] = 5.0
    assert_close(call.slopes(with_slope(lambda: 1.0, kind)), np.ones(3))


@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda x: jax.nn.relu(x) + jax.nn.softplus(x) + jnp.logaddexp(x, 1),
        lambda: lambda x: jax.nn.log_softmax(x) * jax.scipy.special.xlogy(x, 2.0),
        lambda: lambda x: jaxlrn.prox_norm(x, 3.0, r=2),
        lambda: with_slope(lambda: 2.0),
        lambda: lambda x: x * jax.lax.reduce(X, FLOAT(0), lambda a, b: a + b, (0,)),
    ],
    ids=["relu", "special", "prox_norm", "custom", "reduce"],
)
def test_equal_rules_share_a_program(make, call):
    for _ in range(2):
        jax.eval_shape(lambda: call.slopes(make()))
    assert call.traces == 1


@pytest.mark.parametrize("rule", ["vjp", "symbolic zeros"])
def test_a_function_that_is_jitted_once_shares_a_program_whatever_its_rules(rule, call):
    function = jax.jit(lambda x: X * RULES[rule](2.0)(x))
    for _ in range(2):
        assert_close(call.slopes(function), 2 * X)
    assert call.traces == 1


def test_a_backward_rule_shares_a_program_that_is_not_differentiated(call):
    for _ in range(2):
        assert_close(call(with_slope(lambda: 2.0, jax.custom_vjp)), X)
    assert call.traces == 1


def test_new_numbers_compile_but_old_programs_are_freed(call):
    def executables():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    before = executables()
    for top in np.linspace(0, 1, MOST_PROGRAMS + 12).tolist():
        assert_close(call(lambda x, top=top: jnp.minimum(x, top)), np.minimum(X, top))
    assert executables() - before <= MOST_PROGRAMS


def test_under_shard_map_a_function_is_traced_for_values_that_vary(call):
    def one(scale, shift):
        return call(lambda x: jnp.clip(scale[0] * x, -1, 1) + jnp.cumsum(shift), jnp.asarray(X))

    mesh, scales = jax.sharding.Mesh(jax.devices(), "i"), np.arange(1, 5, dtype=FLOAT)
    mapped = jax.shard_map(one, mesh=mesh, in_specs=(jax.P("i"), jax.P()), out_specs=jax.P("i"))
    expected = np.clip(np.outer(scales, X), -1, 1) + np.cumsum(X)
    assert_close(jax.jit(mapped)(scales, X), expected.ravel())
    gradient = jax.jit(jax.grad(lambda shift: mapped(scales, shift).sum()))(X)
    assert_close(gradient, [12, 8, 4])


def test_one_file_imports_the_unstable_parts_of_jax():
    unstable = re.compile(r"jax\.(extend|interpreters|_src)|to_lojax|eval_jaxpr|traced\.jaxpr")
    files = Path(jaxlrn.__file__).parent.rglob("*.py")
    assert [path.name for path in files if unstable.search(path.read_text("utf-8"))] == [
        "_jaxpr.py"
    ]


def test_a_solver_gives_each_prox_the_gradient_of_its_own_rule():
    def total(target, factor):
        def prox_f(z, target, step):
            return (z + step * with_slope(lambda: factor)(target)) / (1 + step)

        found = jaxlrn.douglas_rachford(prox_f, lambda z, *_: z, 0 * X, hyperparams_f=target)
        return found.x.sum()

    for factor in (1.0, 0.4):
        with jax.debug_nans(True):
            assert_close(jax.grad(total)(X, factor), np.full(3, factor), 1e-4)


def soft(c, z, _, step):
    return z - jnp.clip(z, -c * step, c * step)


TABLE = np.outer(X, X)
USES = {
    "constraint": lambda c, number: jaxlrn.approximate_matrix(
        TABLE, r=1, constraint=lambda x: jnp.clip(x, -1, c)
    ),
    "proxes": lambda c, number: jaxlrn.douglas_rachford(Partial(soft, number), partial(soft, c), X),
    "composed": lambda c, number: jaxlrn.prox_composed(X, prox_f=Partial(soft, number), r=2),
    "gauge": lambda c, number: jaxlrn.complete_matrix(TABLE, r=1, gauge=elastic(c)),
    "loss": lambda c, number: jaxlrn.minimize(lambda x: jax.nn.relu(c - x).sum() ** 2, TABLE, r=1),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_every_entry_point_keeps_its_program_for_new_data_and_lets_the_old_go(use):
    def programs(value):
        c = jnp.asarray(value, FLOAT)
        traced = jax.make_jaxpr(lambda: use(c, value))()
        names = ((e.params.get("name", ""), e) for e in traced.eqns)
        return [e.params["jaxpr"] for name, e in names if name.startswith(OWN)], weakref.ref(c)

    (first, alive), (second, _) = programs(2.0), programs(3.0)
    assert first[-1] is second[-1]
    gc.collect()
    assert alive() is None
