"""Schatten and custom gauges, in every operator."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import reference
from support import (
    ELASTIC,
    OWL,
    TOL,
    Z,
    assert_close,
    central_difference,
    elastic,
    gaussian,
    owl_weights,
    prox_cube,
    with_singular_values,
)
from tiers import quick

import jaxlrn

CERTIFIED = max(TOL, 1e-9)


@pytest.mark.parametrize("p", quick(1, [50, 1.1, 1.5, 4]))
def test_schatten_prox_is_certified_and_agrees_with_cvxpy(p, rng):
    gauge = jaxlrn.Schatten(p)
    for z in reference.vectors(40, rng).values():
        for r in (1, 2.5, 10, 40):
            dual = reference.dual_norm(z, r, p)
            for fraction in (1e-4, 0.3, 0.99, 1.5):
                x = jaxlrn.prox_norm(z, fraction * dual, r=r, gauge=gauge)
                assert reference.certificate_gap(z, x, fraction * dual, r, p) <= CERTIFIED
    z, y = gaussian(rng, 40), cp.Variable(40)
    dual, cone = reference.cvx_dual_norm(y, 6.5, p)
    reference.minimise(cp.sum_squares(y - z), [*cone, dual <= 1.5])
    assert_close(jaxlrn.prox_norm(z, 1.5, r=6.5, gauge=gauge), z - y.value, 1e-4, z)


@pytest.mark.parametrize(
    ("p", "name"), quick(1, [(np.inf, "spectral"), (1, "nuclear"), (2, "frobenius")])
)
def test_schatten_ends_are_the_named_gauges(p, name):
    expected = jaxlrn.prox_norm(Z, 2.0, r=2.5, gauge=name)
    assert_close(jaxlrn.prox_norm(Z, 2.0, r=2.5, gauge=jaxlrn.Schatten(p)), expected)
    near = jaxlrn.Schatten(min(p * (1 + 1e-6), 1e6))
    assert_close(jaxlrn.prox_norm(Z, 2.0, r=2.5, gauge=near), expected, 1e-4)


def cvx_dual_ball(y, r, gauge, radius):
    """Constraints for dual_norm(y) <= radius."""
    if gauge is OWL:
        totals, cuts = np.cumsum(owl_weights(y.size)), cp.Variable(r)
        return [
            (k + 1) * cuts[k] + cp.sum(cp.pos(cp.abs(y) - cuts[k])) <= radius * totals[k]
            for k in range(r)
        ]
    excess = cp.Variable(y.size)
    dual, cone = reference.cvx_dual_norm(excess, r, 2)
    return [*cone, dual <= radius, cp.abs(y - excess) <= 0.3 * radius]


@pytest.mark.parametrize("gauge", quick(1, [OWL, ELASTIC]), ids=["owl", "elastic"])
def test_custom_prox_is_certified(gauge, rng):
    for z in reference.vectors(12, rng).values():
        for r in (1, 3, 12):
            options = {"r": r, "gauge": gauge}
            dual = float(jaxlrn.dual_norm(z, **options))
            for weight in dual * np.array([1e-3, 0.3, 0.99, 1.5]):
                x = np.asarray(jaxlrn.prox_norm(z, weight, **options), float)
                assert jaxlrn.dual_norm(z - x, **options) <= weight + CERTIFIED * dual
                slack = x @ (z - x) - weight * float(jaxlrn.norm(x, **options))
                assert abs(slack) <= CERTIFIED * (z @ z)


@pytest.mark.slow
@pytest.mark.parametrize("gauge", [OWL, ELASTIC], ids=["owl", "elastic"])
def test_custom_operators_agree_with_cvxpy(gauge, rng):
    z, y, d = gaussian(rng, 12), cp.Variable(12), cp.Variable(nonneg=True)
    distance = cp.sum_squares(y - z) / 2
    for r in (1, 4, 12):
        options, ball = {"r": r, "gauge": gauge}, cvx_dual_ball(y, r, gauge, d)
        expected = -reference.minimise(-y @ z, [*ball, d == 1])
        assert_close(jaxlrn.norm(z, **options), expected, max(TOL, 1e-7))
        reference.minimise(distance, [*ball, d == 0.6])
        assert_close(jaxlrn.prox_norm(z, 0.6, **options), z - y.value, 1e-4, z)
        reference.minimise(distance + (d + 0.5) ** 2 / 2, ball)
        x, w = jaxlrn.projection_epigraph(z, 0.5, **options)
        assert_close(np.append(x, w), np.append(z - y.value, 0.5 + d.value), 1e-4, z)
        reference.minimise(distance + 2 * d, ball)
        assert_close(jaxlrn.prox_dual_norm(z, 2.0, **options), y.value, 1e-4, z)
        reference.minimise(distance + cp.power(d, 1.5) * 2 / 3, ball)
        x = jaxlrn.prox_composed(z, 1.0, prox_f=prox_cube, **options)
        assert_close(x, z - y.value, 1e-4, z)


@pytest.mark.slow
def test_custom_gauge_acts_on_singular_values(rng):
    sigma = np.sort(abs(gaussian(rng, 12)))[::-1]
    z, rebuild = with_singular_values(rng, (14, 12), sigma)
    expected = rebuild(jaxlrn.prox_norm(sigma, 0.6, r=4, gauge=OWL))
    assert_close(jaxlrn.prox_norm(z, 0.6, r=4, gauge=OWL), expected)


@pytest.mark.slow
@pytest.mark.x64
def test_derivatives_reach_values_that_functions_close_over(rng):
    z, direction = gaussian(rng, (4, 5)), gaussian(rng, (4, 5))

    @jax.jit
    def loss(alpha, c, knee):
        def prox_f(u, c, scaling):
            return prox_cube(u, c * knee, scaling)

        x = jaxlrn.prox_composed(z, c, prox_f=prox_f, r=2, gauge=elastic(alpha))
        return (x * direction).sum() + jaxlrn.norm(z, r=2, gauge=elastic(alpha))

    point = (0.3, 0.1, 0.7)
    expected = [central_difference(loss, point, unit) for unit in np.eye(3)]
    assert_close(jax.grad(loss, (0, 1, 2))(*point), expected, 1e-6)


def test_fractional_r_is_refused_for_a_custom_gauge():
    with pytest.raises(ValueError, match="r must be a whole number"):
        jaxlrn.prox_norm(Z, r=2.5, gauge=OWL)
    assert np.isnan(jax.jit(lambda r: jaxlrn.dual_norm(Z, r=r, gauge=OWL))(2.5))


def test_bad_gauges_are_named():
    with pytest.raises(ValueError, match="p must be at least 1"):
        jaxlrn.Schatten(0.5)
    with pytest.raises(TypeError, match="p must be one concrete"):
        jax.jit(jaxlrn.Schatten)(3.0)
    with pytest.raises(TypeError, match="prox must be a function"):
        jaxlrn.Gauge(norm=abs, dual_norm=abs, prox=None)
    with pytest.raises(ValueError, match=r"norm must return an array of shape \(\)"):
        jaxlrn.norm(Z, r=2, gauge=jaxlrn.Gauge(norm=abs, dual_norm=abs, prox=max))
