"""On a GPU's branches the solvers give right answers, and seldom make the host wait."""

from functools import partial

import numpy as np
import pytest
from accelerator import on_gpu
from support import assert_close, gaussian, single

import jaxlrn


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "most_waits"), [(jaxlrn.complete_matrix, 110), (jaxlrn.approximate_matrix, 25)]
)
def test_a_matrix_with_gaps(solve, most_waits, rng):
    truth = gaussian(rng, (60, 3)) @ gaussian(rng, (3, 40))
    noise = 0.1 * gaussian(rng, truth.shape) * (solve is jaxlrn.approximate_matrix)
    data = single(np.where(rng.random(truth.shape) < 0.4, np.nan, truth + noise))
    found, counts = on_gpu(partial(solve, r=3))(data)
    assert found.converged and counts.waits <= most_waits
    assert_close(found.x, truth, 0.05 if noise.any() else 1e-3)


@pytest.mark.slow
def test_a_signal(rng):
    t = np.arange(200)
    truth = np.cos(0.3 * t) + 0.7 * np.cos(1.1 * t + 1)
    noise = 0.1 * gaussian(rng, 200)
    found, counts = on_gpu(partial(jaxlrn.approximate_signal, r=4))(single(truth + noise))
    assert found.converged and float(found.objective) < np.linalg.norm(noise)
    assert counts.waits <= 100 and counts.turns <= 400
    assert_close(found.x, truth, 0.05)
