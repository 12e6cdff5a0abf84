"""The convex operators against worked values, CVXPY and their own identities."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from reference import EXPONENT
from support import FLOAT, TOL, Z, assert_close, gaussian, prox_cube, with_singular_values
from tiers import quick

import jaxlrn

GAUGES = ["frobenius", "spectral"]
WORKED = {
    "frobenius": (
        [9.545941546018, 6.403124237433, 4.000348586054],
        [2.857399146631, -1.900175820898, 0.900175820898, 0, 0],
        [23 / 7, -16 / 7, 9 / 7, 0, 0],
        [1.540849170648, -1.137531143026, 0.137531143026, 0, 0],
    ),
    "SPECTRAL": (
        [6.75, 9, 27 / 7],
        [3.5, -2.5, 1.5, 0, 0],
        [43 / 11, -32 / 11, 21 / 11, 0, 0],
        [2, -1.5, 0.5, 0, 0],
    ),
    jaxlrn.Schatten(3): (
        [8.504467086790, 7.165352040915, 3.994464375069],
        [3.110118425158, -2.110118425158, 1.110118425158, 0, 0],
        [3.5074040594, -2.5074040594, 1.5074040594, 0, 0],
        [1.660888977895, -1.253197538015, 0.253197538015, 0, 0],
    ),
}


def small_cases(rng):
    for z in (Z, gaussian(rng, 5), np.array([2.0, -2, 2, 0, 1]), np.array([0.0, 3, 0, 0, 0])):
        for r in (1, 2, 2.6, 5):
            yield z, r


@pytest.mark.parametrize("gauge", quick(2, WORKED), ids=str)
def test_worked_values(gauge):
    scalars, prox, squared, ball = WORKED[gauge]
    options = {"r": 2, "gauge": gauge}
    w = jaxlrn.projection_epigraph(Z, 1.0, **options)[1]
    assert_close([jaxlrn.norm(Z, **options), jaxlrn.dual_norm(Z, **options), w], scalars)
    assert_close(jaxlrn.prox_norm(Z, 1.5, 2.0, **options), prox)
    assert_close(jaxlrn.prox_squared_norm(Z, 0.5, **options), squared)
    assert_close(jaxlrn.projection_ball(Z, 2.0, **options), ball)


@pytest.mark.parametrize("gauge", quick(1, GAUGES))
def test_dual_operators_agree_with_cvxpy(gauge, rng):
    for z, r in small_cases(rng):
        y, w = cp.Variable(5), cp.Variable()
        dual, cone = reference.cvx_dual_norm(y, r, EXPONENT[gauge])
        distance, options = cp.sum_squares(y - z) / 2, {"r": r, "gauge": gauge}
        reference.minimise(distance + 1.3 * dual, cone)
        assert_close(jaxlrn.prox_dual_norm(z, 1.3, **options), y.value, 1e-4, z)
        reference.minimise(distance, [*cone, dual <= 1.3])
        assert_close(jaxlrn.projection_dual_ball(z, 1.3, **options), y.value, 1e-4, z)
        reference.minimise(distance + dual**2 / 2 / 0.7, cone)
        assert_close(jaxlrn.prox_squared_norm(z, 0.7, **options), z - y.value, 1e-4, z)
        for v, scale in ((-1.0, 0.5), (2.0, 3.0), (40.0, 1.0), (-40.0, 1.0)):
            reference.minimise(distance + (w - v) ** 2 / 2, [*cone, scale * dual <= w])
            point, height = jaxlrn.projection_dual_epigraph(z, v, scale=scale, **options)
            assert_close(np.append(point, height), np.append(y.value, w.value), 1e-4, z)


@pytest.mark.parametrize("gauge", quick(1, GAUGES))
def test_moreau_identities(gauge, rng):
    for z, r in small_cases(rng):
        options = {"r": r, "gauge": gauge}
        dual_ball = jaxlrn.projection_dual_ball(z, 1.3, **options)
        assert_close(jaxlrn.prox_norm(z, 1.3, **options) + dual_ball, z)
        dual_prox = jaxlrn.prox_dual_norm(z, 1.3, **options)
        assert_close(jaxlrn.projection_ball(z, 1.3, **options) + dual_prox, z)
        for v in (-40.0, -1.0, 0.0, 2.0, 40.0):
            x, w = jaxlrn.projection_epigraph(z, v, scale=2.0, **options)
            y, u = jaxlrn.projection_dual_epigraph(z, -v, scale=0.5, **options)
            assert_close(np.append(x + y, w - u), np.append(z, v))


@pytest.mark.parametrize("gauge", quick(1, GAUGES))
def test_matrices_agree_with_the_semidefinite_forms(gauge, rng):
    z, x = gaussian(rng, (4, 6)), cp.Variable((4, 6))
    prox = jaxlrn.prox_squared_norm if gauge == "frobenius" else jaxlrn.prox_norm
    for r in (1, 2, 3):
        value = float(jaxlrn.norm(z, r=r, gauge=gauge))
        expected = reference.minimise(*reference.sdp_norm(z, r, gauge))
        assert_close(value**2 / 2 if gauge == "frobenius" else value, expected, max(TOL, 1e-7))
        penalty, cone = reference.sdp_norm(x, r, gauge)
        reference.minimise(1.5 * penalty + cp.sum_squares(x - z) / 2, cone)
        assert_close(prox(z, 1.5, r=r, gauge=gauge), x.value, 1e-4, z)


@pytest.mark.parametrize("gauge", [*GAUGES, "nuclear"])
def test_norms_match_their_definitions(gauge, rng):
    for z in reference.vectors(300, rng).values():
        for r in (1, 1.5, 30, 299, 300, 1000):
            p, options = EXPONENT[gauge], {"r": r, "gauge": gauge}
            assert_close(jaxlrn.norm(z, **options), reference.norm(z, r, p))
            assert_close(jaxlrn.dual_norm(z, **options), reference.dual_norm(z, r, p))


@pytest.mark.parametrize(
    ("gauge", "r"), quick(1, [("Nuclear", 3), ("frobenius", 1), ("spectral", 1)])
)
def test_nuclear_cases_are_soft_thresholding(gauge, r, rng):
    z, rebuild = with_singular_values(rng, (4, 6), [3, 2, 1, 0.5])
    assert_close(jaxlrn.prox_norm(z, 0.8, r=r, gauge=gauge), rebuild([2.2, 1.2, 0.2, 0]))


@pytest.mark.parametrize("gauge", quick(1, GAUGES))
def test_prox_is_firmly_nonexpansive(gauge, rng):
    for _ in range(100):
        a = gaussian(rng, (4, 6))
        b = a + gaussian(rng, (4, 6)) * 10 ** rng.uniform(-2, 0)
        options = {"weight": rng.uniform(0, 4), "r": rng.uniform(1, 5), "gauge": gauge}
        change = np.asarray(jaxlrn.prox_norm(a, **options) - jaxlrn.prox_norm(b, **options))
        assert np.vdot(change, change) <= np.vdot(change, a - b) + TOL


def test_splits_are_the_papers():
    def split(weight, gauge, r=2):
        return tuple(jaxlrn.prox_norm(Z, weight, r=r, gauge=gauge, return_split=True)[1])

    # y = (2.14, 2.10, 2.10, 1, 0.5), (1.5, 1.5, 1.5, 1, 0.5) and (0.5, 0, 0, 0, 0).
    assert split(3.0, "frobenius") == (1, 1, 2)
    assert split(3.0, "spectral") == (2, 1, 1)
    assert split(0.5, "spectral", r=4) == (3, 1, 1)
    assert split(100.0, "frobenius") == (1, 0, 2)
    assert split(0.0, "frobenius") == (2, 3, 0)


@pytest.mark.parametrize("gauge", quick(1, GAUGES))
def test_no_guess_changes_the_answer(gauge, rng):
    z = gaussian(rng, 300)
    for r in (1, 30, 30.5, 300):
        options = {"r": r, "gauge": gauge, "return_split": True}
        expected, right = jaxlrn.prox_norm(z, 2.0, **options)
        wild = [jaxlrn.Split(*rng.integers(-50, 400, 3)) for _ in range(20)]
        for guess in (right, right._replace(t=right.t + 1), jaxlrn.Split(2**31 - 1, -5, 0), *wild):
            x, split = jaxlrn.prox_norm(z, 2.0, guess=guess, **options)
            assert_close(x, expected, scale=z)
            assert split == right


def prox_huber(u, knee, scaling):
    return u - scaling * jnp.minimum(u / (1 + scaling), knee)


def prox_hinge(u, knee, scaling):
    return u - jnp.clip(u - knee, 0, scaling)


def prox_indicator(u, bound, scaling):
    return jnp.minimum(u, bound)


# Each function's prox, and its monotone conjugate with the parameter 1.5.
COMPOSED = {
    "cube": (prox_cube, lambda d: (cp.power(d, 1.5) * 2 / 3 / np.sqrt(1.5), [])),
    "huber": (prox_huber, lambda d: (d**2 / 2, [d <= 1.5])),
    "hinge": (prox_hinge, lambda d: (1.5 * d, [d <= 1])),
    "indicator": (prox_indicator, lambda d: (1.5 * d, [])),
}


@pytest.mark.parametrize(("name", "gauge"), quick(1, zip(COMPOSED, GAUGES * 2, strict=True)))
def test_composed_prox_agrees_with_cvxpy(name, gauge, rng):
    prox_f, conjugate = COMPOSED[name]
    for z, r in small_cases(rng):
        for scaling in (0.2, 3.0):
            y = cp.Variable(5)
            dual, cone = reference.cvx_dual_norm(y, r, EXPONENT[gauge])
            cost, domain = conjugate(dual / scaling)
            reference.minimise(scaling * cost + cp.sum_squares(y - z) / 2, cone + domain)
            x = jaxlrn.prox_composed(z, 1.5, scaling, prox_f=prox_f, r=r, gauge=gauge)
            assert_close(x, z - y.value, 1e-4, z)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prox_f", "operator"),
    [
        (lambda u, w, scaling: u - w * scaling, jaxlrn.prox_norm),
        (lambda u, w, scaling: u / (1 + w * scaling), jaxlrn.prox_squared_norm),
    ],
)
def test_identity_and_half_square_reproduce_the_named_proxes(prox_f, operator, rng):
    for z in reference.vectors(2001, rng).values():
        for r, weight in ((1, 0.0), (1, 0.3), (20.5, 0.01), (200, 2.0), (200, 1e4)):
            x = jaxlrn.prox_composed(z.astype(FLOAT), weight, 0.5, prox_f=prox_f, r=r)
            assert_close(x, operator(z, weight, 0.5, r=r), scale=z)
