"""`minimize` on the losses of statistics, with their constants, domains and intercepts."""

import jax
import jax.numpy as jnp
import loss_draws
import numpy as np
import pytest
from support import FLOAT, assert_close

import jaxlrn

deviance = loss_draws.LOSSES["Poisson deviance"]
COMPLEX = np.result_type(FLOAT, np.complex64)


@pytest.mark.x64
@pytest.mark.parametrize(
    "form", ["regression", *(pytest.param(f, marks=pytest.mark.slow) for f in ("subset", "table"))]
)
def test_each_loss_reaches_the_judges_best_in_float32_and_no_stop_is_worse_than_the_start(form):
    for seed, kind in enumerate(loss_draws.LOSSES):
        if (form, kind) == ("subset", "softmax"):
            continue
        model = loss_draws.draw(rng := np.random.default_rng(seed), form, kind)
        found, best = model.solve(np.float32, max_iter=1000), model.best(rng)
        own = model.objective(found.x)
        assert found.converged and -np.inf < float(found.lower_bound) <= min(own, best)
        assert own - best <= 5e-3 * (best - model.saturated)
        for start in (jax.tree.map(np.zeros_like, model.truth), jax.device_get(found.x)):
            cut, before = model.solve(np.float32, start, max_iter=1), model.objective(start)
            assert model.objective(cut.x) <= before + 1e-4 * (before - model.saturated)
            assert float(cut.lower_bound) <= min(own, best)


def test_an_intercept_that_the_loss_ignores_stays_near_its_start():
    for seed in range(1000, 1010):
        model = loss_draws.draw(np.random.default_rng(seed), "regression", "Cox")
        found = model._replace(ridge=model.ridge | {"b": 0.0}).solve(np.float32, max_iter=30)
        assert abs(found.x["b"]).max() < 1


@pytest.mark.slow
def test_a_poisson_regression_descends_from_zeros():
    g = np.random.default_rng(7)
    x = g.normal(size=(80, 10))
    y = g.poisson(
        np.exp(2 + g.normal(size=8) + x @ g.normal(size=(10, 2)) @ g.normal(size=(2, 8)) * 0.15)
    )
    found = jaxlrn.minimize(
        lambda p: jnp.mean(
            deviance(x.astype(FLOAT) @ p["w"] + 100 * p["b"][None], y.astype(FLOAT))
        ),
        {"w": np.zeros((10, 8), FLOAT), "b": np.zeros(8, FLOAT)},
        r={"w": 2, "b": None},
        ridge=0.01,
    )
    assert found.converged and found.objective == pytest.approx(0.469494, rel=1e-5)


@pytest.mark.slow
def test_a_table_of_counts_with_offsets_converges_only_at_its_optimum():
    g = np.random.default_rng(8)
    offsets = 0.5 * g.normal(size=(1, 20)).astype(FLOAT)
    scores = g.normal(size=(30, 2)) @ g.normal(size=(2, 20)) * 0.7 + g.normal(1, 1.5, (30, 1))
    counts = g.poisson(np.exp(scores + offsets)).astype(FLOAT)
    found = jaxlrn.minimize(
        lambda p: jnp.sum(deviance(p["w"] + p["a"][:, None] + offsets, counts)),
        {"w": np.zeros((30, 20), FLOAT), "a": np.zeros(30, FLOAT)},
        r={"w": 2, "a": None},
        ridge=0.01,
    )
    assert found.converged and found.objective == pytest.approx(237.543, rel=1e-5)


@pytest.mark.slow
def test_a_large_constant_hides_no_support():
    g = np.random.default_rng(0)
    x = g.normal(size=(80, 10)) + 2 * g.normal(size=(80, 1))
    y = g.poisson(np.exp(9 + 0.02 * x[:, [0, 1, 4]] @ [1, 0.6, -0.9])).astype(np.float32)
    found = jaxlrn.minimize(
        lambda p: jnp.mean(loss_draws.LOSSES["Poisson"](np.float32(x) @ p["w"] + 100 * p["b"], y)),
        {"w": np.zeros(10, np.float32), "b": np.float32(0)},
        r={"w": 3, "b": None},
        ridge=0.01,
    )
    assert np.flatnonzero(found.x["w"]).tolist() == [0, 1, 4]
    assert found.lower_bound <= -64453.81 == pytest.approx(float(found.objective), abs=0.03)


def of_residuals(w, features, y, kind):
    e = features @ w
    losses = (
        lambda: jnp.where(abs(e - y) < 1, (e - y) ** 2 / 2, abs(e - y) - 0.5),
        lambda: jnp.logaddexp(e - y, y - e),
        lambda: jnp.sqrt(1 + (e - y) ** 2),
        lambda: e - y * jnp.log(e),
    )
    return jnp.sum(jax.lax.switch(kind, losses))


@pytest.mark.slow
@pytest.mark.parametrize("kind", range(3), ids=["Huber", "log-cosh", "pseudo-Huber"])
def test_a_robust_loss_that_is_straight_at_the_start_fits_better_than_the_truth(rng, kind):
    for size in np.geomspace(30, 1e4, 12):
        features = rng.normal(size=(40, 8)) * (unit := 10 ** rng.uniform(-3, 3))
        truth = rng.normal(size=(8, 2)) @ rng.normal(size=(2, 6)) * size / unit
        y = features @ truth + size * rng.normal(size=(40, 6)) / 3
        args = np.float32(features), np.float32(y + 20 * np.sign(y)), np.int32(kind)
        found = jaxlrn.minimize(of_residuals, np.zeros((8, 6), np.float32), r=2, args=args)
        assert found.converged and found.objective < of_residuals(np.float32(truth), *args)


def assert_counts_are_fitted_better_than_by_the_truth(rng, power):
    """From a positive start, whose entries spread further with the power."""
    features = np.float32(np.tile(np.eye(8), (5, 1)))
    truth = np.float32(rng.exponential(size=(8, 2)) @ rng.exponential(size=(2, 6)))
    start = np.float32(rng.exponential(size=(8, 6)) ** power)
    args = features, np.float32(1 + rng.poisson(100 * features @ truth)), np.int32(3)
    found = jaxlrn.minimize(of_residuals, start, r=2, args=args)
    assert found.converged and found.objective < of_residuals(100 * truth, *args)


@pytest.mark.slow
def test_a_positive_start_is_cut_to_rank_one_if_its_rank_two_part_leaves_the_domain(rng):
    for _ in range(4):
        assert_counts_are_fitted_better_than_by_the_truth(rng, power=2)


@pytest.mark.slow
def test_a_large_entry_among_steep_ones_does_not_pass_for_rounding():
    assert_counts_are_fitted_better_than_by_the_truth(np.random.default_rng(4), power=4)


def test_tomography_starts_from_the_mixed_state_or_says_that_no_pure_one_will_do():
    probes = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    probes = (probes / np.linalg.norm(probes, axis=1, keepdims=True)).astype(COMPLEX)
    shares = np.array([0.8, 0.2, 0.85, 0.15, 0.6, 0.4], FLOAT)

    def likelihood(x, least_determinant):
        chances = jnp.einsum("ki,ij,kj->k", probes.conj(), x, probes).real
        inside = abs(x[0, 0] * x[1, 1] - x[0, 1] * x[1, 0]) >= least_determinant
        return jnp.where(inside, -shares @ jnp.log(chances), jnp.inf)

    def fit(least_determinant):
        start = np.eye(2, dtype=COMPLEX) / 2
        return jaxlrn.minimize(
            likelihood,
            start,
            r=1,
            psd=True,
            constraint=lambda x: x + (1 - jnp.trace(x)) * start,
            args=(least_determinant,),
        )

    found, impossible = fit(FLOAT(0)), fit(FLOAT(0.2))
    assert found.converged and found.objective == pytest.approx(1.599027, rel=1e-5)
    assert not impossible.converged and "found in the domain" in impossible.message


@pytest.mark.slow
def test_a_column_is_told_to_be_a_vector():
    target = np.arange(14, dtype=FLOAT)[:, None]
    found = jaxlrn.minimize(lambda x: jnp.sum((x - target) ** 2), 0 * target, r=3)
    assert "binds nothing" in found.message and "vector" in found.message
    assert_close(found.x, target, 1e-5)
