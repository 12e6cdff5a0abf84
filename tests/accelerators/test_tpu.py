"""A TPU's own algorithms, run on the CPU, in float32. JAX changes its method at a size of 256."""

from functools import partial
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from accelerator import on_tpu
from support import ACCURACY, assert_close, gaussian, single, with_singular_values

import jaxlrn
from jaxlrn._backend import decompositions

PROMISE = ACCURACY[np.float32]


def hard_matrices(rng, shape, complex_=False):
    n = min(shape)
    spectra = np.geomspace(1, 1e-9, n), np.repeat([1e-20, 5e-21], n // 2), np.zeros(n)
    drawn = [with_singular_values(rng, shape, sigma, complex_)[0] for sigma in spectra]
    return map(single, [*drawn, np.ones(shape, drawn[0].dtype)])


@pytest.mark.parametrize(
    ("shape", "complex_"), [((12, 20), False), pytest.param((10, 10), True, marks=pytest.mark.slow)]
)
def test_the_decompositions_are_exact_to_rounding(shape, complex_, rng):
    def both(z):
        square = z[:, : len(z)] + z[:, : len(z)].conj().T
        callers = jnp.linalg.eigvalsh(square)  # its looser tolerance must not spread to ours
        return callers, *decompositions.svd(z), square, *decompositions.eigendecomposition(square)

    decompose, identity = on_tpu(both), np.eye(shape[0])
    for z in hard_matrices(rng, shape, complex_):
        _, u, sigma, v, square, values, vectors = map(np.asarray, decompose(z))
        assert_close(sigma, reference.spectrum(z), 2e-6)
        assert_close((u * sigma) @ v.conj().T, z, 4e-6)
        assert_close(values, np.linalg.eigvalsh(square.astype(complex))[::-1], 2e-6)
        assert_close((vectors * values) @ vectors.conj().T, square, 4e-6)
        for basis in (u, v, vectors):
            assert_close(basis.conj().T @ basis, identity, 2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "by_gradient"), [(250, False), (260, False), (260, True)])
def test_operators_and_their_gradients_keep_their_accuracy(n, by_gradient, rng):
    prox = partial(jaxlrn.prox_norm, r=8)
    # Half the squared distance to the dual ball has the prox for its gradient.
    gradient = jax.grad(lambda z, weight: jnp.sum(prox(z, weight) ** 2) / 2)
    run, shape = on_tpu(gradient if by_gradient else prox, large=True), (n + 20, n)
    for z in (next(hard_matrices(rng, shape)), single(gaussian(rng, shape))):
        u, sigma, vh = np.linalg.svd(z.astype(float), full_matrices=False)
        weight = 1e-3 * sigma[0]
        kept = reference.Path(sigma, "frobenius").solve(lambda _, dual, w=weight: w - dual, 8)
        assert_close(run(z, np.float32(weight)), (u * kept) @ vh, PROMISE, z)


def fit_in_a_box(z):
    return jaxlrn.approximate_matrix(z, r=3, constraint=lambda x: jnp.clip(x, -9, 9))


def fit_with_a_ridge(z):
    return jaxlrn.minimize(lambda x: jnp.sum((x - z) ** 2), jnp.zeros_like(z), r=3, ridge=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "optimum", "n"),
    [
        (fit_in_a_box, lambda _, tail: tail**0.5, 260),
        (fit_with_a_ridge, lambda head, tail: head / 5 + tail, 250),
    ],
)
def test_no_bound_is_too_high_where_the_optimum_is_known(solve, optimum, n, rng):
    sigma = np.r_[9, 7, 5, np.linspace(0.1, 0.05, n - 3)]
    z = single(with_singular_values(rng, (n + 5, n), sigma)[0])
    results = attrgetter("lower_bound", "objective", "certified")
    bound, objective, certified = map(float, on_tpu(lambda z: results(solve(z)), large=True)(z))
    # By the theorem of Eckart and Young. The box does not bind, and the ridge costs a share.
    head, tail = (np.sum(part**2) for part in np.split(reference.spectrum(z), [3]))
    assert certified and bound <= optimum(head, tail)
    assert_close(objective, optimum(head, tail), 1e-3)


def test_a_program_holds_none_of_the_svd_that_takes_a_minute_to_compile():
    def iterates_on_a_polar_factor(function):
        traced = jax.jit(function).trace(jax.ShapeDtypeStruct((300, 260), np.float32))
        return "cholesky" in traced.lower(lowering_platforms=("tpu",)).as_text().lower()

    assert iterates_on_a_polar_factor(jnp.linalg.svdvals)
    assert not iterates_on_a_polar_factor(partial(jaxlrn.prox_norm, r=2))
