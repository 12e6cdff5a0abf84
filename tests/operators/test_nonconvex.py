"""The non-convex operators against a search over all supports."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
import reference
from support import Z, assert_close, gaussian, with_singular_values
from tiers import quick

import jaxlrn


@pytest.mark.parametrize(
    ("gauge", "p", "squared"),
    quick(
        2,
        [
            ("frobenius", 2, False),
            ("spectral", np.inf, True),
            ("nuclear", 1, True),
            (jaxlrn.Schatten(3), 3, False),
        ],
    ),
)
def test_prox_is_the_best_over_all_supports(gauge, p, squared, rng):
    z = gaussian(rng, 5)

    def best_on(support):
        x = cp.Variable(5)
        size = cp.norm(x, p)
        off = [x[i] == 0 for i in range(5) if i not in support]
        penalty = size**2 / 2 if squared else size
        return reference.minimise(0.3 * penalty + cp.sum_squares(x - z) / 2, off), x.value

    expected = min(map(best_on, combinations(range(5), 3)), key=lambda pair: pair[0])[1]
    prox = jaxlrn.prox_nonconvex_squared_norm if squared else jaxlrn.prox_nonconvex_norm
    assert_close(prox(z, 0.3, r=3.7, gauge=gauge), expected, 1e-4, z)


def test_ties_go_to_the_earlier_entries():
    z = np.array([1.0, -2.0, 3.0, 2.0, 2.0])
    assert np.array_equal(jaxlrn.projection_rank(z, r=3), [0, -2, 3, 2, 0])
    assert np.array_equal(jaxlrn.projection_rank(np.ones(5), r=1), [1, 0, 0, 0, 0])
    assert np.array_equal(jaxlrn.projection_rank(Z, r=9), Z)


@pytest.mark.parametrize("shape", [(4, 6), pytest.param((12, 4), marks=pytest.mark.slow)])
def test_projection_is_the_truncated_svd_and_never_exceeds_the_rank(shape, rng):
    z, rebuild = with_singular_values(rng, shape, [3, 2, 1, 0.5])
    assert_close(jaxlrn.projection_rank(z, r=2), rebuild([3, 2, 0, 0]))
    tied = jaxlrn.projection_rank(rebuild(np.ones(4)), r=2)
    assert_close(reference.spectrum(tied), [1, 1, 0, 0])


@pytest.mark.slow
def test_ties_fall_the_same_way_in_a_batch_of_any_size():
    z = np.diag([1.0, 2, 2, 1])
    batch = jaxlrn.projection_rank(np.stack([z] * 40), r=1)
    assert_close(batch[0], jaxlrn.projection_rank(z, r=1))
