"""Derivatives against finite differences, where the SVD's own are NaN too."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    ELASTIC,
    FLOAT,
    OWL,
    TOL,
    Z,
    assert_close,
    central_difference,
    gaussian,
    prox_cube,
    with_singular_values,
)
from tiers import quick

import jaxlrn

SCHATTEN = jaxlrn.Schatten(3)


def epigraph(projection):
    return lambda x, v, scale, **options: jnp.append(*projection(x, v, scale=scale, **options))


# Each operator, with its scalar arguments.
OPERATORS = {
    "norm": (jaxlrn.norm, ()),
    "dual_norm": (jaxlrn.dual_norm, ()),
    "prox_norm": (jaxlrn.prox_norm, (1.7, 1.2)),
    "prox_squared_norm": (jaxlrn.prox_squared_norm, (0.4, 1.2)),
    "prox_dual_norm": (jaxlrn.prox_dual_norm, (1.7, 1.2)),
    "projection_ball": (jaxlrn.projection_ball, (2.3,)),
    "projection_dual_ball": (jaxlrn.projection_dual_ball, (2.3,)),
    "projection_epigraph": (epigraph(jaxlrn.projection_epigraph), (0.6, 1.3)),
    "projection_dual_epigraph": (epigraph(jaxlrn.projection_dual_epigraph), (0.6, 0.8)),
    "prox_composed": (partial(jaxlrn.prox_composed, prox_f=prox_cube), (0.1, 0.9)),
    "prox_nonconvex_norm": (jaxlrn.prox_nonconvex_norm, (1.7, 1.2)),
}


class Differentiated:
    """A function with its forward and reverse derivatives, compiled once."""

    def __init__(self, function):
        def all_three(arguments, directions, cotangent):
            value, forward = jax.jvp(function, arguments, directions)
            cotangent = jnp.resize(cotangent, value.shape).astype(value.dtype)
            reverse = jax.vjp(function, *arguments)[1](cotangent)
            pulled = sum(jnp.sum(g * d).real for g, d in zip(reverse, directions, strict=True))
            return value, forward, jnp.sum(forward * cotangent).real, pulled

        self.compiled = jax.jit(all_three)

    def check(self, rng, *arguments, smooth=True, fixed=()):
        arguments = tuple(np.asarray(a, np.result_type(a, float)) for a in arguments)
        directions = tuple(
            np.asarray(gaussian(rng, a.shape, np.iscomplexobj(a)) * (i not in fixed))
            for i, a in enumerate(arguments)
        )
        cotangent = gaussian(rng, 50)
        _, forward, pushed, pulled = self.compiled(arguments, directions, cotangent)
        assert np.all(np.isfinite(forward))
        assert_close(pulled, pushed, 10 * TOL, 1 + np.sum(abs(forward)))
        if smooth:
            expected = central_difference(
                lambda *a: self.compiled(tuple(map(np.asarray, a)), directions, cotangent)[0],
                arguments,
                directions,
            )
            assert_close(forward, expected, 1e-6, 1)


@cache
def with_r(operator, **options):
    return Differentiated(lambda r, *arguments: operator(*arguments, r=r, **options))


@pytest.mark.x64
@pytest.mark.parametrize(
    ("name", "gauge"),
    quick(
        5,
        [
            ("projection_epigraph", SCHATTEN),
            *zip(OPERATORS, ["frobenius", "spectral"] * 6, strict=False),
            ("norm", "spectral"),
            ("norm", SCHATTEN),
            ("dual_norm", "frobenius"),
        ],
    ),
    ids=str,
)
def test_every_argument_of_every_operator(name, gauge, rng):
    operator, scalars = OPERATORS[name]
    function = with_r(operator, gauge=gauge)
    for r in (1.3, 2.5, 4.6, 7.0):
        function.check(rng, r, Z, *scalars)
        function.check(rng, r, 2 * gaussian(rng, 5), *scalars)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("gauge", "n"),
    quick(1, [("frobenius", 5), ("spectral", 5), ("frobenius", 1030), ("spectral", 1030)]),
)
def test_tied_vectors_and_zeros(gauge, n, rng):
    function = with_r(jaxlrn.prox_norm, gauge=gauge)
    for z in (np.ones(5), [3, -3, 1, 0, 0], [3, -3, 0, 0, 0], [4, 2, -2, 2, 0], np.zeros(5)):
        for r in (1, 2, 5):
            z = np.resize(z, n)
            function.check(rng, r * n / 5, z, 0.7 * (n / 5) ** 0.5, 1.0, fixed=[0])
    function.check(rng, n / 10 + 1.25, gaussian(rng, n), 0.7, 1.0)


@pytest.mark.slow
@pytest.mark.x64
def test_a_large_batch_of_tiny_matrices(rng):
    batch = np.stack([z for _ in range(5) for z, _ in degenerate(rng, (5, 4), False)])
    with_r(jaxlrn.prox_norm, gauge="spectral").check(rng, 2.5, batch, 0.7)


def degenerate(rng, shape, complex_):
    """Matrices with repeated and zero singular values, each with its rank."""
    yield np.ones(shape) * (1j if complex_ else 1), 1
    yield np.eye(*shape) * np.resize([3, 3, 2, 0.4], shape[1]) * (1j if complex_ else 1), 4
    for sigma in ([2, 2, 2, 2], [3, 2, 0, 0], [3, 3, 0, 0], [0, 0, 0, 0], [3, 2, 1.2, 0.4]):
        yield with_singular_values(rng, shape, sigma, complex_)[0], np.count_nonzero(sigma)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("gauge", "shape", "complex_"),
    quick(
        2,
        [
            (OWL, (4, 5), False),
            ("frobenius", (6, 4), False),
            ("spectral", (4, 6), True),
            ("frobenius", (4, 12), True),
            ("spectral", (18, 4), False),
            (SCHATTEN, (4, 4), False),
            (ELASTIC, (5, 4), False),
        ],
    ),
    ids=["owl", "tall", "wide", "very wide", "very tall", "schatten", "elastic"],
)
def test_repeated_and_vanishing_singular_values(gauge, shape, complex_, rng):
    function = with_r(jaxlrn.prox_norm, gauge=gauge)
    for z, rank in degenerate(rng, shape, complex_):
        for r in (1, 2, 3, 4):
            kink = gauge == "frobenius" and 0 < rank < r < 4
            function.check(rng, r, z, 0.7, fixed=[0], smooth=not kink)


@pytest.mark.slow
@pytest.mark.x64
def test_rounding_in_the_singular_values_does_not_decide_the_derivative(rng):
    z = np.diag([4, 1e-16, 1e-48, 0])
    with_r(jaxlrn.prox_norm, gauge=SCHATTEN).check(rng, 2, z, 0.7, fixed=[0])


@pytest.mark.slow
@pytest.mark.x64
def test_hermitian_and_nonconvex_matrices(rng):
    function = with_r(jaxlrn.projection_dual_ball, hermitian=True)
    q = np.linalg.qr(gaussian(rng, (4, 4), True))[0]
    for values in ([3, -2, 1.2, 0.4], [2, -2, 2, -2], [3, -3, 0, 0]):
        function.check(rng, 2, (q * np.array(values)) @ q.conj().T, 0.7, fixed=[0])
    function = with_r(jaxlrn.projection_rank)
    for sigma in ([3, 2, 1.2, 0.4], [3, 3, 0, 0], [3, 3, 1, 1]):
        function.check(rng, 2, with_singular_values(rng, (9, 4), sigma)[0], fixed=[0])


@pytest.mark.x64
def test_the_ridge_at_zero_and_a_complex_vector(rng):
    function = with_r(jaxlrn.prox_squared_norm)
    function.check(rng, 5, np.zeros(5, complex), 0.7, fixed=[0])
    function.check(rng, 5, np.array([1j, 0, 2, 0, -2]), 0.7, fixed=[0])
    function.check(rng, 2.5, gaussian(rng, 5, True), 0.7)


@pytest.mark.parametrize("gauge", quick(1, ["frobenius", "spectral"]))
def test_kinks_are_finite_and_both_modes_agree(gauge, rng):
    function = with_r(jaxlrn.prox_norm, gauge=gauge)
    edge = np.eye(6, 4) * np.array([5, 3, 1, 1])
    with jax.debug_nans(True):
        for z in (edge, np.ones((6, 4)), np.zeros((6, 4))):
            for r in (1, 2, 3):
                for weight in (0.0, 1.0, 2.0, 5.0, np.inf):
                    function.check(rng, r, z, weight, smooth=False)


@pytest.mark.parametrize("gauge", quick(1, ["frobenius", "spectral"]))
@pytest.mark.parametrize("dual", [False, True])
def test_gradients_of_norms_are_subgradients(gauge, dual, rng):
    size, polar = (jaxlrn.norm, jaxlrn.dual_norm)[:: -1 if dual else 1]
    gradient = jax.jit(jax.value_and_grad(lambda z, r: size(z, r=r, gauge=gauge)))
    for z, _ in degenerate(rng, (4, 6), False):
        for r in (1.0, 2.0, 2.5, 4.0):
            value, g = gradient(z, r)
            assert_close(np.vdot(g, z), value, scale=1 + value)
            assert polar(g, r=r, gauge=gauge) <= 1 + TOL


@pytest.mark.x64
@pytest.mark.parametrize(
    ("name", "gauge", "shape"),
    quick(
        1,
        [
            ("prox_norm", "frobenius", (5,)),
            ("projection_ball", SCHATTEN, (5,)),
            ("prox_norm", "spectral", (4, 5)),
            ("prox_squared_norm", "frobenius", (9, 4)),
            ("norm", "frobenius", (5, 4)),
        ],
    ),
    ids=str,
)
def test_second_derivatives(name, gauge, shape, rng):
    operator, scalars = OPERATORS[name]

    def loss(x, r):
        return jnp.sum(jnp.sin(operator(x, *scalars, r=r, gauge=gauge)))

    curvature = jax.jit(lambda x, r, d: jax.jvp(lambda x: jax.grad(loss)(x, r), (x,), (d,)))
    cases = [(2 * gaussian(rng, shape), 2.5), (2 * gaussian(rng, shape), 3.0)]
    if len(shape) == 1:
        cases.append((np.array([3.0, -3, 3, 1, 1]), 3.0))
    for z, r in cases:
        d = gaussian(rng, shape)
        expected = central_difference(lambda x, r=r, d=d: curvature(x, r, d)[0], [z], [d])
        assert_close(curvature(z, r, d)[1], expected, 1e-6, 1)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5,), (4, 5)])
def test_values_and_gradients_survive_extreme_scales(shape, dtype, rng):
    z, direction = (gaussian(rng, shape).astype(dtype) for _ in range(2))

    @jax.jit
    def everything(z, weight):
        prox = partial(jaxlrn.prox_norm, r=2.5)
        x, pull = jax.vjp(prox, z, weight)
        return x, *pull(direction), jax.jvp(prox, (z, weight), (direction, dtype(1)))[1]

    x, *derivatives = everything(z, dtype(0.7))
    tol, huge = (2e-5, 1e28) if dtype is np.float32 else (1e-10, 1e250)
    for factor in (dtype(huge), dtype(1 / huge)):
        actual = everything(z * factor, dtype(0.7) * factor)
        assert_close(np.asarray(actual[0]) / factor, x, tol)
        for scaled, plain in zip(actual[1:], derivatives, strict=True):
            assert_close(scaled, plain, tol)


@pytest.mark.slow
def test_transformations_compose_in_any_order():
    z, weights = Z.astype(FLOAT), np.array([0.5, 1.0], FLOAT)

    def chained(z):
        step = jax.checkpoint(lambda x, w: (jaxlrn.prox_norm(x, w, r=2.5), None))
        return jax.lax.scan(step, z, weights)[0]

    one_step = jax.jit(jax.vmap(jax.jacfwd(partial(jaxlrn.prox_norm, r=2.5))))
    first, second = one_step(np.stack([z, jaxlrn.prox_norm(z, 0.5, r=2.5)]), weights)
    assert_close(jax.jacrev(jax.jit(chained))(z), second @ first)


@pytest.mark.slow
@pytest.mark.parametrize("gauge", ["frobenius", SCHATTEN], ids=str)
def test_debug_nans_stays_quiet_outside_jit(gauge):
    def loss(z, weight):
        return jnp.sum(jaxlrn.prox_norm(z, weight, r=2, gauge=gauge))

    with jax.debug_nans(True):
        for z in (np.zeros((3, 3)), np.ones((3, 3)), np.eye(3)):
            for weight in (0.0, 0.5, np.inf):
                assert np.all(np.isfinite(jax.grad(loss)(z, weight)))
