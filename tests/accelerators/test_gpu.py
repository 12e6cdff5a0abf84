"""The branches that only an accelerator takes, run on the CPU."""

import math
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from accelerator import on_gpu
from support import FLOAT, TOL, assert_close, central_difference, gaussian, with_singular_values

import jaxlrn

slow = partial(pytest.param, marks=pytest.mark.slow)


def hard_spectra(n):
    """Ties, zeros, one value alone, none, and many decades."""
    starts = [5, 5, 5, 3, 3], [4, 3, 2, 1, 0.5], [7], []
    return [*(np.pad(np.array(s, float), (0, n - len(s))) for s in starts), 0.25 ** np.arange(n)]


def shrunk(sigma, weight, r, gauge="frobenius"):
    return reference.Path(sigma, gauge).solve(lambda _, dual: weight - dual, r)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((34, 6), {}),
        slow((6, 40), {"gauge": "spectral"}),
        slow((40, 33), {}),
        slow((90, 70), {"max_rank": 20}),
        slow((320, 329), {}),
    ],
)
def test_matrices_with_ties_and_zeros_at_extreme_scales(shape, options, rng):
    prox = on_gpu(lambda z, weight, r: jaxlrn.prox_norm(z, weight, r=r, **options))
    rebuild = with_singular_values(rng, shape, np.ones(min(shape)))[1]
    for sigma in hard_spectra(min(shape)):
        for scale, weight, r in ((1, 0.8, 2.5), (1e-24, 0.01, 1), (1e24, 2, 4)):
            x, _ = prox(FLOAT(rebuild(sigma) * scale), FLOAT(weight * scale), FLOAT(r))
            expected = rebuild(shrunk(sigma, weight, r, options.get("gauge", "frobenius")))
            assert_close(np.asarray(x) / scale, expected, scale=rebuild(sigma))


@pytest.mark.x64
@pytest.mark.parametrize(
    ("shape", "options"), [((34, 6), {}), slow((40, 33), {}), slow((90, 70), {"max_rank": 8})]
)
def test_derivatives_at_ties_and_zeros_are_finite_differences(shape, options, rng):
    probe = gaussian(rng, shape)

    def loss(z, weight, r):
        return jnp.sum(jaxlrn.prox_norm(z, weight, r=r, **options) * probe)

    both = on_gpu(jax.value_and_grad(loss, (0, 1, 2)))
    for sigma in hard_spectra(min(shape))[:2]:
        point = with_singular_values(rng, shape, sigma)[0], np.float64(0.9), np.float64(2.5)
        direction = gaussian(rng, shape), 0.7, -0.4
        slope = sum(map(np.vdot, both(*point)[0][1], direction))
        assert_close(slope, central_difference(lambda *a: both(*a)[0][0], point, direction), 1e-5)


@pytest.mark.parametrize("shape", [(1024, 8), (8, 1024)])
def test_a_batch_of_narrow_matrices_asks_cusolver_for_no_square(shape, rng):
    def calls(z):
        return jaxlrn.prox_norm(z, r=2), jaxlrn.norm(z, r=2)

    batch = jax.ShapeDtypeStruct((4096, *shape), np.float32)
    program = jax.jit(calls).trace(batch).lower(lowering_platforms=("cuda",)).as_text()
    sizes = [math.prod(map(int, t.split("x"))) for t in re.findall(r"<([\dx]+)xf32>", program)]
    assert "cusolver" in program and max(sizes) == batch.size

    z = gaussian(rng, shape).astype(FLOAT)
    value, _ = on_gpu(partial(jaxlrn.norm, r=2))(z)
    assert_close(value, reference.norm(reference.spectrum(z), 2, 2), TOL)
