"""Every search reaches the promised accuracy on inputs made to mislead it, on every platform."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from accelerator import on_gpu
from reference import EXPONENT
from support import ACCURACY, FLOAT, TOL, Z, assert_close, central_difference, prox_cube

import jaxlrn
from jaxlrn._backend.roots import Probe, bisect, find_root
from jaxlrn._backend.sums import CAREFUL_RUN, streamed_totals, totals
from jaxlrn._gauges import resolve
from jaxlrn._operators.equations import penalty
from jaxlrn._operators.operator import Operator
from jaxlrn._search import passes

GAUGES = ["frobenius", "spectral"]
SHORT, LONG = 300, 2001  # sorted, and not
slow = pytest.mark.slow
PRECISIONS = [np.float32, pytest.param(np.float64, marks=[slow, pytest.mark.x64])]


@cache
def hard_cases(n, gauge, ball=False, ranks=None, fractions=(1e-5, 0.02, 0.5, 0.999, 1.3)):
    """z, a weight or radius, r and the answer. Float32 holds all three arguments exactly."""
    cases, measure = [], reference.norm if ball else reference.dual_norm
    for z in reference.vectors(n, np.random.default_rng(0)).values():
        z = z.astype(np.float32).astype(float)
        path = reference.Path(z, gauge)
        for r in np.float32(ranks or (1, 2.5, n // 10, n - 1, n)).tolist():
            for t in np.float32(np.multiply(fractions, measure(z, r, EXPONENT[gauge]))).tolist():
                x = path.solve(lambda size, dual, t=t: size - t if ball else t - dual, r)
                cases.append((z, t, r, x))
    return cases


def check(operator, cases, dtype):
    for z, level, r, expected in cases:
        assert_close(
            operator(z.astype(dtype), dtype(level), dtype(r)), expected, ACCURACY[dtype], z
        )


def bound(operator, gauge):
    return lambda z, level, r: operator(z, level, r=r, gauge=gauge)


def waiting(function, most=0):
    """With the branches that a GPU takes, on which the host may wait so many times at most."""
    counted = on_gpu(function)

    def call(*arguments):
        result, counts = counted(*arguments)
        assert counts.waits <= most
        return result

    return call


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("gauge", GAUGES)
@pytest.mark.parametrize("n", [SHORT, LONG])
def test_the_prox_of_hard_vectors(n, gauge, dtype):
    check(bound(jaxlrn.prox_norm, gauge), hard_cases(n, gauge), dtype)


@slow
@pytest.mark.parametrize("gauge", GAUGES)
@pytest.mark.parametrize("n", [SHORT, LONG])
def test_the_projection_of_hard_vectors(n, gauge, dtype):
    check(bound(jaxlrn.projection_ball, gauge), hard_cases(n, gauge, ball=True), dtype)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("gauge", GAUGES)
def test_hard_singular_values(gauge, dtype):
    @jax.jit
    def descending(sigma, weight, r):
        arguments = {"weight": weight, "scaling": jnp.ones_like(weight)}
        return Operator(penalty).on_values(r, resolve(gauge), arguments)(sigma).kept

    def prox(z, weight, r):
        order, unit = np.argsort(-abs(z)), np.max(abs(z))
        kept = descending(abs(z)[order] / unit, weight / unit, r)
        return np.sign(z) * unit * np.asarray(kept)[np.argsort(order)]

    extreme = hard_cases(SHORT, gauge, ranks=(2.999, 30, SHORT), fractions=(1e-9, 0.5))
    check(prox, hard_cases(SHORT, gauge) + extreme, dtype)


@slow
@pytest.mark.parametrize("gauge", GAUGES)
def test_a_million_entries(gauge):
    cases = hard_cases.__wrapped__(10**6, gauge, ranks=(10**5,), fractions=(0.3,))
    for dtype in {np.float32, FLOAT}:
        check(bound(jaxlrn.prox_norm, gauge), cases, dtype)


@pytest.mark.parametrize("gauge", ["frobenius", pytest.param("spectral", marks=slow)])
def test_the_brackets_alone_reach_the_answer(gauge, monkeypatch):
    # The sample is one entry, repeated, and every other pass bisects from the start.
    monkeypatch.setattr(passes, "_FREE_PASSES", 0)
    monkeypatch.setattr(passes, "_sample_places", lambda n: np.zeros(64, np.int32))
    n = 601  # a length of its own, so that no compiled search is reused
    cases = hard_cases(n, gauge, ranks=(1, 60.5, n), fractions=(1e-4, 0.3, 0.999))
    check(bound(jaxlrn.prox_norm, gauge), cases, FLOAT)


def test_a_sample_that_sees_only_zeros_does_not_mislead(rng):
    z = rng.normal(size=LONG).astype(np.float32)
    z[passes._sample_places(z.size)] = 0
    expected = reference.Path(z, "frobenius").solve(lambda _, dual: 3 - dual, 50)
    assert_close(jaxlrn.prox_norm(z, 3.0, r=50), expected, ACCURACY[np.float32], z)


@pytest.mark.parametrize("n", [SHORT, pytest.param(LONG, marks=slow)])
def test_the_split_is_that_of_the_solution(n, rng):
    z = rng.normal(size=n)
    x, split = jaxlrn.prox_norm(z, 5.0, r=30, return_split=True)
    y = np.sort(abs(z - np.asarray(x)))[::-1]
    plateau = np.flatnonzero(abs(y - y[29]) < 1e-6)
    assert (int(split.t), int(split.s)) == (30 - plateau[0], plateau[-1] - 29)


@pytest.mark.parametrize(
    ("n", "gauge", "ball", "dtype"),
    [
        (SHORT, "frobenius", False, np.float32),
        (SHORT, "spectral", False, np.float32),
        pytest.param(SHORT, "frobenius", True, FLOAT, marks=slow),
        pytest.param(SHORT, "spectral", True, np.float32, marks=slow),
        pytest.param(LONG, "frobenius", False, np.float32, marks=slow),
        pytest.param(LONG, "spectral", False, FLOAT, marks=slow),
    ],
)
def test_an_accelerator_solves_hard_vectors_at_any_scale(n, gauge, ball, dtype):
    operator = jaxlrn.projection_ball if ball else jaxlrn.prox_norm
    function = waiting(bound(operator, gauge), 0 if n == SHORT else np.inf)
    cases = hard_cases(n, gauge, ball=True) if ball else hard_cases(n, gauge)
    check(function, [*cases, (np.zeros(n), 1, 2, np.zeros(n))], dtype)
    for unit in (2.0**-50, 2.0**90):
        check(function, [(z * unit, t * unit, r, x * unit) for z, t, r, x in cases[::7]], dtype)


@pytest.mark.parametrize(("p", "n"), [(3, 100), pytest.param(1.1, 600, marks=slow)])
def test_an_accelerator_solves_a_schatten_gauge(p, n, rng):
    prox = waiting(bound(jaxlrn.prox_norm, jaxlrn.Schatten(p)), 0 if n == 100 else np.inf)
    for z in reference.vectors(n, rng).values():
        for r, fraction in ((1, 0.3), (2.5, 0.99), (10, 1e-4), (10, 0.3), (n, 0.3), (n, 1.5)):
            z, weight = z.astype(np.float32), np.float32(fraction * reference.dual_norm(z, r, p))
            x = prox(z, weight, np.float32(r))
            assert reference.certificate_gap(z, x, float(weight), r, p) <= ACCURACY[np.float32]


def test_an_accelerator_takes_norms_and_truncates_a_batch(rng):
    def three(z, r):
        return jaxlrn.norm(z, r=r), jaxlrn.dual_norm(z, r=r), jaxlrn.projection_rank(z, r=r)

    rows = np.stack([*reference.vectors(100, rng).values(), np.zeros(100)]).astype(FLOAT)
    function = waiting(jax.vmap(three, (0, None)))
    for r in (1, 2.5, 10, 100):
        for z, size, dual, cut in zip(rows, *function(rows, FLOAT(r)), strict=True):
            assert_close(size, reference.norm(z, r, 2))
            assert_close(dual, reference.dual_norm(z, r, 2))
            assert_close(cut, z * (np.argsort(np.argsort(-abs(z), kind="stable")) < int(r)))


@pytest.mark.x64
@pytest.mark.parametrize(
    "operator",
    [
        jaxlrn.prox_norm,
        pytest.param(partial(jaxlrn.prox_composed, prox_f=prox_cube, gauge="spectral"), marks=slow),
    ],
)
def test_an_accelerator_differentiates_ties_and_zeros(operator, rng):
    def loss(z, weight, r):
        return jnp.sum(jnp.sin(operator(z, weight, r=r)))

    both = waiting(jax.value_and_grad(loss, (0, 1, 2)))
    for z in (Z, np.ones(5), np.array([4.0, 2, -2, 2, 0]), np.array([3.0, -3, 1, 0, 0])):
        point, direction = (z, 0.7, 1.5), (rng.normal(size=5), *rng.normal(size=2).tolist())
        slope = sum(map(np.vdot, both(*point)[1], direction))
        assert_close(slope, central_difference(lambda *a: both(*a)[0], point, direction), 1e-6, 1)


def test_a_scalar_prox_may_be_a_callback_that_takes_no_batch():
    def prox_f(u, _, scaling):
        return jax.pure_callback(np.subtract, jax.ShapeDtypeStruct((), u.dtype), u, scaling)

    x = jaxlrn.prox_composed(Z, scaling=3.0, prox_f=prox_f, r=2, gauge="spectral")
    assert_close(x, [3.5, -2.5, 1.5, 0, 0])


def test_an_accelerator_takes_any_guess():
    prox = waiting(lambda guess: jaxlrn.prox_norm(Z, 3.0, r=2, gauge="spectral", guess=guess))
    for guess in ((2, 1, 1), (-7, 99, 0)):
        assert_close(prox(jaxlrn.Split(*guess)), [3.5, -2.5, 1.5, 0, 0])


@pytest.mark.parametrize("platform", [jax.jit, waiting], ids=["cpu", "accelerator"])
@pytest.mark.parametrize(("high", "cost"), [(2, 1), (9, 1), (130, 1), (64, 999), (2**30, 100)])
def test_bisection_finds_the_first_true_index_from_any_guess(high, cost, platform):
    def first(target, guess):
        return bisect(lambda i: i >= target, jnp.int32(2), high, guess, cost=cost)

    places = np.int32([*range(12), high // 3, high - 1, high, high + 1])
    targets, guesses = (grid.ravel() for grid in np.meshgrid(places, places))
    assert np.array_equal(platform(jax.vmap(first))(targets, guesses), np.clip(targets, 2, high))


@pytest.mark.parametrize("platform", [jax.jit, waiting], ids=["cpu", "accelerator"])
def test_root_finder_survives_flat_and_steep_stretches(platform):
    def solve(target):
        def sides(x):
            return jnp.maximum(x, 0.5) ** 9, target

        ends = (Probe(x, jnp.subtract(*sides(x))) for x in jnp.array([0.0, 1e3], FLOAT))
        return find_root(sides, *ends, guess=jnp.asarray(1e-3, FLOAT), cost=1)

    roots = np.array([0.51, 1.0, 7.0, 999.0, 1001.0], FLOAT)
    assert_close(platform(jax.vmap(solve))(roots**9) / np.minimum(roots, 1e3), np.ones(5), TOL / 10)


@pytest.mark.parametrize("shape", [(77,), (1001,), (3, 70_001)])
def test_joint_sums_are_numpys(shape, rng):
    x = (1 + rng.normal(size=shape)).astype(np.float32)

    @jax.jit
    def every_way(x):
        streamed = streamed_totals(lambda part: (-part, part), x, maxima=1)
        return totals(-x, x, maxima=1), totals(-x, x, maxima=1, run=CAREFUL_RUN), streamed

    for largest, whole in every_way(x):
        assert largest == -x.min()
        assert_close(whole, x.sum(dtype=float), 2e-6)
