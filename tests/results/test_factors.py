"""`Approximation.factors`, on results that are built from a known x."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import FLOAT, assert_close, central_difference, gaussian, with_singular_values

import jaxlrn
from jaxlrn._results.notes import Notes


def result_of(x, r, width, batch=()):
    zero = np.zeros(batch, np.int32)
    inner = jax.tree.map(lambda r: zero + jnp.asarray(r, np.int32), r)
    scalars = dict.fromkeys(("objective", "lower_bound", "certified", "converged"), zero)
    notes = Notes(status=zero, inner=inner, widths=(width,) if isinstance(width, int) else width)
    return jaxlrn.Approximation(x=x, iterations=zero, _notes=notes, **scalars)


@jax.jit
def factors(x, r=3):
    return result_of(x, r, 3).factors()


def matrix(rng, sigma=(3, 2, 1), complex_=False):
    return with_singular_values(rng, (8, 5), sigma, complex_)[0]


@pytest.mark.parametrize("complex_", [False, True])
def test_the_factors_are_the_singular_vectors_at_any_scale(complex_, rng):
    for sigma in ([3, 2, 1], [3e25, 2e25, 1e25], [1e-25, 1e-25, 1e-25], [1, 0, 0], [0, 0, 0]):
        x = matrix(rng, sigma, complex_)
        left, right = (np.asarray(a, complex) for a in factors(x))
        assert_close(left @ right, x)
        assert_close(right @ right.conj().T, np.eye(3))
        assert_close(np.linalg.norm(left, axis=0), sigma)
    assert np.isnan(factors(x * np.nan)[0]).all()


def test_past_r_and_past_the_size_of_x_the_factors_are_zero(rng):
    for x, r, width in [(matrix(rng, [2, 1]), 2, 3), (gaussian(rng, (2, 5)), 3, 3)]:
        left, right = result_of(x, r, width).factors()
        assert left.shape[1] == right.shape[0] == 3
        assert not np.any(left[:, 2]) and not np.any(right[2])
        assert_close(left @ right, x)


def test_a_batch_has_the_factors_of_each_row_on_its_own_device(rng):
    ranks = np.array([1, 2, 3, 2])
    x = np.stack([matrix(rng, [3, 2, 1][:r]) for r in ranks])
    expected = jax.vmap(factors)(x, ranks)
    assert_close(expected[0] @ expected[1], x)
    rows = jax.NamedSharding(jax.make_mesh((4,), ("i",)), jax.P("i"))
    actual = result_of(jax.device_put(x, rows), ranks, 3, (4,)).factors()
    jax.tree.map(assert_close, actual, expected)
    assert all(part.sharding.is_equivalent_to(rows, 3) for part in actual)
    one = result_of(jax.device_put(x[2], rows), 3, 3).factors()
    jax.tree.map(lambda a, b: assert_close(a, b[2]), one, expected)


@pytest.mark.parametrize("complex_", [False, True])
def test_derivatives_along_the_matrices_of_rank_r(complex_, rng):
    push = jax.jit(lambda x, dx: jax.jvp(factors, (x,), (dx,)))
    a, b = gaussian(rng, (8, 8), complex_), gaussian(rng, (5, 5), complex_)
    for sigma in ([1, 1, 1], [2, 1, 0], [3, 2, 1]):
        x = matrix(rng, sigma, complex_)
        (left, right), (d_left, d_right) = push(x, a @ x + x @ b)
        assert_close(d_left @ right + left @ d_right, a @ x + x @ b)

    def moved(t):
        return factors((np.eye(8) + t * a) @ x @ (np.eye(5) + t * b))

    step, tol = (1e-6, 1e-7) if FLOAT is np.float64 else (1e-3, 5e-3)
    expected = central_difference(moved, [0.0], [1.0], step)
    jax.tree.map(partial(assert_close, tol=tol), (d_left, d_right), expected)


def test_the_gradient_of_the_sum_of_squares_of_the_left_factor(rng):
    x = matrix(rng)
    assert_close(jax.grad(lambda x: jnp.sum(factors(x)[0] ** 2))(x), 2 * x)


def test_a_pytree_is_factored_leaf_by_leaf(rng):
    x = {
        "matrix": matrix(rng),
        "stack": np.stack([matrix(rng, [1]), matrix(rng, [2])]),
        "sparse": np.array([0.0, 2, 0, -3]),
        "free": (gaussian(rng, (2, 3)), gaussian(rng, 4), np.array(2.0)),
    }
    ranks = {"matrix": 3, "stack": 1, "sparse": 2, "free": (None, None, None)}
    result = result_of(x, ranks, (None, None, None, 3, 2, 1))
    for left, right in (result.factors(), jax.jit(jaxlrn.Approximation.factors)(result)):
        jax.tree.map(assert_close, jax.tree.map(np.matmul, left, right), x)
        assert [left[name].shape[-1] for name in ("matrix", "stack", "sparse")] == [3, 1, 2]
        assert right["sparse"].tolist() == [-3, 2]


@pytest.mark.parametrize(
    "sigma", [(3, 2, 1), (1e4, 1, 0.5), (3, 2, 1, 3e-6, 1e-6)], ids=["plain", "offset", "tolerance"]
)
def test_a_rank_that_was_not_stored_is_found(sigma, rng):
    x = matrix(rng, sigma).astype(np.float32)
    left, right = result_of(x, None, None).factors()
    assert left.shape == (8, 3)
    assert_close(left @ right, x, 1e-5)


def test_a_result_never_changes_and_keeps_its_own_factors_through_jit(rng):
    target, rebuild = with_singular_values(rng, (8, 5), [4, 3, 2, 1])
    results = [jaxlrn.approximate_matrix(target, r=r) for r in (1, 3)]
    structure = jax.tree.structure(results[0])
    jitted, identity = jax.jit(jaxlrn.Approximation.factors), jax.jit(lambda result: result)
    for r, result in zip((1, 3), results, strict=True):
        assert identity(result).factors()[0].shape == (8, r)
        left, right = jitted(identity(result))
        assert not np.any(left[:, r:])
        assert_close(left @ right, rebuild(np.where(np.arange(4) < r, [4, 3, 2, 1], 0)))
        assert jax.tree.structure(result) == structure
    both = jax.tree.map(lambda *a: np.stack(a), *results)
    assert both.factors()[0].shape == (2, 8, 3)
    for left, right in (both.factors(), jitted(both)):
        assert_close(left @ right, both.x)


def test_under_jit_the_inner_size_is_r_or_max_rank():
    def inside(target):
        return jaxlrn.approximate_matrix(target, r=3).factors()

    def across(target):
        return jax.jit(partial(jaxlrn.approximate_matrix, r=2, max_rank=3))(target).factors()

    for function in (inside, across):
        assert jax.eval_shape(function, np.ones((8, 5)))[0].shape == (8, 3)
