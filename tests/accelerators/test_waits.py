"""How often each kind of call makes a GPU's host wait, and how many turns its loops take."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import on_gpu
from support import assert_close

import jaxlrn


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def low_rank(rows, columns, rank, level):
    return noise(rows, rank) @ noise(rank, columns) + level * noise(rows, columns)


def with_gaps(x):
    return np.where(np.random.default_rng(0).random(x.shape) < 0.4, np.nan, x)


def prox(weight, **options):
    return partial(jaxlrn.prox_norm, weight=weight, r=5, **options)


def answer(solver, r):
    def solve(data):
        found = solver(data, r=r)
        return jnp.where(found.converged, found.x, jnp.nan)

    return solve


def classifier(r):
    def loss(w, features, signs):
        return jnp.mean(jnp.logaddexp(0, -signs * (features @ w)))

    def fit(features, signs):
        start = jnp.zeros(features.shape[1:] + signs.shape[1:], features.dtype)
        return jaxlrn.minimize(loss, start, r=r, ridge=0.01, args=(features, signs)).x

    return fit


VECTOR, FEATURES, TIMES = noise(100), noise(300, 20), np.arange(200)
SIGNS = np.sign(FEATURES @ low_rank(20, 12, 2, 0) + noise(300, 12))
CLEAN = np.cos(0.3 * TIMES) + 0.7 * np.cos(1.1 * TIMES + 1)
TONES = CLEAN + 0.1 * noise(200)
EXACT, NOISY = (with_gaps(low_rank(60, 40, 3, level)) for level in (0, 0.1))

# The most waits, the most turns, the call and its arguments.
CALLS = {
    "prox": (0, 10, prox(2.0), VECTOR),
    "spectral prox": (0, 10, prox(2.0, gauge="spectral"), VECTOR),
    "ball": (0, 10, partial(jaxlrn.projection_ball, radius=2.0, r=5), VECTOR),
    "norm": (0, 16, partial(jaxlrn.norm, r=5), VECTOR),
    "gradient": (0, 10, jax.grad(lambda x: jnp.sum(prox(2.0)(x) ** 2)), VECTOR),
    "batch": (0, 10, jax.vmap(prox(2.0)), noise(256, 100)),
    "Schatten prox": (12, 100, prox(2.0, gauge=jaxlrn.Schatten(3)), VECTOR),
    "long vector": (8, 40, prox(5.0), noise(100_000)),
    "small matrix": (4, 18, prox(20.0), noise(64, 48)),
    "large matrix": (10, 160, prox(60.0), noise(500, 400)),
    "low rank": (10, 110, prox(200.0), low_rank(500, 400, 8, 0.5)),
    "max_rank": (25, 150, prox(200.0, max_rank=20), low_rank(500, 400, 8, 0.5)),
    "complete_matrix": (110, 400, answer(jaxlrn.complete_matrix, 3), EXACT),
    "approximate_matrix": (25, 250, answer(jaxlrn.approximate_matrix, 3), NOISY),
    "approximate_signal": (100, 400, answer(jaxlrn.approximate_signal, 4), TONES),
    "minimize a matrix": (45, 60, classifier(2), FEATURES, SIGNS),
    "minimize a vector": (100, 500, classifier(4), FEATURES, SIGNS[:, 0]),
}
EXACT_PART = low_rank(60, 40, 3, 0)
TRUTHS = {"approximate_matrix": EXACT_PART, "approximate_signal": CLEAN}
QUICK = "prox", "small matrix"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CALLS]
)
def test_the_host_seldom_waits(name):
    waits, turns, call, *arguments = CALLS[name]
    result, counts = on_gpu(call)(*map(np.float32, arguments))
    assert np.all(np.isfinite(result))
    assert counts.waits <= waits and counts.turns <= turns, counts
    if name in TRUTHS:
        ours, truth = (np.nansum((x - arguments[0]) ** 2) for x in (np.array(result), TRUTHS[name]))
        assert 0.7 * truth < ours < truth
    elif name == "complete_matrix":
        assert_close(result, EXACT_PART, 1e-3)
