"""What rounding may excuse, and what it takes off a bound."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import on_tpu
from support import distance_to_rank, gaussian, hankel_of, single

import jaxlrn
from jaxlrn._loop.status import Obstacle, Status
from jaxlrn._methods.spectrum import eckart_young
from jaxlrn._results.approximation import judged
from jaxlrn._results.notes import Notes
from jaxlrn._results.rounding import Misfit

EPS = np.finfo(np.float32).eps


def nearly_low_rank(rng, rows, columns):
    """(matrix, r), from exact to 10,000 roundings away, with the structures that round worst."""
    t, half = np.arange(rows + columns - 1), columns // 2
    for exact, r in [
        (np.full((rows, columns), 1.2345), 1),
        (hankel_of(0.9**t, rows), 1),
        (gaussian(rng, (rows, 3)) @ gaussian(rng, (3, columns)), 3),
        (gaussian(rng, (rows, half)) @ gaussian(rng, (half, columns)), half),
    ]:
        spike = np.eye(1, exact.size).reshape(exact.shape)
        ray = np.outer(gaussian(rng, rows), gaussian(rng, columns))
        for level, change in [(0, ray), (30, spike), (1e3, ray), (1e4, gaussian(rng, ray.shape))]:
            change = change * level * EPS * np.linalg.norm(exact) / np.linalg.norm(change)
            yield single(exact + change), r


@pytest.mark.parametrize(
    ("shape", "run"),
    [
        ((24, 16), jax.jit),
        ((200, 200), jax.jit),
        pytest.param((24, 16), on_tpu, marks=pytest.mark.slow),
        pytest.param((270, 260), on_tpu, marks=pytest.mark.slow),
    ],
)
def test_the_bound_of_eckart_and_young_holds_and_is_close(shape, run, rng):
    bound = run(eckart_young)
    cases = list(nearly_low_rank(rng, *shape))
    for z, r in cases[::7] if min(shape) > 256 else cases:
        best, rounding = distance_to_rank(z, r), EPS * np.linalg.norm(z)
        found = float(bound(z, np.float32(r)))
        assert found <= best
        assert best < 900 * rounding or found >= best - 20 * rounding


def test_a_message_says_when_rounding_makes_up_the_gap():
    def result(bound, rounding, **notes):
        misfit = Misfit(jnp.float32(1), jnp.float32(rounding), jnp.array(False))
        notes = Notes(status=np.int32(Status.CONVERGED), **notes)
        return judged(jnp.ones(2), misfit, jnp.float32(bound), jnp.int32(3), notes)

    for judge in (result, partial(result, obstacle=np.int32(Obstacle.NONE))):
        assert judge(0.9995, 0).certified and "rounding" not in judge(0.9995, 0).message
        wide = judge(0.9976, 5e-4)
        assert wide.certified and wide.gap == pytest.approx(0.0024, rel=1e-3)
        assert "gap 0.24%, of which all but 0.1% is the objective's rounding" in wide.message
        # Too little rounding to explain it, too much to tell, and a bound over the objective.
        for bound, rounding in [(0.9976, 3e-4), (0.9976, 2e-3), (1.0024, 0), (0.9949, 1e-3)]:
            assert not judge(bound, rounding).certified


@pytest.mark.slow
def test_exact_data_get_a_bound_under_their_own_rounding(rng):
    z = single(gaussian(rng, (200, 3)) @ gaussian(rng, (3, 200)))
    found = jaxlrn.approximate_matrix(z, r=3)
    assert found.certified and float(found.lower_bound) <= distance_to_rank(z, 3)
