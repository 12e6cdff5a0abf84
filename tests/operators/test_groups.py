"""Operators on a vector of groups, against CVXPY and the operators on the groups' lengths."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from support import ELASTIC, FLOAT, TOL, Z, assert_close, central_difference, gaussian, prox_cube
from tiers import quick

import jaxlrn

slow = pytest.mark.slow
LABELS = np.array([7, -2, 7, 40, 3, -2, 7, 11, 3])  # five groups, in no order
ROWS = np.arange(5)[:, None]


def lengths(x, labels):
    """Of each group, and the number of each entry's group."""
    index = np.unique(np.broadcast_to(labels, x.shape), return_inverse=True)[1].reshape(x.shape)
    return np.sqrt(np.bincount(index.ravel(), abs(x.astype(complex)).ravel() ** 2)), index


def exact_prox(z, labels, weight, r):
    sizes, index = lengths(z, labels)
    kept = reference.Path(sizes, "frobenius").solve(lambda _, dual: weight - dual, r)
    return z * (kept / np.where(sizes > 0, sizes, 1))[index]


@pytest.mark.parametrize(
    ("gauge", "p"),
    quick(1, [("frobenius", 2), ("spectral", np.inf), (jaxlrn.Schatten(3), 3)]),
    ids=str,
)
def test_norms_and_prox_agree_with_cvxpy(gauge, p, rng):
    z, y, sizes = gaussian(rng, 9), cp.Variable(9), cp.Variable(5)
    within = [cp.norm(y[k == LABELS]) <= sizes[i] for i, k in enumerate(np.unique(LABELS))]
    for r in (1, 2.5, 5):
        options = {"r": r, "gauge": gauge, "groups": LABELS}
        dual, cone = reference.cvx_dual_norm(sizes, r, p)
        reference.minimise(cp.sum_squares(y - z), [*within, *cone, dual <= 0.9])
        assert_close(jaxlrn.prox_norm(z, 0.9, **options), z - y.value, 1e-4, z)
        expected = -reference.minimise(-y @ z, [*within, *cone, dual <= 1])
        assert_close(jaxlrn.norm(z, **options), expected, max(TOL, 1e-7))
        expected = reference.minimise(dual, [*within, *cone, y == z])
        assert_close(jaxlrn.dual_norm(z, **options), expected, max(TOL, 1e-7))


@pytest.mark.parametrize(
    "operator",
    quick(
        2,
        [
            partial(jaxlrn.projection_dual_epigraph, v=1.0),
            jaxlrn.projection_rank,
            jaxlrn.prox_squared_norm,
            jaxlrn.prox_dual_norm,
            partial(jaxlrn.prox_composed, hyperparams=1.5, prox_f=prox_cube),
            jaxlrn.projection_ball,
            jaxlrn.projection_dual_ball,
            partial(jaxlrn.projection_epigraph, v=1.0),
            partial(jaxlrn.prox_nonconvex_norm, gauge="nuclear"),
            jaxlrn.prox_nonconvex_squared_norm,
            partial(jaxlrn.prox_norm, gauge=ELASTIC),
        ],
    ),
    ids=lambda operator: getattr(operator, "func", operator).__name__,
)
def test_every_operator_acts_on_the_lengths(operator):
    directions = np.array([0.6, 0, -0.8])
    for z in (Z, np.array([2.0, -2, 2, 0, 1])):  # of tied groups, the earlier ones stay
        x, *height = jax.tree.leaves(operator(np.outer(z, directions), r=2, groups=4 - ROWS))
        expected, *expected_height = jax.tree.leaves(operator(z, r=2))
        assert_close(
            np.append(x, height), np.append(np.outer(expected, directions), expected_height)
        )


@pytest.mark.parametrize(
    ("shape", "labels", "dtype"),
    [
        ((3, 2, 4, 6), np.arange(6), np.complex64),
        ((4, 3, 5), np.array([[9, 1, 9, 0, 1], [2, 2, 0, 5, 5]] * 2)[:, None], np.float32),
        ((300_000,), np.arange(300_000) % 7 // 2, np.float32),
        pytest.param((600, 3), np.arange(600)[:, None], np.float32, marks=slow),
    ],
    ids=["channels", "two axes", "large groups", "many groups"],
)
def test_any_layout_is_accurate_in_single_precision_at_any_scale(shape, labels, dtype, rng):
    z = (3 + gaussian(rng, shape, dtype is np.complex64) / 10).astype(dtype)
    z = z * (np.broadcast_to(labels, shape) != 1)
    weight = 0.4 * reference.dual_norm(lengths(z, labels)[0], 2.5, 2)
    expected = exact_prox(z, labels, weight, 2.5)
    for unit in (1.0, 2.0**100, 2.0**-100):
        x = jaxlrn.prox_norm(z * unit, weight * unit, r=2.5, groups=labels)
        assert x.dtype == dtype and np.array_equal(x == 0, expected == 0)
        assert_close(np.asarray(x) / unit, expected, 2e-5, z)


@pytest.mark.x64
@pytest.mark.parametrize(
    "operator", quick(1, [jaxlrn.prox_squared_norm, jaxlrn.projection_dual_ball])
)
def test_a_batch_has_gradients_at_groups_of_zeros(operator, rng):
    cotangent = gaussian(rng, 9)

    def loss(z, weight, r):
        return operator(z, weight, r=r, groups=LABELS) @ cotangent

    both = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1))))
    z = gaussian(rng, (4, 9)) * np.stack([LABELS < 99, LABELS != 7, LABELS != 7, LABELS > 99])
    point, ranks = (z, np.full(4, 0.7)), np.array([2.5, 2, 5, 5])
    direction = gaussian(rng, z.shape), gaussian(rng, 4)
    by_z, by_weight = both(*point, ranks)[1]
    expected = central_difference(lambda *a: both(*a, ranks)[0], point, direction)
    assert_close(np.sum(by_z * direction[0], 1) + by_weight * direction[1], expected, 1e-6, 1)


def test_the_gradient_of_the_group_lasso_is_0_at_a_group_of_zeros():
    gradient = jax.grad(partial(jaxlrn.norm, r=1, groups=[0, 0, 1, 1]))(jnp.array([3.0, 4, 0, 0]))
    assert_close(gradient, [0.6, 0.8, 0, 0])


def test_proximal_update_prunes_whole_channels(rng):
    kernel = (gaussian(rng, (3, 2, 4, 6)) * np.array([1, 0.1, 1, 0.1, 0.1, 1])).astype(FLOAT)
    params = {"kernel": kernel, "bias": Z.astype(FLOAT), "scale": np.ones(2, FLOAT)}
    groups = {"kernel": np.arange(6), "bias": None, "scale": np.arange(2)}
    prox = partial(jaxlrn.prox_norm, r={"kernel": 3, "bias": 2, "scale": 1}, groups=groups)
    shrink = jaxlrn.proximal_update(prox, 6.0, learning_rate=0.5)
    shrink = optax.masked(shrink, {"kernel": True, "bias": True, "scale": False})
    changes, _ = shrink.update(jax.tree.map(np.zeros_like, params), shrink.init(params), params)
    new = optax.apply_updates(params, changes)
    assert np.flatnonzero(np.any(new["kernel"], (0, 1, 2))).tolist() == [0, 2, 5]
    assert_close(new["kernel"], exact_prox(kernel, np.arange(6), 3.0, 3))
    assert_close(new["bias"], exact_prox(Z, np.arange(5), 3.0, 2))
    assert new["scale"].tolist() == [1, 1]


@pytest.mark.parametrize("operator", [jaxlrn.norm, jaxlrn.prox_norm])
def test_bad_groups_are_named(operator):
    x = np.ones((2, 5, 3))
    for error, words, options in (
        (ValueError, "groups must broadcast", {"groups": np.arange(5)}),
        (ValueError, "groups must broadcast", {"groups": np.zeros((1, 1, 1, 1), int)}),
        (TypeError, "groups must hold an integer", {"groups": ROWS / 2}),
        (TypeError, "groups must hold an integer", {"groups": ROWS > 2}),
        (TypeError, "groups must hold an integer", {"groups": "rows"}),
        (TypeError, "groups must be an array", {"groups": [[0], [1, 2]]}),
        (ValueError, "groups .* hermitian=True", {"groups": ROWS, "hermitian": True}),
        (ValueError, "r must be a scalar", {"groups": ROWS, "r": np.array([1, 2])}),
    ):
        with pytest.raises(error, match=words):
            operator(x, **{"r": 2} | options)
    with pytest.raises(ValueError, match="groups must be one array of labels or a pytree"):
        operator({"a": x, "b": x}, r=2, groups={"a": ROWS})
    with pytest.raises(TypeError, match="groups must be concrete"):
        jax.jit(lambda groups: operator(x, r=2, groups=groups))(ROWS)
