"""The leading-subspace route and `max_rank`, against matrices with known singular values."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from support import ACCURACY, ELASTIC, FLOAT, assert_close, gaussian, with_singular_values

import jaxlrn
from jaxlrn._gauges import resolve
from jaxlrn._lift import decompose, tracking
from jaxlrn._lift.routes import leading
from jaxlrn._operators.equations import penalty
from jaxlrn._operators.operator import Operator

N = 320  # the least size at which the subspace is tried unasked
HEAD, BULK = np.linspace(30, 10, 10), np.linspace(0.5, 0.01, N)


def spectrum(*parts):
    return np.concatenate([*parts, BULK])[:N]


# The prox's threshold is 1.
SPECTRA = {
    "low rank": spectrum(HEAD),
    "one hides just over the threshold": spectrum(HEAD, [1.0001], np.full(100, 0.9999)),
    "many are equal": spectrum(HEAD, np.full(60, 1.001)),
    "a few are equal": spectrum(np.full(12, 5.0)),
    "all come in pairs": spectrum(np.repeat(HEAD[::2], 2)),
    "one more than the width": spectrum(np.linspace(30, 2, leading.WIDTH + 1)),
    "exactly the width": spectrum(np.linspace(30, 2, leading.WIDTH)),
    "exactly low rank": np.pad(HEAD, (0, N - 10)),
    "zero": np.zeros(N),
    "full rank": np.linspace(9, 2, N),
    "fourteen decades": np.geomspace(1e12, 1e-2, N),
}


@pytest.fixture(scope="module")
def rebuild():
    return with_singular_values(np.random.default_rng(0), (N, N + 9), np.ones(N))[1]


@pytest.mark.parametrize("name", SPECTRA)
def test_no_singular_value_is_missed(name, rebuild, dtype):
    sigma = SPECTRA[name]
    z = rebuild(sigma).astype(dtype)
    assert_close(jaxlrn.prox_norm(z, r=1), rebuild(np.maximum(sigma - 1, 0)), ACCURACY[dtype], z)
    assert_close(jaxlrn.dual_norm(z, r=11), np.linalg.norm(sigma[:11]), ACCURACY[dtype])


@pytest.mark.slow
def test_a_cut_to_rank_r_and_a_dual_operator(rebuild):
    sigma = SPECTRA["low rank"]
    z = rebuild(sigma)
    for r in (3, 10, 50):
        assert_close(jaxlrn.projection_rank(z, r=r), rebuild(sigma * (np.arange(N) < r)), scale=30)
    assert_close(jaxlrn.projection_dual_ball(z, r=1), rebuild(np.minimum(sigma, 1)), scale=z)


@pytest.mark.slow
@pytest.mark.parametrize("gauge", ["spectral", ELASTIC], ids=["spectral", "custom"])
def test_other_gauges_act_as_on_the_singular_values(gauge, rebuild):
    sigma = SPECTRA["low rank"]
    for weight in (0.1, 20.0):
        expected = rebuild(jaxlrn.prox_norm(sigma, weight, r=6, gauge=gauge))
        assert_close(jaxlrn.prox_norm(rebuild(sigma), weight, r=6, gauge=gauge), expected, scale=3)


@jax.jit
def lanczos(z, threshold):
    unit = leading.rough_unit(z)
    found = leading.by_lanczos(z, unit, lambda _: leading.Cut(threshold / unit))
    return found.triples.sigma * unit, found.trusted, found.steps


def test_lanczos_is_trusted_only_where_it_holds_the_whole_result(rebuild):
    trusted = {name for name, sigma in SPECTRA.items() if lanczos(rebuild(sigma), FLOAT(1))[1]}
    easy = {"low rank", "all come in pairs", "exactly low rank"}
    assert easy <= trusted <= easy | {"a few are equal"}


def test_lanczos_gives_up_at_once_where_many_values_lie_over_the_threshold(rebuild):
    _, trusted, steps = lanczos(rebuild(np.geomspace(30, 0.1, N)), FLOAT(1))
    assert not trusted and steps == 12


def test_a_trusted_answer_misses_no_copy_and_nothing_just_over_the_threshold(rebuild, rng):
    proofs = 0
    for _ in range(40):
        head = np.repeat(rng.uniform(2, 30, 4), rng.integers(1, 4, 4))
        close = np.full(rng.integers(0, 3), 1 + 10 ** rng.uniform(-3, -1))
        sigma = np.r_[head, close, rng.uniform(0, 2) * BULK][:N]
        found, trusted, _ = lanczos(rebuild(rng.permutation(sigma)), FLOAT(1))
        if trusted:
            proofs += 1
            assert_close(found[found > 1], np.sort(sigma[sigma > 1])[::-1], ACCURACY[FLOAT])
    assert proofs >= 10


def test_lanczos_survives_the_end_of_its_krylov_space():
    single, blocks = np.zeros((2, N, N + 9), FLOAT)
    single[5, 7], blocks[:10, :10], blocks[20:60, 30:40] = 3, 1, 2
    equal = np.diag(np.arange(N) < 5) @ np.eye(N, N + 9)
    for z in (np.ones_like(single), single, blocks, equal.astype(FLOAT)):
        found, trusted, _ = lanczos(z, FLOAT(0.5))
        assert trusted
        assert_close(found, reference.spectrum(z)[: leading.WIDTH], ACCURACY[FLOAT])


def test_a_large_matrix_at_any_scale_and_one_that_is_not_finite(rebuild, dtype):
    sigma, info = SPECTRA["low rank"], np.finfo(dtype)
    z, expected = rebuild(sigma).astype(dtype), rebuild(np.maximum(sigma - 1, 0))
    for scale in map(dtype, (info.tiny**0.8, info.tiny**0.6, info.max**0.6, info.max / 64)):
        assert_close(jaxlrn.prox_norm(z * scale, scale, r=1) / scale, expected, ACCURACY[dtype], z)
    for fault in (np.nan, np.inf):
        z[200, 17] = fault
        assert np.all(np.isnan(jaxlrn.prox_norm(z, dtype(1), r=1)))
        assert np.isnan(jaxlrn.dual_norm(z, r=11))


@pytest.mark.slow
def test_each_matrix_of_a_batch_gets_its_own_leading_values(rebuild):
    spectra = [SPECTRA[name] for name in ("low rank", "all come in pairs", "exactly low rank")]
    found, trusted, _ = jax.vmap(lanczos, (0, None))(np.stack([*map(rebuild, spectra)]), FLOAT(1))
    assert np.all(trusted)
    assert_close(found[:, :10], np.stack(spectra)[:, :10])


@pytest.mark.slow
def test_a_large_complex_matrix(rng):
    sigma = SPECTRA["low rank"]
    z, rebuild = with_singular_values(rng, (N + 9, N), sigma, True)
    assert_close(lanczos(z, FLOAT(1))[0][:10], HEAD)
    assert lanczos(z, FLOAT(1))[1]
    assert_close(jaxlrn.projection_rank(z, r=7), rebuild(sigma * (np.arange(N) < 7)), scale=30)


@pytest.mark.parametrize("shape", [pytest.param((N, N + 9), marks=pytest.mark.slow), (40, 36)])
def test_a_sweep_on_one_matrix_decomposes_it_once(shape):
    def batched_decompositions(axis, z):
        sweep = jax.jit(jax.vmap(partial(jaxlrn.prox_norm, r=1), (axis, 0)))
        # On the CPU, a batch would hide in a loop over its rows.
        program = sweep.trace(z, np.ones(3, FLOAT)).lower(lowering_platforms=("cuda",)).as_text()
        return {"<3x" in line for line in program.splitlines() if "@cusolver" in line}

    assert batched_decompositions(None, np.ones(shape, FLOAT)) == {False}
    assert batched_decompositions(0, np.ones((3, *shape), FLOAT)) == {True}


@pytest.mark.slow
def test_each_weight_of_a_sweep_gets_its_own_answer(rebuild):
    sigma, sweep = SPECTRA["low rank"], jax.jit(jax.vmap(partial(jaxlrn.prox_norm, r=1), (None, 0)))
    for weights in (FLOAT([0.1, 1, 12]), FLOAT([1, 5, 12])):
        for x, weight in zip(sweep(rebuild(sigma), weights), weights, strict=True):
            assert_close(x, rebuild(np.maximum(sigma - weight, 0)), scale=rebuild(sigma))


def test_max_rank_gives_the_answer_or_nan_and_decomposes_nothing_large(rebuild):
    prox = jax.jit(partial(jaxlrn.prox_norm, r=1, max_rank=12)).lower(rebuild(BULK)).compile()
    calls = [line for line in prox.as_text().splitlines() if 'call_target="lapack' in line]
    assert calls and not any(f"[{N}" in line for line in calls)
    for name, sigma in SPECTRA.items():
        z, kept = rebuild(sigma), np.maximum(sigma - 1, 0)
        x = prox(z)
        if np.count_nonzero(kept) > 12:
            assert np.all(np.isnan(x)), name
        elif "hides" not in name or not np.all(np.isnan(x)):
            assert_close(x, rebuild(kept), scale=z)
    assert np.all(np.isnan(prox(rebuild(spectrum(HEAD, [3, 2, 1.01])))))


@pytest.mark.parametrize(
    ("operator", "complex_"),
    [
        (jaxlrn.prox_norm, False),
        pytest.param(jaxlrn.projection_dual_ball, True, marks=pytest.mark.slow),
    ],
)
def test_max_rank_changes_no_derivative(operator, complex_, rng):
    sigma = np.r_[9, 7, 7, 4, np.linspace(1, 0, 36)]
    z = with_singular_values(rng, (40, 50), sigma, complex_)[0]
    probe = gaussian(rng, (40, 50), complex_)

    def loss(z, weight, r, max_rank):
        return jnp.sum(operator(z, weight, r=r, max_rank=max_rank) * probe).real

    both = jax.jit(jax.value_and_grad(loss, (0, 1, 2)), static_argnums=3)
    tol = 1e-8 if FLOAT is np.float64 else 2e-4
    jax.tree.map(partial(assert_close, tol=tol), both(z, 4.0, 1.5, 5), both(z, 4.0, 1.5, None))
    assert all(np.all(np.isnan(part)) for part in jax.tree.leaves(both(z, 0.1, 1.5, 5)))


def test_completion_with_max_rank_keeps_its_promise_or_says_so(rng):
    def solve(rank):
        truth = gaussian(rng, (60, rank)) @ gaussian(rng, (rank, 70))
        observed = np.where(rng.random(truth.shape) < 0.7, truth, np.nan)
        return truth, jaxlrn.complete_matrix(observed, r=3, max_rank=4)

    truth, found = solve(3)
    assert found.certified and found.rank == 3
    assert_close(found.x, truth, 1e-3)
    assert found.lower_bound <= reference.norm(truth, 3, 2)
    for rank in (5, 30):
        _, found = solve(rank)
        assert not found.converged and np.all(np.isnan(found.x)) and "max_rank" in found.message


@pytest.mark.slow
def test_the_routes_of_a_large_matrix_export_for_every_platform():
    prox, z = jax.jit(partial(jaxlrn.prox_norm, r=2)), jax.ShapeDtypeStruct((N, N), np.float32)
    exported = jax.export.export(prox, platforms=("cpu", "cuda", "tpu"))(z)
    assert exported.out_avals[0].shape == z.shape


@pytest.mark.slow
def test_like_layers_share_one_program(rng):
    def work(count):
        layers = [np.ones((6, 5), FLOAT)] * count
        program = jax.jit(partial(jaxlrn.prox_norm, r=2)).lower(layers).compile().as_text()
        return program.count('call_target="lapack'), program.count(" sqrt(")

    assert work(10) == work(1) > (0, 0)


@pytest.mark.slow
def test_a_solver_holds_at_most_16_copies_of_its_matrix():
    solve = jax.jit(partial(jaxlrn.complete_matrix, r=10))
    memory = solve.lower(jax.ShapeDtypeStruct((1000, 1000), FLOAT)).compile().memory_analysis()
    total = memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
    assert total <= 16 * memory.argument_size_in_bytes


@pytest.mark.parametrize("psd", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_tracking_is_exact_when_asked_whether_or_not_its_subspace_holds_the_result(psd, rng):
    tracker = tracking.Tracker(width=12, hermitian=psd, psd=psd)
    one = FLOAT(1)
    shrink = Operator(penalty).on_values(one, resolve("frobenius"), {"weight": one, "scaling": one})
    track = jax.jit(lambda z, last, exact: tracking.track(z, last, shrink, tracker, exact=exact))
    q = np.linalg.qr(gaussian(rng, (60, 60)))[0]
    last = tracking.first_subspace(FLOAT(q), tracker)
    for rank, overflows in ((4, False), (30, True), (5, False)):
        values = np.r_[-3, np.linspace(4, 2, rank), np.linspace(0.3, 0, 59 - rank)]
        kept = np.maximum(values - 1, 0) if psd else values - np.clip(values, -1, 1)
        result = track(FLOAT((q * values) @ q.T), last, True)
        assert result.exact and (result.subspace.overflows > 0) == overflows
        assert_close(result.x, (q * kept) @ q.T, scale=4)
        last = result.subspace
    estimate = track(FLOAT((q * values) @ q.T), last, False)
    assert not estimate.exact
    assert_close(estimate.x, result.x, scale=4)


@pytest.mark.x64
@pytest.mark.parametrize(("shape", "count"), [((60, 56), 2), ((9, 14), 9)])
def test_the_rough_decomposition_has_half_of_the_digits(shape, count, rng):
    sigma = np.r_[5, 3, np.linspace(1, 0.1, min(shape) - 2)]
    z, rebuild = with_singular_values(rng, shape, sigma, complex_=True)
    u, found, v = map(np.asarray, jax.jit(decompose.rough, static_argnums=1)(z, count))
    assert_close((u * found) @ v.conj().T, rebuild(sigma * (np.arange(sigma.size) < count)), 1e-7)
