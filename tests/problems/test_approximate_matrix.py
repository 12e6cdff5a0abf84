"""`approximate_matrix` against known optima, local solvers and finite differences."""

import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.optimize import minimize
from skimage.data import camera
from support import (
    FLOAT,
    assert_close,
    central_difference,
    distance_to_rank,
    gaussian,
    on_host,
    single,
)

import jaxlrn

TRIALS = int(os.environ.get("JAXLRN_TRIALS", 40))
norm = np.linalg.norm


def unit_diagonal(x):
    return jnp.fill_diagonal(x, 1, inplace=False)


def correlations(size):
    i = np.arange(size)
    return 0.5 + 0.5 * np.exp(-0.05 * abs(i[:, None] - i))


@pytest.mark.slow
@pytest.mark.parametrize(("r", "optimum"), [(2, 19.0929), (20, 0.671297)])
def test_the_nearest_correlation_matrix_is_certified(r, optimum):
    found = jaxlrn.approximate_matrix(
        correlations(100), r=r, max_rank=20, psd=True, constraint=unit_diagonal
    )
    x = np.asarray(found.x, float)
    assert found.certified and np.all(np.diag(x) == 1) and np.array_equal(x, x.T)
    assert_close(norm(x - correlations(100)), optimum, 1e-4)
    assert norm(np.linalg.eigvalsh(x)[:-r]) < 1e-4 * optimum


@pytest.mark.slow
def test_a_boxed_photograph_is_within_a_percent_of_its_bound():
    image = camera()[::8, ::8]
    box = partial(optax.projections.projection_box, lower=0, upper=255)
    found = jaxlrn.approximate_matrix(image, r=6, constraint=box)
    x = np.asarray(found.x, float)
    assert found.converged and x.min() == 0 and x.max() <= 255 and 0 <= found.gap < 0.01
    assert distance_to_rank(x, 6) < 1e-4 * found.objective
    assert distance_to_rank(image, 6) < found.lower_bound <= norm(x - image) * (1 + 1e-5)


@pytest.mark.parametrize("mean", [0, 1000])
def test_gaps_are_filled_as_well_as_by_hard_imputation_from_the_truth(mean, rng):
    rank = 4 - (mean != 0)
    x = gaussian(rng, (60, rank)) @ gaussian(rng, (rank, 50)) + mean
    known, noisy = rng.random(x.shape) < 0.3, x + 0.1 * gaussian(rng, x.shape)
    for _ in range(1000):
        u, sigma, vh = np.linalg.svd(np.where(known, noisy, x), full_matrices=False)
        x = (u[:, :4] * sigma[:4]) @ vh[:4]
    found = jaxlrn.approximate_matrix(pd.DataFrame(np.where(known, noisy, np.nan)), r=4)
    assert found.converged and not found.certified and found.lower_bound == 0
    assert "nothing is proven" in found.message
    assert norm((np.asarray(found.x) - noisy)[known]) <= 1.001 * norm((x - noisy)[known])
    assert_close(found.x - mean, x - mean, 1e-2)


@pytest.mark.slow
def test_weights_of_rank_one_have_a_closed_form(rng):
    target = gaussian(rng, (7, 9), complex_=True)
    roots = np.outer(rng.uniform(0.1, 3, 7), rng.uniform(0.1, 3, 9))
    found = jaxlrn.approximate_matrix(target, r=2, weights=roots**2)
    assert found.certified and found.poles is None
    assert_close(found.objective, distance_to_rank(roots * target, 2), 1e-5)
    assert len(repr(found)) < 300


@jax.jit
def boxed(target, weights, low, high):
    box = partial(jnp.clip, min=low, max=high)
    return jaxlrn.approximate_matrix(target, r=2, weights=weights, constraint=box, max_iter=2000)


def test_random_boxed_problems_in_float32_get_true_verdicts(rng):
    converged = certified = 0
    for trial in range(TRIALS):
        unit, shift = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(0, 5) * (trial % 2)
        clean = unit * (np.outer(gaussian(rng, 8), gaussian(rng, 9)) + shift)
        target = single(clean + unit * 10 ** rng.uniform(-3, 0) * gaussian(rng, (8, 9)))
        weights = single(10 ** rng.uniform(-1, 1, (8, 9)) if trial % 3 == 0 else np.ones((8, 9)))
        low, high = single([clean.min(), clean.max()])
        found = on_host(boxed(target, weights, low, high))
        x, rounding = found.x, 1.2e-7 * norm(clean * np.sqrt(weights))
        objective, feasible = (norm(np.sqrt(weights) * (a - target)) for a in (x, clean))
        assert low <= x.min() and x.max() <= high
        assert found.lower_bound <= feasible + rounding
        if found.converged:
            assert distance_to_rank(x, 2) <= 1e-3 * objective + 16 * rounding
        if found.certified:
            assert objective <= 1.001 * found.lower_bound + 16 * rounding
        converged, certified = converged + bool(found.converged), certified + bool(found.certified)
    assert converged >= 0.9 * TRIALS and certified >= TRIALS / 4


@pytest.mark.slow
def test_jit_does_not_choose_the_method():
    rng = np.random.default_rng(12)
    target = single(gaussian(rng, (12, 2)) @ gaussian(rng, (2, 10)) + 0.3 * gaussian(rng, (12, 10)))
    weights = single(rng.uniform(size=target.shape) < 0.6)

    def solve(target, weights):
        box = partial(jnp.clip, min=-1, max=1)
        return jaxlrn.approximate_matrix(target, r=2, weights=weights, constraint=box)

    plain, jitted = solve(target, weights), jax.jit(solve)(target, weights)
    assert plain.converged and plain.objective == pytest.approx(4.4733, abs=1e-3)
    assert plain.iterations == jitted.iterations
    assert_close(plain.x, jitted.x, 1e-5)


def test_a_gap_in_a_box_is_filled_under_a_gradient_step(rng):
    truth = np.outer(rng.uniform(0.5, 1, 8), rng.uniform(0.5, 1, 9))
    known = rng.random(truth.shape) < 0.8
    options = {"r": 1, "weights": known, "constraint": partial(jnp.clip, max=0.9 * truth.max())}
    found = jaxlrn.approximate_matrix(truth, **options)

    def loss(factors):
        return np.sum(known * (np.outer(factors[:8], factors[8:]) - truth) ** 2)

    room = {"type": "ineq", "fun": lambda f: 0.9 * truth.max() - np.outer(f[:8], f[8:]).ravel()}
    best = minimize(loss, np.full(17, 0.7), constraints=room, tol=1e-14).fun ** 0.5
    assert found.converged and found.lower_bound == 0
    assert_close(found.objective, best, 1e-3)


@pytest.mark.slow
def test_failures_never_look_like_success(rng):
    target, ones, identity = single([gaussian(rng, (8, 9)), np.ones((8, 9)), np.eye(8, 9)])
    lows, highs = np.stack([identity, -ones, -ones]), np.stack([identity, ones, ones])
    found = jax.vmap(boxed, (None, 0, 0, 0))(target, np.stack([ones, -ones, ones]), lows, highs)
    impossible, negative, fine = (jax.tree.map(lambda a, i=i: a[i], found) for i in range(3))
    assert not impossible.converged and "there may be none" in impossible.message
    assert np.array_equal(impossible.x, identity)
    assert not negative.converged and np.all(np.isnan(negative.x))
    assert fine.converged and float(fine.objective) >= distance_to_rank(target, 2)


@pytest.mark.x64
@pytest.mark.parametrize(
    "constrained", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["gaps", "box"]
)
def test_derivatives_in_the_data_the_weights_and_the_set(constrained, rng):
    target = gaussian(rng, (8, 2)) @ gaussian(rng, (2, 9)) + 0.1 * gaussian(rng, (8, 9))
    point = (target, rng.uniform(0.5, 2, (8, 9)), 0.9 * target.max())
    direction, probe = (*gaussian(rng, (2, 8, 9)), 0.5), gaussian(rng, (8, 9))
    target[rng.random((8, 9)) < 0.1 * (not constrained)] = np.nan

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1, 2))
    def loss(target, weights, high):
        cap = partial(jnp.minimum, high) if constrained else None
        found = jaxlrn.approximate_matrix(target, r=2, weights=weights, constraint=cap, rtol=1e-13)
        return jnp.sum(found.x * probe) + found.objective

    expected = central_difference(lambda *a: loss(*a)[0], point, direction, 1e-5)
    actual = sum(np.vdot(g, d) for g, d in zip(loss(*point)[1], direction, strict=True))
    assert_close(actual, expected, 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"target": np.ones(3)}, "target must be one matrix"),
        ({"target": np.full((2, 3), np.nan)}, "no known entry"),
        ({"r": 0}, "r must be"),
        ({"r": 1.5}, "r must be"),
        ({"weights": -np.ones((2, 3))}, "weights must be"),
        ({"weights": np.ones((3, 2))}, "weights must have the shape"),
        ({"constraint": "box"}, "constraint must be"),
        ({"constraint": jnp.sum}, "constraint must return the shape"),
        ({"psd": True}, "psd=True needs square"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxlrn.approximate_matrix(**{"target": np.ones((2, 3), FLOAT), "r": 1} | arguments)
