"""Both searches reach the promised accuracy on inputs made to mislead them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import EXPONENT
from support import ACCURACY, FLOAT, assert_close

import jaxlrn
from jaxlrn._backend.roots import Sample, bisect, find_root
from jaxlrn._gauges import resolve
from jaxlrn._operators.equations import penalty
from jaxlrn._operators.operator import Operator
from jaxlrn._search import passes

GAUGES = ["frobenius", "spectral"]


def check(prox, ball, n, gauge, dtype, rng, ranks, fractions):
    p = EXPONENT[gauge]
    for z in reference.vectors(n, rng).values():
        z = z.astype(dtype)
        path = reference.Path(z, gauge)
        for r in ranks:
            dual, whole = reference.dual_norm(z, r, p), reference.norm(z, r, p)
            for fraction in fractions:
                weight, radius = float(dtype(fraction * dual)), float(dtype(fraction * whole))
                expected = path.solve(lambda _, d, weight=weight: weight - d, r)
                assert_close(prox(z, weight, r=float(r), gauge=gauge), expected, ACCURACY[dtype], z)
                if ball is not None:
                    expected = path.solve(lambda size, _, radius=radius: size - radius, r)
                    x = ball(z, radius, r=float(r), gauge=gauge)
                    assert_close(x, expected, ACCURACY[dtype], z)


@pytest.mark.parametrize("gauge", GAUGES)
@pytest.mark.parametrize("n", [300, 2001], ids=["sorted", "sort-free"])
def test_hard_vectors(n, gauge, dtype, rng):
    ranks, fractions = (1, 2.5, n // 10, n - 1, n), (1e-5, 0.02, 0.5, 0.999, 1.3)
    check(jaxlrn.prox_norm, jaxlrn.projection_ball, n, gauge, dtype, rng, ranks, fractions)


@pytest.mark.parametrize("gauge", GAUGES)
def test_hard_singular_values(gauge, dtype, rng):
    @jax.jit
    def descending(sigma, weight, r):
        arguments = {"weight": weight, "scaling": jnp.ones_like(weight)}
        return Operator(penalty).on_values(r, resolve(gauge), arguments)(sigma).kept

    def prox(z, weight, r, gauge):
        order, unit = np.argsort(-abs(z)), float(np.max(abs(z))) or 1.0
        kept = descending(abs(z)[order] / dtype(unit), dtype(weight / unit), dtype(r))
        return np.sign(z) * unit * np.asarray(kept)[np.argsort(order)]

    ranks, fractions = (1, 2.5, 2.999, 30, 299, 300), (1e-9, 1e-5, 0.02, 0.5, 0.999, 1.3)
    check(prox, None, 300, gauge, dtype, rng, ranks, fractions)


@pytest.mark.parametrize("gauge", GAUGES)
def test_a_million_entries(gauge, dtype, rng):
    check(jaxlrn.prox_norm, None, 10**6, gauge, dtype, rng, [10**5], [0.3])


@pytest.mark.parametrize("gauge", GAUGES)
def test_the_brackets_alone_reach_the_answer(gauge, rng, monkeypatch):
    # The sample is one entry, repeated, and every other pass bisects from the start.
    monkeypatch.setattr(passes, "_FREE_PASSES", 0)
    monkeypatch.setattr(passes, "_sample_places", lambda n: np.zeros(64, np.int32))
    n = 601  # a length of its own, so that no compiled search is reused
    check(jaxlrn.prox_norm, None, n, gauge, FLOAT, rng, (1, 60.5, n), (1e-4, 0.3, 0.999))


def test_a_sample_that_sees_only_zeros_does_not_mislead(rng):
    z = rng.normal(size=2001)
    z[passes._sample_places(z.size)] = 0
    expected = reference.Path(z, "frobenius").solve(lambda _, dual: 3 - dual, 50)
    assert_close(jaxlrn.prox_norm(z, 3.0, r=50), expected, scale=z)


def test_both_searches_report_the_split_of_the_solution(rng):
    for n in (300, 2001):
        z = rng.normal(size=n)
        x, split = jaxlrn.prox_norm(z, 5.0, r=30, return_split=True)
        y = np.sort(abs(z - np.asarray(x)))[::-1]
        plateau = np.flatnonzero(abs(y - y[29]) < 1e-6)
        assert (int(split.t), int(split.s)) == (30 - plateau[0], plateau[-1] - 29)


def test_bisection_finds_the_first_true_index_from_any_guess():
    def first(target, guess):
        return bisect(lambda i: i >= target, jnp.int32(2), 9, guess)

    targets, guesses = np.indices((12, 12), np.int32).reshape(2, -1)
    assert np.array_equal(jax.vmap(first)(targets, guesses), np.clip(targets, 2, 9))


def test_root_finder_survives_flat_and_steep_stretches():
    def solve(target):
        def sides(x):
            return jnp.maximum(x, 0.5) ** 9, target

        ends = (Sample(x, jnp.subtract(*sides(x))) for x in jnp.array([0.0, 1e3], FLOAT))
        return find_root(sides, *ends, guess=jnp.asarray(1e-3, FLOAT), cost=1)

    roots = np.array([0.51, 1.0, 7.0, 999.0], FLOAT)
    assert_close(jax.vmap(solve)(roots**9) / roots, np.ones(4))
