"""`converged`, `certified` and `lower_bound` are never false. Solves are in float32, checks in 64.

Set JAXLRN_TRIALS for more random problems.
"""

import os
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from support import assert_close, distance_to_rank, gaussian, hankel_of, on_host, single

import jaxlrn

TRIALS = int(os.environ.get("JAXLRN_TRIALS", 40))
EPS = np.finfo(np.float32).eps
T = np.arange(200)
norm = np.linalg.norm
nuclear_prox = partial(jaxlrn.prox_norm, r=1)


def kinds(*slow):
    return ["default", *(pytest.param(kind, marks=pytest.mark.slow) for kind in slow)]


def odd_unit(rng):
    return 10 ** rng.uniform(-6, 6)


def offset(rng):
    return 10 ** rng.uniform(0, 5) * (rng.random() < 0.5)


def poor_start(rng, data):
    return single(np.nanmax(abs(data)) * 10 ** rng.uniform(-3, 5) * gaussian(rng, data.shape))


@pytest.mark.parametrize("kind", kinds("any step", "cut short", "hermitian non-convex"))
def test_random_completions(kind, rng):
    certified = 0
    for _ in range(TRIALS):
        rank, unit, shift = rng.integers(1, 4), odd_unit(rng), offset(rng)
        left, right = gaussian(rng, (2, 12, rank))
        hermitian = kind == "hermitian non-convex"
        truth = unit * (left @ (left if hermitian else right).T + shift)
        r = max(rank + (shift > 0) + rng.choice([-1, 0, 0, 0, 1]), 1)
        known = rng.random((12, 12)) < rng.uniform(0.6, 1)
        errors = unit * 10 ** rng.uniform(-4, 0) * gaussian(rng, (12, 12)) * known
        errors *= not hermitian and rng.random() < 0.4
        observed, noise = single(np.where(known, truth + errors, np.nan)), 1.01 * norm(errors)
        options = {"z0": poor_start(rng, truth), "max_iter": 500}
        options = {
            "default": {},
            "any step": options | {"step": norm(truth) * odd_unit(rng)},
            "cut short": options | {"max_iter": 3},
            "hermitian non-convex": options | {"hermitian": True, "convex": False},
        }[kind]
        found = on_host(jaxlrn.complete_matrix(observed, r=r, noise=noise, **options))
        rounding = 20 * EPS * norm(truth)
        assert norm((found.x - observed)[known]) <= noise * (1 + 1e-5) + rounding
        relaxed = reference.norm(found.x, r, 2)
        assert found.lower_bound <= relaxed + rounding
        assert found.lower_bound <= reference.norm(truth, r, 2)
        if found.converged and not hermitian:
            assert relaxed <= 1.01 * found.lower_bound + rounding
        if found.certified:
            assert distance_to_rank(found.x, r) <= 1e-3 * norm(found.x) + rounding
            assert abs(norm(found.x) - found.lower_bound) <= 1.01e-3 * norm(found.x) + rounding
        certified += found.certified
    assert certified > 0 or kind != "default"


@pytest.mark.parametrize("kind", kinds("any step", "cut short"))
def test_random_hankel_approximations(kind, rng):
    certified, t = 0, T[:39]
    for _ in range(TRIALS):
        waves, unit, shift = rng.integers(1, 3), odd_unit(rng), offset(rng)
        poles = rng.uniform(0.93, 1, waves) * np.exp(1j * rng.uniform(0.2, 3, waves))
        clean = unit * (np.sum(poles ** t[:, None], axis=1).real + shift)
        h = single(hankel_of(clean + unit * 10 ** rng.uniform(-4, 0) * gaussian(rng, 39), 20))
        order = 2 * waves + (shift > 0)
        r = order + rng.integers(-1, 2)
        options = {"z0": poor_start(rng, h), "max_iter": 500}
        options = {
            "default": {},
            "any step": options | {"step": odd_unit(rng)},
            "cut short": options | {"max_iter": 3},
        }[kind]
        found, h = on_host(jaxlrn.approximate_hankel(h, r=r, **options)), h.astype(float)
        feasible = norm(h - hankel_of(clean, 20)) if r >= order else norm(h)
        objective, rounding = norm(found.x - h), EPS * norm(h)
        assert found.lower_bound <= feasible
        if found.converged:
            relaxed = reference.norm(found.x, r, 2) ** 2 - 2 * np.vdot(found.x, h) + norm(h) ** 2
            assert relaxed <= (feasible + 0.01 * objective) ** 2 + 200 * rounding * norm(h)
        if found.certified:
            slack = 1.01e-3 * objective + 16 * rounding
            assert np.array_equal(found.x[1:, :-1], found.x[:-1, 1:])
            assert distance_to_rank(found.x, r) <= slack
            assert distance_to_rank(h, r) - slack <= objective <= found.lower_bound + slack
        certified += found.certified
    assert certified >= TRIALS / 5 or kind != "default"


def towards(z, data, step):
    target, weight = data
    return z + (target - z) * (step * weight / (1 + step * weight))


@pytest.mark.parametrize("kind", kinds("any step"))
def test_random_splittings_converge_only_to_the_closed_form(kind, rng):
    converged = 0
    for _ in range(TRIALS):
        unit, stiffness = odd_unit(rng), odd_unit(rng)
        target = single(unit * (gaussian(rng, (6, 7)) + offset(rng)))
        u, sigma, vh = np.linalg.svd(target.astype(float), full_matrices=False)
        cut = rng.uniform(0.1, 0.9) * sigma[rng.integers(3)]
        found = jaxlrn.douglas_rachford(
            nuclear_prox,
            towards,
            poor_start(rng, target),
            hyperparams_f=single(cut * stiffness),
            hyperparams_g=(target, single(stiffness)),
            step=None if kind == "default" else odd_unit(rng) / stiffness,
            max_iter=500,
        )
        if found.converged:
            assert norm(on_host(found.x) - (u * np.maximum(sigma - cut, 0)) @ vh) <= 3e-3 * norm(
                sigma
            )
        converged += bool(found.converged)
    assert converged >= TRIALS * (0.9 if kind == "default" else 0.2)


@pytest.mark.slow
def test_an_offset_does_not_widen_the_tolerance(rng):
    h = hankel_of(101325 + 10 * np.sin(0.3 * T) + 3 * rng.normal(size=200), 50)
    found = jaxlrn.approximate_hankel(single(h), r=2)
    assert not found.certified and found.rank == 3 and found.lower_bound <= 510
    assert "float64" in found.message

    e = np.random.default_rng(1).normal(size=39)
    h = hankel_of(1000 + 0.1 * (np.cos(0.5 * T[:39]) + 0.05 * e), 20)
    found = jaxlrn.approximate_hankel(single(h), r=3)
    assert found.lower_bound <= 0.088 and not found.certified and "float64" in found.message


@pytest.mark.slow
def test_a_loose_relaxation_converges(rng, dtype):
    signal = np.sin(0.3 * T) + 0.5 * np.sin(0.11 * T + 1) + 0.3 * rng.normal(size=200)
    found = jaxlrn.approximate_hankel(hankel_of(signal, 50).astype(dtype), r=8)
    assert found.converged and found.rank > 8 and not found.certified
    assert found.objective < found.lower_bound and found.gap < 0 and "above r" in found.message


@pytest.mark.slow
def test_a_short_step_never_ends_a_solve(rng):
    truth = 1e4 * gaussian(rng, (12, 2)) @ gaussian(rng, (2, 12))
    observed = single(np.where(rng.random((12, 12)) < 0.9, truth, np.nan))
    options = {"r": 2, "noise": 0.0, "z0": np.nan_to_num(observed), "max_iter": 500}
    found = jaxlrn.complete_matrix(observed, step=1.0, **options)
    assert not found.converged and "max_iter" in found.message
    found = on_host(jaxlrn.complete_matrix(observed, r=2))
    assert found.converged
    assert_close(reference.norm(found.x, 2, 2), found.lower_bound, 1e-3)


def absolute_error(z, data, step):
    return z - jnp.clip(z - data.astype(z.dtype), -step / 80**0.5, step / 80**0.5)


@pytest.mark.slow
def test_robust_pca_takes_as_many_iterations_in_any_units(rng):
    background = np.outer(rng.integers(40, 200, 80), np.ones(40))
    frames = background + 50 * (rng.random(background.shape) < 0.05)
    solve = partial(jaxlrn.douglas_rachford, nuclear_prox, absolute_error)
    for unit in (1e-6, 1, 1e6):
        found = solve(single(0 * frames), hyperparams_g=single(unit * frames))
        assert found.converged and found.iterations < 60
        assert_close(found.x, unit * background, 1e-3)
    counts = (256 * frames).astype(np.uint16)
    assert_close(solve(counts, hyperparams_g=single(counts)).x, 256 * background, 1e-3)
    # Under a short step Z drifts for hundreds of iterations, and no guess may carry it off. At a
    # step of 1, float32 could confirm the dual variable only by luck.
    found = solve(single(0 * frames), hyperparams_g=single(frames), step=5.0)
    assert found.converged
    assert_close(found.x, background, 1e-3)


@pytest.mark.slow
def test_a_traced_bad_step_gives_nan_even_if_no_prox_reads_it():
    def clip(z, bounds, _):
        return jnp.clip(z, *bounds)

    @jax.jit
    def solve(step):
        bounds = {"hyperparams_f": (0.0, 2.0), "hyperparams_g": (1.0, 3.0)}
        return jaxlrn.douglas_rachford(clip, clip, np.zeros(3), step=step, **bounds)

    assert solve(1.0).converged
    found = solve(-1.0)
    assert not found.converged and np.all(np.isnan(found.x)) and "NaN" in found.message


@pytest.mark.slow
def test_one_huge_entry():
    huge = single([1e25])
    data = {"hyperparams_f": (huge, single(1)), "hyperparams_g": (3 * huge, single(1))}
    found = jaxlrn.douglas_rachford(towards, towards, 0 * huge, **data)
    assert found.converged
    assert_close(found.x, 2 * huge, 1e-4)


@dataclass
class Pull:
    target: np.ndarray

    def __call__(self, z, _, step):
        return towards(z, (self.target, 1), step)


@pytest.mark.slow
def test_a_prox_that_changes_between_calls_gives_the_new_answer():
    pull, outside = Pull(single([2, 2])), {"target": single([0, 2])}

    def reads_outside(z, _, step):
        return towards(z, (outside["target"], 1), step)

    assert_close(jaxlrn.douglas_rachford(pull, reads_outside, single([0, 0])).x, [1, 2], 1e-4)
    pull.target, outside["target"] = single([4, 4]), single([6, 0])
    assert_close(jaxlrn.douglas_rachford(pull, reads_outside, single([0, 0])).x, [5, 2], 1e-4)
