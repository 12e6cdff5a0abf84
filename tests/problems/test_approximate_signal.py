"""`approximate_signal` against known optima, real records and finite differences."""

import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import real_data
import signal_draws
import trial
from scipy.optimize import least_squares
from support import (
    FLOAT,
    assert_close,
    central_difference,
    distance_to_rank,
    gaussian,
    hankel_of,
    on_host,
    single,
)

import jaxlrn

TRIALS = int(os.environ.get("JAXLRN_TRIALS", 100))
T = np.arange(200)
TONES = np.cos(0.3 * T) + 0.7 * np.cos(1.1 * T + 1)
EPS = np.finfo(np.float32).eps
norm = np.linalg.norm


def waves(rng, count=2):
    poles = rng.uniform(0.96, 1.005, count) * np.exp(1j * rng.uniform(0.1, 3, count))
    return (poles ** T[:, None] @ np.exp(1j * rng.uniform(0, 6, count))).real


def fitted(signal, r, weights=None):
    """In float32, all from one program."""
    weights = single(np.ones(200) if weights is None else weights)
    return on_host(jaxlrn.approximate_signal(single(signal), r=r, weights=weights, max_rank=5))


def misfit(x, signal, weights=None):
    errors = (x - single(signal).astype(float)) ** 2
    return np.sqrt(np.nansum(errors if weights is None else weights * errors))


def rebuilt(found):
    poles, amplitudes = np.asarray(found.poles, complex), np.asarray(found.amplitudes, complex)
    return poles ** np.arange(len(found.x))[:, None] @ amplitudes


def test_the_nine_sample_signal_is_certified():
    signal = np.array([3, 4, 2, 1, 5, 6, 7, 1, 2])
    found = jaxlrn.approximate_signal(signal, r=3, weights="hankel", window=6)
    assert found.certified and found.x.dtype == FLOAT and "certified" in found.message
    assert_close(found.objective, 3.761350, 1e-6)
    assert_close(norm(hankel_of(np.asarray(found.x) - signal, 6)), 3.761350, 1e-6)


@pytest.mark.slow
def test_the_spectroscopy_signal_is_fitted_better_than_by_its_own_package():
    signal = real_data.spectroscopy()
    found = jaxlrn.approximate_signal(signal, r=20)
    assert found.converged and 393.4 < found.lower_bound < found.objective <= 517.6
    assert_close(norm(rebuilt(found) - signal), found.objective, 1e-4)


@pytest.mark.slow
def test_the_co2_record_gives_the_year():
    record = real_data.co2()
    found = jaxlrn.approximate_signal(record, r=7)
    assert found.converged and record.isna().any() and np.all(np.isfinite(found.x))
    assert 13.7 < found.lower_bound < found.objective < 28.23
    cycles_in_a_year = np.angle(np.asarray(found.poles)) / (2 * np.pi) * 365.25 / 7
    assert np.min(abs(cycles_in_a_year - 1)) < 0.005


def test_random_signals_in_float32_get_true_verdicts(rng):
    good = 0
    for _ in range(TRIALS):
        signal, weights, truth, r = signal_draws.draw(rng)
        found = fitted(signal, r, weights)
        objective, feasible = (misfit(a, signal, weights) for a in (found.x, truth))
        light = None if weights is None else np.minimum(weights, np.median(weights))
        rounding = EPS * misfit(0, signal, light)
        assert abs(found.objective - objective) <= 1e-5 * objective + rounding
        roots = np.sqrt(~np.isnan(signal) * (1.0 if weights is None else weights.astype(float)))
        best = trial.best_known(found, np.nan_to_num(signal.astype(float)), roots, truth, r)
        assert found.lower_bound <= best
        assert distance_to_rank(hankel_of(found.x, 100), r) <= 1e-5 * norm(hankel_of(found.x, 100))
        assert not found.certified or objective <= 1.001 * best + 4 * rounding
        good += bool(found.converged) and objective <= feasible + 4 * rounding
    assert good >= 0.95 * TRIALS


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["periodic_gaps", "random_gaps", "spoilt", "relative_error"])
def test_the_fit_is_as_good_as_the_truth(rng, kind):
    good = 0
    for _ in range(TRIALS):
        signal, weights, truth, r = getattr(signal_draws, kind)(rng)
        found = fitted(signal, r, weights)
        good += bool(found.converged) and found.objective <= misfit(truth, signal, weights)
    assert good >= 0.95 * TRIALS


@pytest.mark.parametrize("pins", [[0], [0, 77, 199], [3, 40, 41, 90, 150, 151]])
def test_pinned_samples_are_met_and_excuse_no_others(rng, pins):
    signal, weights = TONES + 0.1 * rng.normal(size=200), np.ones(200)
    weights[pins] = 1e14
    if len(pins) > 1:
        signal[pins] = TONES[pins]
    found = fitted(signal, 4, weights)
    assert found.converged and not found.certified
    assert np.array_equal(found.x[pins], single(signal)[pins])
    assert found.objective <= (1.3378 if len(pins) == 1 else norm(signal - TONES))
    assert_close(found.objective, norm(found.x - signal), 1e-5)


def test_two_decays_by_relative_error(rng):
    signal = (0.8**T + 0.01 * 0.95**T) * (1 + 0.01 * rng.normal(size=200))
    found = fitted(signal, 2, signal**-2)
    assert found.converged and found.objective == pytest.approx(0.1347, abs=1e-4)
    assert_close(np.sort(found.poles.real), [0, 0, 0, 0.8, 0.95], 1e-3)


def test_spoilt_samples_lose_no_tone(rng):
    deviation = np.where(rng.random(200) < 0.05, 30, 0.1)
    assert fitted(TONES + deviation * rng.normal(size=200), 4, deviation**-2).objective < 14.5


@pytest.mark.parametrize("seed", [0, 1, 4, 6])
def test_periodic_gaps_give_no_alias(seed):
    rng = np.random.default_rng(seed)
    truth = np.cos(np.outer(T, rng.uniform(0.1, 1.5, 2)) + rng.uniform(0, 6, 2)) @ [1, 0.7]
    signal = np.where(T % 24 > 7, np.nan, truth + 0.1 * rng.normal(size=200))
    assert fitted(signal, 4).objective <= misfit(truth, signal)


EXACT = {
    "constant": lambda rng: np.ones(200),
    "impulse response": lambda rng: np.pad(rng.normal(size=4), (0, 196)),
    "binomial": lambda rng: np.pad([1, 3, 3, 1], (0, 196)),
    "delayed decay": lambda rng: np.pad(rng.uniform(-1, 1) ** T[:-3], (3, 0)),
    "cubic": lambda rng: np.polyval(rng.normal(size=4), T / 100 - 1),
    "resonance": lambda rng: T * np.cos(rng.uniform(0, 3) * T + 1),
    "close decays": lambda rng: rng.uniform(0.5, 1, 4) ** T[:, None] @ rng.normal(size=4),
    "growth": lambda rng: rng.uniform(1, 1.08) ** T + np.cos(T),
    "one tone with gaps": lambda rng: np.where(rng.random(200) < 0.5, np.nan, np.cos(T)),
}


@pytest.mark.parametrize("kind", EXACT)
def test_exact_data_give_an_exact_fit(rng, kind):
    for unit in (101325, *10 ** rng.uniform(-6, 6, 9)):
        signal = unit * EXACT[kind](rng)
        found = fitted(signal, rng.integers(4, 6))
        assert found.certified and misfit(found.x, signal) <= 8 * EPS * misfit(0, signal)
        assert np.all(np.isfinite(found.poles)) and np.all(np.isfinite(found.amplitudes))


def test_terms_that_exact_data_do_not_need_have_no_amplitude():
    found = fitted(3 * 0.9**T - 1, 5)
    assert_close(found.poles, [1, 0.9, 0, 0, 0], 1e-6)
    assert_close(found.amplitudes, [-1, 3, 0, 0, 0], 1e-5)


def test_spikes_are_fitted_no_worse_than_by_their_mean():
    assert fitted(5 * (T == 30) + 3 * (T == 120), 4).objective <= 5.803


@pytest.mark.parametrize("decades", [1, 8])
def test_the_answer_is_stationary_for_its_weights_and_its_terms_add_up(rng, decades):
    weights = single(10 ** (decades * rng.uniform(size=200)))
    signal = single(waves(rng) + 2 * 1.02 ** (T - 199) + 0.1 * gaussian(rng, 200))
    found = fitted(signal, 5, weights)
    assert found.converged
    assert_close(rebuilt(found), found.x, 5e-5)

    def residual(parts):
        poles, amplitudes = parts.view(complex).reshape(2, 5)
        return (np.sqrt(weights) * (poles ** T[:, None] @ amplitudes - signal)).view(float)

    start = np.concatenate([found.poles, found.amplitudes]).view(float)
    assert_close(norm(least_squares(residual, start).fun), found.objective, 1e-5)


@pytest.mark.slow
def test_a_fit_that_is_cut_short_says_so_and_has_rank_r(rng):
    signal = waves(rng, 3) + 0.1 * gaussian(rng, 200)
    found = on_host(jaxlrn.approximate_signal(signal, r=3, max_iter=4))
    assert not found.converged and found.iterations == 4 and found.objective < norm(signal)
    assert distance_to_rank(hankel_of(found.x, 100), 3) <= 1e-5 * norm(hankel_of(found.x, 100))


@pytest.mark.slow
def test_a_sweep_over_r_matches_single_calls_and_spoils_only_bad_rows(rng):
    signal = single(waves(rng) + (T / 100) ** 2 + 0.05 * gaussian(rng, 200))
    ranks, weights = np.array([1, 2, 3, 5, 7, 8, 0, 3]), np.ones((8, 200), np.float32)
    weights[7, 5] = -1
    sweep = jax.vmap(lambda r, w: jaxlrn.approximate_signal(signal, r=r, weights=w, max_rank=7))
    found = sweep(ranks, weights)
    assert found.converged.tolist() == [True] * 5 + [False] * 3
    for row, r in enumerate(ranks[:4]):
        assert found.objective[row] == pytest.approx(fitted(signal, r).objective, rel=0.01)
        assert np.all(found.amplitudes[row, :r] != 0) and np.all(found.amplitudes[row, r:] == 0)
    assert found.objective[4] < 0.05 * 200**0.5 and found.gap[4] < 0.3
    assert np.all(np.isnan(found.x[5:])) and np.all(np.isnan(found.poles[5:]))
    assert "At index 5: The traced r is over max_rank" in found.message


@pytest.mark.slow
def test_a_column_keeps_its_shape_and_its_weights_go_by_label(rng):
    signal, weights = single(TONES + 0.1 * gaussian(rng, 200)), single(rng.uniform(0.1, 9, 200))
    frame, shuffled = (
        pd.DataFrame({"level": signal}),
        pd.Series(weights).sample(frac=1, random_state=0),
    )
    found = jaxlrn.approximate_signal(frame, r=4, weights=shuffled)
    assert found.x.shape == (200, 1) and found.poles.shape == (4,)
    assert_close(found.x[:, 0], fitted(signal, 4, weights).x, 1e-4)


@pytest.mark.slow
def test_it_exports_for_accelerators_and_traces_under_shard_map():
    solve = jax.jit(lambda signal: jaxlrn.approximate_signal(signal, r=2).poles)
    signal = jax.ShapeDtypeStruct((20,), np.float32)
    assert jax.export.export(solve, platforms=["cuda"])(signal).out_avals[0].shape == (2,)
    assert jax.export.export(solve, platforms=["tpu"])(signal).out_avals[0].shape == (2,)
    rows = jax.P("rows")
    each = jax.shard_map(
        lambda s: jaxlrn.approximate_signal(s, r=2, weights=s**2).poles,
        mesh=jax.sharding.Mesh(jax.devices(), ("rows",)),
        in_specs=rows,
        out_specs=rows,
    )
    assert jax.eval_shape(each, jax.ShapeDtypeStruct((80,), np.float32)).shape == (8,)


@pytest.mark.x64
def test_derivatives_in_the_data_and_the_weights(rng):
    point = (
        waves(rng)[:80] + 1.1 ** (T[:80] - 70) + 0.1 * gaussian(rng, 80),
        rng.uniform(0.5, 2, 80),
    )
    point[0][7] = np.nan
    direction, probe = tuple(gaussian(rng, (2, 80))), gaussian(rng, 80)

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1))
    def loss(signal, weights):
        found = jaxlrn.approximate_signal(signal, r=5, weights=weights, max_rank=6, rtol=1e-13)
        terms = jnp.sum(abs(found.poles[:5])) + jnp.sum(jnp.log(abs(found.amplitudes[:5])))
        return found.x @ probe + found.objective + terms

    expected = central_difference(lambda *a: loss(*a)[0], point, direction, 1e-5)
    assert_close(np.vdot(loss(*point)[1], direction), expected, 1e-5)


@pytest.mark.slow
def test_a_long_signal_needs_memory_in_proportion():
    solve = jax.jit(partial(jaxlrn.approximate_signal, r=10))
    program = solve.lower(jax.ShapeDtypeStruct((10**5,), FLOAT)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"signal": np.ones((9, 2))}, "signal must have one axis"),
        ({"signal": np.r_[np.ones(4), [np.nan] * 5]}, "signal has 4 known samples"),
        ({"signal": np.r_[np.ones(8), np.inf]}, "signal has an infinite"),
        ({"r": 5}, "r = 5 needs at least 11"),
        ({"r": 1.5}, "r must be"),
        ({"max_rank": 1}, "r must be at most max_rank"),
        ({"weights": -np.ones(9)}, "weights must be"),
        ({"weights": np.ones(8)}, "weights must have the shape"),
        ({"weights": "flat"}, "weights must be None"),
        ({"window": 2}, "window must be from 3 to 7"),
        ({"window": 8}, "window must be from 3 to 7"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxlrn.approximate_signal(**{"signal": np.ones(9), "r": 2} | arguments)
