"""`approximate_matrix` in float32 under wide weights, gaps, ties and a traced r."""

import os
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import matrix_draws
import numpy as np
import pandas as pd
import pytest
import trial
from scipy.optimize import minimize
from statsmodels.datasets import fertility
from support import assert_close, central_difference, distance_to_rank, gaussian, on_host, single

import jaxlrn

TRIALS = int(os.environ.get("JAXLRN_TRIALS", 60))
norm = np.linalg.norm
unit_diagonal = partial(jnp.fill_diagonal, val=1, inplace=False)


@jax.jit
def fit(target, weights, r):
    return jaxlrn.approximate_matrix(target, r=r, weights=weights, max_rank=4)


@jax.jit
def correlations(target, weights, r):
    options = {"psd": True, "constraint": unit_diagonal, "max_rank": 20}
    return jaxlrn.approximate_matrix(target, r=r, weights=weights, **options)


def product(rng):
    return gaussian(rng, (60, 3)) @ gaussian(rng, (3, 40))


def misfit(x, target, weights):
    return norm(np.sqrt(weights) * (np.asarray(x, float) - single(target)))


@pytest.mark.parametrize(
    "name",
    [
        "matrices",
        *(
            pytest.param(f"{kind} matrices", marks=pytest.mark.slow)
            for kind in ("boxed", "correlation")
        ),
    ],
)
def test_random_problems_get_true_verdicts(name):
    counts = trial.tally(*trial.PROBLEMS[name], seeds=range(TRIALS))
    assert counts["bound too high"] == counts["false certificate"] == 0
    assert counts["converged at twice the truth"] <= 1 + TRIALS / 200
    assert counts["converged"] >= 0.95 * TRIALS and counts["certified"] >= TRIALS / 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8, 78, 237, 240])
def test_a_slow_fit_of_scarce_correlations_is_not_frozen_by_a_short_step(seed):
    def scarce(rng):
        data, *rest = matrix_draws.correlations(rng, "even")
        known = rng.random(data.shape) < 0.3
        return np.where(known | known.T, data, np.float32(np.nan)), *rest

    solve = trial.solved(scarce, trial.PROBLEMS["correlation matrices"][1], seed)
    assert solve.found.converged and solve.misfit <= solve.of_truth


def test_pinned_entries_are_met_and_excuse_no_other_misfit(rng):
    target, weights = product(rng) + 0.1 * gaussian(rng, (60, 40)), np.ones((60, 40))
    pins = [3, 17, 40], [5, 22, 31]
    weights[pins] = 1e14
    found = fit(single(target), single(weights), 3)
    assert found.converged and np.array_equal(found.x[pins], single(target)[pins])
    assert_close(misfit(found.x, target, weights), 4.6128, 1e-4)
    assert_close(found.objective, 4.6128, 1e-4)
    assert found.lower_bound <= 4.6128 and distance_to_rank(found.x, 3) < 1e-4


def test_inverse_variances_over_ten_decades():
    rng = np.random.default_rng(4)
    truth = product(rng)
    deviation = 0.1 * 10 ** rng.uniform(-2.5, 2.5, truth.shape)
    target = truth + deviation * gaussian(rng, truth.shape)
    found = fit(single(target), single(deviation**-2), 3)
    assert found.converged
    assert_close(misfit(found.x, target, deviation**-2), 45.31, 1e-3)


def test_an_offset_under_wide_weights_gets_no_false_certificate(rng):
    for _ in range(30):
        truth = gaussian(rng, (24, 2)) @ gaussian(rng, (2, 16)) + 300
        weights = 10 ** rng.uniform(-3, 3, truth.shape)
        target = truth + 1e-3 / np.sqrt(np.maximum(weights, 1)) * gaussian(rng, truth.shape)
        found = trial.PROBLEMS["matrices"][1](single(target), single(weights), 3, *single([0, 0]))
        limit = 1.001 if found.certified else 2
        assert misfit(found.x, target, weights) <= limit * misfit(truth, target, weights)


@pytest.mark.parametrize("axis", [0, 1])
def test_lines_that_the_weights_all_but_ignore_stay_bounded(axis, rng):
    turn = np.asarray if axis else np.transpose
    target = turn(0.02 * gaussian(rng, (60, 40)))
    scales = np.exp(gaussian(rng, target.shape[1]))
    scales[[0, 5, 6, 7]] = 1e-8
    u = np.linalg.svd(target * scales, full_matrices=False)[0][:, :4]
    found = fit(single(turn(target)), single(turn(np.broadcast_to(scales**2, target.shape))), 4)
    assert found.certified and found.iterations <= 1
    assert_close(turn(np.asarray(found.x)), u @ u.T @ target, 1e-3)


def test_a_trusted_block_of_correlations_agrees_with_cvxpy(rng):
    samples = gaussian(rng, (60, 3)) @ gaussian(rng, (3, 20)) + gaussian(rng, (60, 20))
    samples[rng.random(samples.shape) < 0.4] = np.nan
    target, weights = pd.DataFrame(samples).corr().to_numpy(), np.ones((20, 20))
    weights[:5, :5] = 1e5
    x = cp.Variable((20, 20), PSD=True)
    distance = cp.norm(cp.multiply(np.sqrt(weights), x - target), "fro")
    best = cp.Problem(cp.Minimize(distance), [cp.diag(x) == 1]).solve("CLARABEL")
    found = correlations(single(target), single(weights), 20)
    assert found.converged and float(found.lower_bound) <= best * (1 + 1e-6)
    assert_close(misfit(found.x, target, weights), best, 1e-4)


def test_weighted_correlations_are_no_worse_than_a_local_solvers_best_of_three(rng):
    i = np.arange(20)
    target, weights = (
        0.5 + 0.5 * np.exp(-0.05 * abs(i[:, None] - i)),
        10 ** rng.uniform(-1, 1, (20, 20)),
    )

    def loss(flat):
        lengths = norm(flat.reshape(20, 3), axis=1, keepdims=True)
        u = flat.reshape(20, 3) / lengths
        errors = u @ u.T - target
        slope = 2 * ((weights + weights.T) * errors) @ u
        slope -= u * np.sum(slope * u, axis=1, keepdims=True)
        return np.sum(weights * errors**2), (slope / lengths).ravel()

    best = min(minimize(loss, gaussian(rng, 60), jac=True).fun for _ in range(3)) ** 0.5
    found = correlations(single(target), single(weights), 3)
    assert found.converged and 0 < float(found.lower_bound) <= best
    assert_close(found.objective, best, 1e-4)


def test_a_weight_of_minus_zero_is_a_gap(rng):
    target, weights = product(rng), np.ones((60, 40))
    weights[2, 2] = -0.0
    found = fit(single(target), single(weights), 3)
    assert found.certified and found.lower_bound == 0
    assert_close(found.x, target, 1e-4)


def test_tied_values_are_broken():
    blocks = np.kron(np.eye(5), np.full((4, 4), 0.8)) + 0.2 * np.eye(20)
    # Twenty unit vectors in three dimensions have squared products that sum to 400 / 3 at least.
    for target, best in ((blocks, 7.4655), (np.eye(20), (400 / 3 - 20) ** 0.5)):
        found = on_host(correlations(single(target), single(np.ones((20, 20))), 3))
        assert found.certified and np.all(np.diag(found.x) == 1)
        assert norm(np.linalg.eigvalsh(found.x)[:-3]) < 1e-3
        assert_close(norm(found.x - target), best, 1e-4)


@pytest.mark.slow
def test_wild_filled_values_are_reported():
    table = fertility.load_pandas().data.select_dtypes("number").dropna(axis=1, how="all")
    found = jaxlrn.approximate_matrix(table.astype(np.float32), r=3)
    assert np.max(abs(found.x)) > 15
    assert "far outside the data" in found.message and "Lower r" in found.message


def test_exact_data_fit_exactly_with_any_r_that_suffices(rng):
    exact = np.outer(gaussian(rng, 60), gaussian(rng, 40))
    for target in (exact, np.full((60, 40), 101325.0), np.zeros((60, 40))):
        for weights in (np.ones((60, 40)), 10 ** rng.uniform(-4, 4, (60, 40))):
            found = fit(single(target), single(weights), 4)
            assert found.certified and "far outside" not in found.message
            assert_close(found.x, target, 1e-4)


@pytest.mark.slow
def test_a_sweep_over_r_is_one_program_and_as_good_as_each_r_alone(rng):
    target = single(product(rng) + 0.3 * gaussian(rng, (60, 40)))
    target[rng.random(target.shape) < 0.4] = np.nan
    sweep = jax.vmap(lambda r: jaxlrn.approximate_matrix(target, r=r, max_rank=4))
    found = sweep(np.array([1, 2, 3, 4, 5, 0]))
    assert found.converged.tolist() == [True] * 4 + [False] * 2
    assert "over max_rank" in found.message and np.all(np.isnan(found.x[4:]))
    for r in range(1, 5):
        assert distance_to_rank(found.x[r - 1], r) < 1e-4 < distance_to_rank(found.x[r - 1], r - 1)
    assert_close(found.objective[1], jaxlrn.approximate_matrix(target, r=2).objective, 1e-3)


def test_r_must_fit_max_rank():
    with pytest.raises(ValueError, match="r must be at most max_rank"):
        jaxlrn.approximate_matrix(np.eye(5), r=3, max_rank=2)
    with pytest.raises(ValueError, match="give max_rank"):
        jax.jit(lambda r: jaxlrn.approximate_matrix(np.eye(5), r=r))(2)


@pytest.mark.slow
def test_a_large_r_is_stationary_and_needs_no_system_for_each_row(rng):
    target, weights = gaussian(rng, (90, 60), True), np.exp(gaussian(rng, (90, 60)))
    weights[rng.random(weights.shape) < 0.05] = 0
    solve = jax.jit(lambda a: jaxlrn.approximate_matrix(a, r=24, weights=single(weights)))
    solve = solve.lower(single(target)).compile()
    found = on_host(solve(single(target)))
    u, _, vh = np.linalg.svd(found.x, full_matrices=False)
    slope = weights * (found.x - target)
    along = norm(u[:, :24].conj().T @ slope) + norm(slope @ vh[:24].conj().T)
    assert found.converged and along < 2e-3 * norm(slope)
    assert solve.memory_analysis().temp_size_in_bytes < 20 * single(target).nbytes


@pytest.mark.slow
@pytest.mark.x64
def test_a_derivative_in_the_weights_alone(rng):
    target, weights = gaussian(rng, (4, 5)), rng.uniform(1, 2, (4, 5))

    @jax.jit
    @jax.value_and_grad
    def total(weights):
        options = {"weights": weights, "constraint": partial(jnp.minimum, 0.5), "rtol": 1e-13}
        return jnp.sum(jaxlrn.approximate_matrix(target, r=1, **options).x)

    direction = gaussian(rng, (4, 5))
    expected = central_difference(lambda w: total(w)[0], [weights], [direction], 1e-5)
    assert_close(np.vdot(total(weights)[1], direction), expected, 1e-5)
