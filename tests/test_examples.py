"""Each example, at a small size."""

import runpy
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

matplotlib.use("agg")
EXAMPLES = Path(__file__).parents[1] / "examples"
# The rest of the suite covers float32, and these are slow to compile.
pytestmark = [pytest.mark.x64, pytest.mark.slow]


@pytest.fixture
def run(tmp_path):
    def main(name, **sizes):
        plot = tmp_path / "plot.png"
        with jax.numpy_dtype_promotion("standard"):
            result = runpy.run_path(EXAMPLES / f"{name}.py")["main"](plot=plot, **sizes)
        assert plot.stat().st_size > 0
        return result

    return main


def test_quickstart_recovers_a_matrix_that_the_nuclear_norm_misses():
    ours, nuclear = runpy.run_path(EXAMPLES / "quickstart.py")["compare"](rank=10, size=20)
    assert ours < 1e-4 and nuclear > 0.1


def test_sweep_finds_a_setting_that_removes_noise(run):
    errors = run("sweep", size=20, rank=2, points=7)
    assert errors.shape == (8, 7)
    assert errors.min() < 0.8 * errors[-1, 0] and errors[0, -1] == pytest.approx(1)


def test_case_study_recovers_the_matrix_both_ways(run):
    assert max(run("case_study", size=30, r=3)) < 1e-6


def test_model_reduction_lies_between_its_bound_and_kungs_method(run):
    floor, bound, ours, kung, certified = run("model_reduction", size=20, orders=[2, 4, 6])
    assert np.all(floor <= bound) and np.all(bound <= ours + 1e-7) and np.all(ours <= kung)
    assert certified.any()


def test_network_learns_digits_at_a_low_rank(run):
    [(rank, accuracy)] = run("low_rank_network", ranks=[8], steps=150)["low-rank inducing norm"]
    assert rank <= 10 and accuracy > 0.85


def test_shrinkage_picture_shows_a_scaled_head_and_a_flat_one(run):
    _, frobenius, spectral, nonconvex = map(np.asarray, run("shrinkage"))
    assert frobenius[1] / frobenius[0] == pytest.approx(0.75)
    assert spectral[1] == spectral[0] and np.count_nonzero(nonconvex) == 6


def test_spectroscopy_lies_between_its_bound_and_its_own_package(run):
    bound, ours, theirs = run("spectroscopy", orders=[20])
    assert 0 < bound < ours < theirs


def test_co2_has_a_yearly_season(run):
    assert run("co2")[0] == pytest.approx(365.25, rel=0.005)


def test_relative_weights_fit_the_tail_of_a_decay(run):
    even, relative = run("relative_error")
    assert relative < 0.15 and even > 0.5


def test_photograph_is_within_a_percent_of_its_bound(run):
    found = run("photograph", stride=16, r=4)
    assert found.converged and found.gap < 0.01


def test_classifier_trades_accuracy_for_a_narrow_gap(run):
    accuracy, gap = run("low_rank_classifier", ridges=(0.01, 1.0))
    assert accuracy[0] > max(accuracy[1], 0.9) and gap[1] < 1e-3 < gap[0]


def test_best_subset_is_proven_and_beats_the_greedy_choice(run):
    found, greedy = run("best_subset", most=4)
    assert found.certified.all() and np.all(found.objective <= greedy * (1 + 1e-6))
    assert np.any(found.objective < 0.99 * greedy)


def test_the_held_out_error_chooses_a_rank_below_the_largest(run):
    best, fitted = run("choose_rank", images=60, max_rank=14)
    assert 1 < best < 14 and np.all(np.diff(fitted) < 0)


def test_weights_keep_a_layers_outputs_better_than_the_svd(run):
    from sklearn.datasets import load_digits

    pixels = load_digits().data / 16
    matrix = np.random.default_rng(0).normal(size=(48, 64)) / 4
    plain, *weighted = run(
        "compress_layer", layer=(matrix, np.zeros(48), pixels), ranks=[16]
    ).values()
    assert max(weighted) < plain


def test_poisson_regression_agrees_with_statsmodels_and_its_subsets_are_proven():
    with jax.numpy_dtype_promotion("standard"):
        path, difference = runpy.run_path(EXAMPLES / "doctor_visits.py")["main"](every=10)
    assert difference < 1e-6 and all(found.certified for found in path)


def test_measurements_enter_with_all_their_summaries():
    found, chosen = runpy.run_path(EXAMPLES / "measurement_groups.py")["main"](most=2)
    assert found.certified.all() and [len(kept) for kept in chosen] == [1, 2]
    assert np.count_nonzero(found.x["w"], axis=1).tolist() == [3, 6]
