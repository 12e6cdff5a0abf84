"""Every route from an array to its spectrum and back."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from support import ACCURACY, FLOAT, Z, assert_close, gaussian, with_singular_values

import jaxlrn
from jaxlrn._backend import decompositions, jacobi, tall
from jaxlrn._lift.routes import gram


@cache
def shrunk_fall(floor, weight, r, gauge):
    return shrunk(np.geomspace(1, floor, 30), weight, r, gauge)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def shrunk(sigma, weight, r, gauge="frobenius"):
    return reference.Path(sigma, gauge).solve(lambda _, dual: weight - dual, r)


@pytest.mark.parametrize("shape", [(4, 18), (6, 4), *map(slow, [(4, 6), (18, 4)])])
@pytest.mark.parametrize("complex_", [slow(False), True])
def test_unitary_invariance(shape, complex_, rng):
    for sigma in ([3, 2, 1, 0.5], [2, 2, 2, 2], [3, 0, 0, 0], [3, 1, 1, 0]):
        z, rebuild = with_singular_values(rng, shape, sigma, complex_)
        for r in (1, 2.5, 4):
            assert_close(jaxlrn.prox_norm(z, 0.8, r=r), rebuild(shrunk(sigma, 0.8, r)), scale=z)


def test_a_complex_vector_keeps_its_phases(rng):
    phases = np.exp(1j * rng.uniform(0, 6, 5))
    assert_close(jaxlrn.prox_norm(Z * phases, 3.0, r=2), shrunk(Z, 3, 2) * phases)


@pytest.mark.parametrize("complex_", [False, True])
def test_hermitian_route_acts_on_the_hermitian_part(complex_, rng):
    q = np.linalg.qr(gaussian(rng, (5, 5), complex_))[0]
    skew = gaussian(rng, (5, 5))
    z = (q * Z) @ q.conj().T + skew - skew.T
    x = jaxlrn.prox_norm(z, 3.0, r=2, hermitian=True)
    assert_close(x, (q * shrunk(Z, 3, 2)) @ q.conj().T)
    assert np.array_equal(x, x.conj().T)
    assert_close(jaxlrn.norm(z, r=2, hermitian=True), reference.norm(Z, 2, 2))


@pytest.mark.parametrize(
    ("gauge", "rows"), [("frobenius", 600), slow("spectral", 600), ("frobenius", 30)]
)
def test_the_gram_route_keeps_its_accuracy_at_any_conditioning(gauge, rows, dtype, rng):
    for floor in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-14):
        sigma = np.geomspace(1, floor, 30)
        z, rebuild = with_singular_values(rng, (rows, 30), sigma)
        for r in (1, 4):
            for weight in np.geomspace(1e-12, 0.3, 24):
                x = jaxlrn.prox_norm(z.astype(dtype), weight, r=r, gauge=gauge)
                assert_close(x, rebuild(shrunk_fall(floor, weight, r, gauge)), ACCURACY[dtype], z)


@pytest.mark.parametrize("operator", ["prox", slow("spectral ball")])
def test_the_gram_route_keeps_its_accuracy_with_offsets_and_clusters(operator, rng):
    gauge, n = "frobenius" if operator == "prox" else "spectral", 64
    for trial in range(40):
        u, v = (np.linalg.qr(np.c_[np.ones(k), gaussian(rng, (k, n - 1))])[0] for k in (70, n))
        u = u if trial % 2 else u[:, ::-1]  # with and without an offset
        low, count = 10 ** rng.uniform(-4, -1), rng.choice([1, 40, 48, 63])
        sigma = np.r_[1, np.full(count - 1, rng.uniform(0.04, 0.5)), np.full(n - count, low)]
        z = np.float32((u * sigma) @ v.T)
        for r, share in zip((1, 1, 3, 32, n), 10 ** rng.uniform(-6, -1, 5), strict=True):
            if operator == "prox":
                x, kept = jaxlrn.prox_norm(z, share, r=r), shrunk(sigma, share, r)
            else:
                radius = reference.norm(sigma, r, np.inf) * (1 - share if trial % 4 < 2 else share)
                x = jaxlrn.projection_ball(z, float(radius), r=r, gauge=gauge)
                kept = reference.Path(sigma, gauge).solve(lambda norm, _, c=radius: norm - c, r)
            assert_close(x, (u * kept) @ v.T, ACCURACY[np.float32], z)


def test_an_offset_does_not_loosen_the_accuracy_of_the_entries(rng):
    for low in np.geomspace(2e-3, 5e-2, 40):
        u, v = (np.linalg.qr(np.c_[np.ones(k), gaussian(rng, (k, 63))])[0] for k in (70, 64))
        sigma, weight = np.r_[1, np.full(63, low)], min(20 * low**2, low / 2)
        z = np.float32((u * sigma) @ v.T)
        x = jaxlrn.prox_norm(z, np.float64(weight), r=1)
        assert_close(x, (u * (sigma - weight)) @ v.T, ACCURACY[np.float32], z)


def test_a_matrix_like_a_trained_weight_needs_no_svd_of_the_whole(rng, monkeypatch):
    widths = []

    def counted(z, **options):
        jax.debug.callback(lambda: widths.append(z.shape[1]))
        return decompositions.svd(z, **options)

    monkeypatch.setattr(gram, "svd", counted)
    prox = jax.jit(lambda z, weight: jaxlrn.prox_norm(z, weight, r=8))
    flat, steep = np.linspace(4, 1e-4, 52), np.geomspace(4, 1e-4, 52)
    for sigma, weight, expected in ((flat, 2, []), (flat, 5e-3, [13]), (steep, 5e-3, [52])):
        z, rebuild = with_singular_values(rng, (52, 52), sigma)
        x = prox(np.float32(z), np.float32(weight))
        assert_close(x, rebuild(shrunk(sigma, weight, 8)), ACCURACY[np.float32], z)
        jax.effects_barrier()
        assert widths == expected
        widths.clear()


def test_a_batch_takes_a_second_attempt_only_if_a_matrix_needs_it(rng, monkeypatch):
    calls, svd = [], tall.svd

    def counted(z):
        jax.debug.callback(lambda: calls.append(1))
        return svd(z)

    monkeypatch.setattr(tall, "svd", counted)
    good = gaussian(rng, (2, 23, 3))  # a shape of its own, so that nothing compiled is reused
    jaxlrn.prox_norm(good, 1e-9, r=1).block_until_ready()
    jax.effects_barrier()
    assert not calls
    jaxlrn.prox_norm(np.stack([good[0], np.ones((23, 3))]), 1e-9, r=1).block_until_ready()
    jax.effects_barrier()
    assert calls


def test_a_batch_calls_lapack_in_turn_and_leaves_its_fallbacks_in_their_loops():
    def prox(tall, square):
        return jaxlrn.prox_norm((tall, square), r=2)

    program = jax.jit(prox).lower(np.ones((3, 40, 9)), np.ones((3, 9, 9))).compile().as_text()
    calls = [line for line in program.splitlines() if 'custom_call_target="lapack' in line]
    # Two batched calls at once can deadlock, and a hoisted fallback is always paid for.
    assert calls and not any("[3," in line.split("custom-call")[0] for line in calls)
    entry = program[program.index("ENTRY") :]
    assert 'custom_call_target="lapack' not in entry


@pytest.mark.parametrize("shape", [(3, 3), slow((4, 9))])
def test_a_large_batch_of_tiny_matrices(shape, dtype, rng):
    n = min(shape)
    spectra = [
        np.ones(n),
        np.eye(n)[0],
        np.zeros(n),
        np.geomspace(1, 1e-14, n),
        np.arange(n, 0, -1),
    ]
    cases = [(s, *with_singular_values(rng, shape, s)) for s in spectra for _ in range(7)]
    cases += [
        (s, np.eye(*shape) * s[:, None], lambda s: np.eye(*shape) * s[:, None]) for s in spectra
    ]
    batch = np.stack([z for _, z, _ in cases]).astype(dtype)
    for weight in (1e-9, 0.4):
        for x, (sigma, _, rebuild) in zip(jaxlrn.prox_norm(batch, weight, r=2), cases, strict=True):
            assert_close(x, rebuild(shrunk(sigma, weight, 2)), ACCURACY[dtype], 1)


def test_rotations_that_run_out_of_sweeps_hand_over_to_lapack(rng, monkeypatch):
    monkeypatch.setattr(jacobi, "_MAX_SWEEPS", 1)
    batch = gaussian(rng, (33, 4, 4)).astype(FLOAT)
    assert_close(jax.vmap(jacobi.svd)(batch).sigma, np.linalg.svd(batch, compute_uv=False))


def test_a_failed_decomposition_is_repeated_with_rounding_noise(rng):
    z = gaussian(rng, (6, 4)).astype(FLOAT)

    def fails_on_z_itself(a):
        return jax.tree.map(lambda f: jnp.where(jnp.all(a == z), np.nan, f), decompositions.svd(a))

    u, sigma, v = map(np.asarray, decompositions._with_retry(fails_on_z_itself, z))
    assert_close(sigma, reference.spectrum(z))
    assert_close((u * sigma) @ v.T, z)
