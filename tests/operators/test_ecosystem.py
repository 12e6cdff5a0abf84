"""The operators inside jaxopt and optax."""

from functools import partial

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import pytest
import reference
from support import FLOAT, Z, assert_close, central_difference, gaussian

import jaxlrn


@pytest.fixture(autouse=True)
def standard_promotion():
    """jaxopt and optax mix integers with floats."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def regression(rng):
    a, b = gaussian(rng, (30, 8)) / 4, gaussian(rng, 30)
    return a, b, lambda x: jnp.sum((a @ x - b) ** 2) / 2


@pytest.mark.slow
@pytest.mark.x64
def test_proximal_gradient_under_vmap_with_implicit_differentiation(regression):
    a, b, loss = regression

    def fit(weight, r):
        prox = partial(jaxlrn.prox_norm, r=r)
        # jaxopt's line search stalls near 1e-7, too coarse for finite differences.
        options = {"stepsize": 0.2, "tol": 1e-13, "maxiter": 3000, "implicit_diff": True}
        solver = jaxopt.ProximalGradient(loss, prox, **options)
        return solver.run(jnp.zeros(8), weight).params

    def score(weight):
        x = fit(weight, 5)
        return jnp.sum(x * np.arange(8))

    weights, ranks = np.array([0.3, 1.0]), np.array([2.0, 3.5])
    for x, weight, r in zip(jax.vmap(fit)(weights, ranks), weights, ranks, strict=True):
        x = np.asarray(x)
        assert reference.certificate_gap(x - a.T @ (a @ x - b), x, weight, r, 2) < 1e-9
    both = jax.jit(jax.value_and_grad(score))
    assert_close(both(0.5)[1], central_difference(lambda w: both(w)[0], [0.5], [1], 1e-4), 1e-5)


@pytest.mark.slow
def test_projected_gradient(regression):
    a, b, loss = regression
    projection = partial(jaxlrn.projection_dual_ball, r=3)
    x = jaxopt.ProjectedGradient(loss, projection, tol=1e-6).run(jnp.zeros(8), 0.5).params
    y = cp.Variable(8)
    dual, cone = reference.cvx_dual_norm(y, 3, 2)
    reference.minimise(cp.sum_squares(a @ y - b), [*cone, dual <= 0.5])
    assert_close(x, y.value, 2e-3)


def run(optimiser, params, steps=3):
    state = optimiser.init(params)
    for _ in range(steps):
        updates, state = optimiser.update(params, state, params)  # the loss is |params|^2 / 2
        params = optax.apply_updates(params, updates)
    return params, state


def by_hand(rates, weight):
    x = Z
    for rate in rates:
        x = reference.Path((1 - rate) * x, "frobenius").solve(
            lambda _, d, w=rate * weight: w - d, 2
        )
    return x


prox = partial(jaxlrn.prox_norm, r=2)


def test_chain_with_a_schedule_and_a_mask_is_proximal_gradient_descent():
    schedule = optax.piecewise_constant_schedule(0.25, {1: 0.5, 2: 0.5})
    shrink = jaxlrn.proximal_update(prox, 2.0, learning_rate=schedule)
    optimiser = optax.chain(optax.sgd(schedule), optax.masked(shrink, {"w": True, "b": False}))
    params, _ = run(optimiser, {"w": jnp.asarray(Z), "b": jnp.ones((), FLOAT)})
    assert_close(params["w"], by_hand([0.25, 0.125, 0.0625], 2.0))
    assert_close(params["b"], 0.75 * 0.875 * 0.9375)


def test_injected_hyperparameters():
    inject = optax.inject_hyperparams(jaxlrn.proximal_update, static_args="prox")
    optimiser = optax.chain(optax.sgd(0.25), inject(prox, hyperparams=2.0, learning_rate=0.25))
    params, state = run(optimiser, jnp.asarray(Z))
    assert_close(params, by_hand([0.25] * 3, 2.0))
    assert state[1].hyperparams["hyperparams"] == 2


def test_a_schedule_that_rounds_below_zero_has_a_rate_of_zero():
    update = jaxlrn.proximal_update(prox, learning_rate=optax.linear_schedule(0.1, 0.0, 1000))
    with jax.enable_x64(False):
        state = update.init(Z)._replace(steps=jnp.int32(1000))
        assert not np.any(jax.jit(update.update)(0 * Z, state, Z)[0])


def test_integer_buffers_stay_and_a_scalar_is_a_vector_of_one_entry():
    params = {"ids": jnp.arange(5), "slope": jnp.asarray(2.0), "w": jnp.asarray(Z)}
    update = jaxlrn.proximal_update(prox, 3.0, learning_rate=0.5)
    changes, _ = update.update(jax.tree.map(jnp.zeros_like, params), update.init(params), params)
    params = optax.apply_updates(params, changes)
    assert params["ids"].tolist() == [0, 1, 2, 3, 4]
    assert_close(params["slope"], 0.5)
    assert_close(params["w"], prox(Z, 1.5))


@pytest.mark.slow
def test_an_equinox_model_with_functions_among_its_leaves():
    model = eqx.nn.MLP(3, 2, 3, depth=1, activation=eqx.nn.PReLU(), key=jax.random.key(0))
    grads = eqx.filter_grad(lambda model: jnp.sum(model(jnp.ones(3))))(model)
    optimiser = optax.chain(optax.sgd(0.1), jaxlrn.proximal_update(prox, learning_rate=0.1))
    changes, _ = optimiser.update(grads, optimiser.init(eqx.filter(model, eqx.is_array)), model)
    expected = prox(model.layers[0].weight - 0.1 * grads.layers[0].weight, 0.1)
    assert_close(eqx.apply_updates(model, changes).layers[0].weight, expected)


def test_bfloat16_parameters_with_float32_gradients():
    inner = optax.chain(optax.sgd(0.25), jaxlrn.proximal_update(prox, 2.0, learning_rate=0.25))
    optimiser, params = optax.apply_if_finite(inner, 3), jnp.asarray(Z, jnp.bfloat16)
    changes, _ = optimiser.update(jnp.asarray(Z, jnp.float32), optimiser.init(params), params)
    assert changes.dtype == jnp.float32
    assert_close(Z + changes, by_hand([0.25], 2.0), 2e-5)


def test_trees_of_weights_and_ranks_under_a_mask():
    by_leaf = partial(jaxlrn.prox_norm, r={"w": 2, "b": 1})
    shrink = jaxlrn.proximal_update(by_leaf, {"w": 2.0, "b": 9.0}, learning_rate=0.25)
    optimiser = optax.chain(optax.sgd(0.25), optax.masked(shrink, {"w": True, "b": False}))
    params, _ = run(optimiser, {"w": jnp.asarray(Z), "b": jnp.ones(2, FLOAT)}, steps=1)
    assert_close(params["w"], by_hand([0.25], 2.0))
    assert_close(params["b"], [0.75, 0.75])


@pytest.mark.slow
def test_momentum_divides_the_weight_by_the_sum_of_its_series():
    shrink = jaxlrn.proximal_update(prox, 3.0 / (1 - 0.9), learning_rate=0.02)
    optimiser = optax.chain(optax.sgd(0.02, momentum=0.9), shrink)

    def advance(_, carry):
        changes, state = optimiser.update(carry[0] - Z, carry[1], carry[0])
        return optax.apply_updates(carry[0], changes), state

    x, _ = jax.lax.fori_loop(0, 1000, advance, (jnp.asarray(Z), optimiser.init(jnp.asarray(Z))))
    assert_close(x, prox(Z, 3.0), 1e-4)


def test_update_without_params_is_an_error():
    optimiser = jaxlrn.proximal_update(prox, learning_rate=0.1)
    with pytest.raises(ValueError, match="needs params"):
        optimiser.update(Z, optimiser.init(Z))


@pytest.mark.parametrize(
    ("theirs", "ours", "r", "scalars"),
    [
        (jaxopt.prox.prox_lasso, jaxlrn.prox_norm, 1, (3.0, 0.5)),
        (jaxopt.prox.prox_group_lasso, jaxlrn.prox_norm, Z.size, (3.0, 0.5)),
        (jaxopt.prox.prox_ridge, jaxlrn.prox_squared_norm, Z.size, (3.0, 0.5)),
        (jaxopt.projection.projection_l1_ball, jaxlrn.projection_ball, 1, (2.0,)),
        (jaxopt.projection.projection_l2_ball, jaxlrn.projection_ball, Z.size, (2.0,)),
        (jaxopt.projection.projection_linf_ball, jaxlrn.projection_dual_ball, 1, (2.0,)),
    ],
)
def test_jaxopts_own_operators_are_special_cases(theirs, ours, r, scalars):
    assert_close(ours(Z, *scalars, r=r), theirs(jnp.asarray(Z), *scalars))
