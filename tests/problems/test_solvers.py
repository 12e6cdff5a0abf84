"""The solvers against the paper's iteration, CVXPY and finite differences."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from scipy.linalg import hankel
from support import FLOAT, TOL, assert_close, central_difference, gaussian

import jaxlrn
from jaxlrn._loop.implicit import implicit_zero

# The default rtol, times a condition number.
SOLVED = 1e-5 if FLOAT is np.float64 else 2e-3
nuclear_prox = partial(jaxlrn.prox_norm, r=1, return_split=True)


def match_known(z, data, step):
    return jnp.where(jnp.isnan(data), z, data)


def low_rank(rng, shape, rank, fraction, complex_=False):
    """A matrix, and a copy with NaN in all but a fraction of its entries."""
    truth = gaussian(rng, (shape[0], rank), complex_) @ gaussian(rng, (rank, shape[1]), complex_)
    return truth, np.where(rng.random(shape) < fraction, truth, np.nan)


def test_without_acceleration_it_is_the_papers_iteration_and_resumes(rng):
    _, data = low_rank(rng, (6, 7), 2, 0.7)
    z, residuals = np.zeros((6, 7)), []
    for _ in range(12):
        u, sigma, vh = np.linalg.svd(z, full_matrices=False)
        x = (u * np.maximum(sigma - 0.5, 0)) @ vh
        gap = np.where(np.isnan(data), 2 * x - z, data) - x
        z = z + 1.2 * gap
        residuals.append(np.linalg.norm(gap))

    options = {"step": 0.5, "relaxation": 1.2, "max_iter": 6, "accelerate": False, "trace": True}
    solve = partial(
        jaxlrn.douglas_rachford, nuclear_prox, match_known, hyperparams_g=data, **options
    )
    first = solve(np.zeros((6, 7)))
    second = solve(first.state)
    assert not second.converged and second.iterations == 6
    assert_close(second.x, x)
    assert_close(second.state, z)
    assert_close(np.append(first.trace.residual, second.trace.residual), residuals)
    assert int(second.trace.t[-1] + second.trace.s[-1]) == np.count_nonzero(sigma > 0.5)


def nearest(z, target, step):
    def one(a, b):
        return (a + step.astype(a.dtype) * b) / (1 + step).astype(a.dtype)

    return jax.tree.map(one, z, target)


@pytest.mark.slow
def test_pytrees_under_vmap_with_derivatives(rng):
    prox = partial(jaxlrn.prox_norm, r=2)
    target = {"a": jnp.asarray(gaussian(rng, 5, True)), "b": jnp.asarray(gaussian(rng, 5))}

    def by_splitting(weight):
        solution = jaxlrn.douglas_rachford(
            prox, nearest, target, hyperparams_f=weight, hyperparams_g=target, step=0.7
        )
        return solution.x["a"], solution.x["b"]

    def directly(weight):
        return tuple(prox(target, weight).values())

    weights = np.array([0.3, 1.0], FLOAT)
    actual, expected = (
        jax.jvp(jax.vmap(f), (weights,), (np.ones(2, FLOAT),)) for f in (by_splitting, directly)
    )
    jax.tree.map(partial(assert_close, tol=SOLVED), actual, expected)


@pytest.mark.parametrize("size", [40, 40_000], ids=["whole", "sketched"])
def test_acceleration_saves_most_of_a_slow_iteration(size, rng):
    def pull(z, data, step):
        target, stiffness = data
        return (z + step * stiffness * target) / (1 + step * stiffness)

    targets = gaussian(rng, (2, size)).astype(FLOAT)
    stiffness = rng.choice([0.01, 0.03, 1], size).astype(FLOAT)
    data = {"hyperparams_f": (targets[0], stiffness), "hyperparams_g": (targets[1], stiffness)}
    found = jaxlrn.douglas_rachford(pull, pull, 0 * targets[0], step=1.0, rtol=1e-5, **data)
    # A plain iteration takes 2% off the slowest entries' error, so it needs hundreds.
    assert found.converged and found.iterations < 40
    assert_close(found.x, targets.mean(0), 2e-3)


def test_progress_shows_a_bar_that_counts_the_iterations_under_grad_too(capsys):
    def total(target):
        data = {"hyperparams_f": target, "hyperparams_g": np.zeros(3)}
        found = jaxlrn.douglas_rachford(
            nearest, nearest, np.zeros(3), max_iter=77, progress=True, **data
        )
        return jnp.sum(found.x), found

    slope, solution = jax.grad(total, has_aux=True)(np.ones(3))
    jax.effects_barrier()
    assert_close(slope, np.full(3, 0.5), SOLVED)
    assert_close(solution.x, np.full(3, 0.5), SOLVED)
    assert f"{solution.iterations}/77" in capsys.readouterr().err


@pytest.mark.parametrize("gauge", ["frobenius", pytest.param("spectral", marks=pytest.mark.slow)])
def test_completion_agrees_with_cvxpy_and_certifies_only_rank_r(gauge, rng):
    for fraction, noise in ((0.4, 0.0), (0.8, 0.7)):
        _, observed = low_rank(rng, (8, 9), 3, fraction)
        solution = jaxlrn.complete_matrix(observed, r=2, gauge=gauge, noise=noise)
        known, x = ~np.isnan(observed), cp.Variable((8, 9))
        cost, cone = reference.sdp_norm(x, 2, gauge)
        best = reference.minimise(
            cost, [*cone, cp.norm(x[known] - observed[known]) <= noise + 1e-9]
        )
        best = np.sqrt(2 * best) if gauge == "frobenius" else best
        assert solution.converged and solution.rank > 2 and not solution.certified
        assert_close(solution.lower_bound, best, SOLVED)
        assert_close(reference.norm(solution.x, 2, reference.EXPONENT[gauge]), best, SOLVED)
        assert np.linalg.norm((np.asarray(solution.x) - observed)[known]) <= noise + 10 * TOL

    truth, observed = low_rank(rng, (8, 9), 1, 0.9)
    solution = jaxlrn.complete_matrix(observed, r=1, gauge=gauge)
    assert solution.certified and solution.rank == 1
    assert_close(solution.x, truth, SOLVED)
    assert_close(solution.objective, np.linalg.norm(truth), SOLVED)


@pytest.mark.slow
def test_unknown_entries_may_be_marked_in_three_ways(rng):
    truth, observed = low_rank(rng, (8, 9), 1, 0.8)
    known = ~np.isnan(observed)
    spoiled = np.where(known, truth, np.inf)
    expected = jaxlrn.complete_matrix(observed, r=1).x
    assert_close(jaxlrn.complete_matrix(np.ma.array(spoiled, mask=~known), r=1).x, expected)
    assert_close(jaxlrn.complete_matrix(spoiled, known, r=1).x, expected)


def test_units_do_not_matter_and_a_solution_resumes(rng):
    truth, observed = low_rank(rng, (8, 9), 1, 0.8)
    steps = []
    for unit in (1e-6, 1.0, 1e6):
        solution = jaxlrn.complete_matrix((unit * observed).astype(np.float32), r=1)
        assert solution.certified and solution.x.dtype == np.float32
        assert_close(solution.x, unit * truth, 2e-3)
        steps.append(int(solution.iterations))
    assert max(steps) <= 1.3 * min(steps)
    again = jaxlrn.complete_matrix((1e6 * observed).astype(np.float32), r=1, z0=solution.state)
    assert again.converged and again.iterations <= 2


def test_rounded_data_do_not_stall_the_default_step(rng):
    truth, observed = low_rank(rng, (8, 9), 1, 0.8)
    observed = observed.round(5 if FLOAT is np.float64 else 3)
    solution = jaxlrn.complete_matrix(observed, r=1)
    assert solution.converged and solution.iterations < 1000
    assert_close(solution.x, truth, 2e-3)
    assert_close(solution.lower_bound, reference.norm(solution.x, 1, 2), 1e-2)


def test_a_start_so_far_off_that_a_step_is_lost_in_rounding_still_ends_right(rng):
    truth, observed = low_rank(rng, (8, 9), 1, 0.8)
    stale = np.where(np.isnan(observed), 1e7, observed).astype(np.float32)
    solution = jaxlrn.complete_matrix(observed.astype(np.float32), r=1, z0=stale)
    assert solution.certified
    assert_close(solution.x, truth, 2e-3)


@pytest.mark.slow
def test_a_traced_mask_of_weights_gives_nan(rng):
    truth, _ = low_rank(rng, (8, 9), 1, 1)
    solution = jax.jit(lambda mask: jaxlrn.complete_matrix(truth, mask, r=1))(rng.random((8, 9)))
    assert not solution.converged and np.all(np.isnan(solution.x))


@pytest.mark.slow
def test_failures_never_look_like_success(rng):
    _, observed = low_rank(rng, (8, 9), 1, 0.8)
    rows = np.stack([observed, observed, np.full((8, 9), np.nan), observed])
    rows[1, 0, 0] = np.inf
    solve = jax.vmap(lambda m, r: jaxlrn.complete_matrix(m, r=r, max_iter=4))
    solution = solve(rows, np.array([1, 1, 1, 0]))
    assert not np.any(solution.converged) and not np.any(solution.certified)
    assert solution.iterations[0] == 4 and np.all(np.isfinite(solution.x[0]))
    assert solution.lower_bound[0] <= jaxlrn.complete_matrix(observed, r=1).objective
    assert np.all(np.isnan(solution.x[1:]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mask": np.ones((3, 2), bool)}, "mask must have the shape"),
        ({"mask": np.zeros((2, 3), bool)}, "no known entry"),
        ({"mask": np.full((2, 3), 0.5)}, "mask must hold only"),
        ({"observed": np.full((2, 3), np.inf)}, "infinite known entry"),
        ({"observed": np.ones(3)}, "observed must be one matrix"),
        ({"noise": -1.0}, "noise must be"),
        ({"step": 0.0}, "step must be"),
        ({"relaxation": 2.5}, "relaxation must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"subspace": -1}, "subspace must be"),
        ({"z0": np.ones((3, 3))}, "z0 must have the shape"),
        ({"hermitian": True}, "hermitian=True needs square"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxlrn.complete_matrix(**{"observed": np.ones((2, 3)), "r": 1} | arguments)


@pytest.mark.slow
def test_the_papers_example_needs_few_full_decompositions():
    u = np.linalg.svd(hankel(np.ones(60)))[0][:, :6]
    truth = u @ u.T
    upper = np.where((truth > 0) & (np.tri(60).T > 0), truth, np.nan)
    with jax.debug_nans(True):
        solution = jaxlrn.complete_matrix(upper, r=6, gauge="spectral", hermitian=True, trace=True)
    assert solution.certified
    assert_close(solution.x, truth, SOLVED)
    full = np.asarray(solution.trace.full)
    assert full[solution.iterations - 1] and full.sum() <= 6 < solution.iterations


def test_a_known_entry_gives_its_conjugate_mirror_image(rng):
    vector = gaussian(rng, 5, complex_=True)
    truth = np.outer(vector, vector.conj())
    upper = np.where(np.tri(5).T > 0, truth, np.nan)
    upper[0, 4] = np.nan
    solution = jaxlrn.complete_matrix(upper, r=1, psd=True)
    assert solution.certified
    assert_close(solution.x, truth, SOLVED)
    solution = jaxlrn.complete_matrix(-upper, r=1, psd=True, max_iter=5000)
    assert not solution.converged


@pytest.mark.slow
def test_nothing_is_certified_before_it_has_converged(rng):
    # With r at the size, the rank cannot be what stands in the way.
    completion = partial(jaxlrn.complete_matrix, low_rank(rng, (8, 9), 1, 0.9)[1], r=8)
    for solve in (completion, partial(jaxlrn.approximate_hankel, gaussian(rng, (5, 8)), r=5)):
        solution = solve(z0=1.0002 * solve().state, max_iter=1)
        assert abs(solution.gap) < 1e-3 and not solution.converged and not solution.certified


def test_a_rank_that_outgrows_the_subspace_falls_back(rng):
    solve = partial(jaxlrn.complete_matrix, r=2, subspace=6, trace=True)
    truth, observed = low_rank(rng, (16, 20), 2, 0.8, complex_=True)
    solution = solve(observed)
    assert solution.certified and int(solution.trace.full.sum()) < int(solution.iterations) / 2
    assert_close(solution.x, truth, SOLVED)
    solution = solve(low_rank(rng, (16, 20), 9, 0.5, complex_=True)[1])
    assert solution.converged and solution.rank > 6
    assert_close(reference.norm(solution.x, 2, 2), solution.lower_bound, SOLVED)


@pytest.mark.slow
def test_the_nonconvex_iteration_recovers_from_fewer_entries(rng):
    truth, observed = low_rank(rng, (30, 30), 3, 0.42)
    solution = jaxlrn.complete_matrix(observed, r=3, convex=False)
    assert solution.converged and solution.rank == 3
    assert_close(solution.x, truth, SOLVED)
    assert solution.lower_bound < solution.objective and not solution.certified


def noisy_hankel(rng, noise):
    response = 0.9 ** np.arange(12) + (-0.6) ** np.arange(12) + noise * gaussian(rng, 12)
    return hankel(response[:5], response[4:])


def test_hankel_approximation_agrees_with_cvxpy_and_certifies(rng):
    h = noisy_hankel(rng, 0.01)
    solution = jaxlrn.approximate_hankel(h, r=2)
    response = cp.Variable(12)
    x = cp.vstack([response[i : i + 8] for i in range(5)])
    cost, cone = reference.sdp_norm(x, 2, "frobenius")
    reference.minimise(cost - cp.sum(cp.multiply(x, h)), cone)
    assert solution.certified and solution.rank == 2
    assert_close(solution.x, x.value, max(SOLVED, 1e-4))
    assert_close(solution.x[1:, :-1], solution.x[:-1, 1:])
    assert_close(solution.lower_bound, np.linalg.norm(x.value - h), SOLVED, h)


def test_the_hankel_bound_for_a_fractional_r_is_the_relaxations_optimum(rng):
    h = noisy_hankel(rng, 0.1)
    solution = jaxlrn.approximate_hankel(h, r=1.5)
    x = np.asarray(solution.x, float)
    relaxed = reference.norm(x, 1.5, 2) ** 2 - 2 * np.vdot(x, h) + np.vdot(h, h)
    assert solution.converged
    assert_close(solution.lower_bound, np.sqrt(relaxed), SOLVED)


@pytest.mark.slow
def test_a_derivative_that_cannot_be_found_is_nan():
    def slope(stiffness):
        return jax.grad(lambda b: implicit_zero(lambda z: stiffness * z - b, 0 * b) @ b)(
            jnp.ones(stiffness.size, FLOAT)
        )

    assert_close(slope(np.array([1, 2], FLOAT)), [1, 0.5])
    for least in 1e-4, 1e-6:
        assert np.all(np.isnan(slope(np.geomspace(1, least, 20_000, dtype=FLOAT))))
    stiff = np.geomspace(1, 1e-2, 20_000, dtype=FLOAT)
    assert_close(slope(stiff) * stiff, np.ones_like(stiff), 1e-2)


@pytest.mark.slow
def test_a_loose_relaxation_is_not_certified_but_bounds_the_nonconvex_result():
    h = hankel(np.eye(5)[4], np.eye(8)[0])  # five equal singular values
    relaxed = jaxlrn.approximate_hankel(h, r=2)
    assert relaxed.converged and relaxed.rank > 2 and not relaxed.certified
    h = noisy_hankel(np.random.default_rng(1), 0.3)
    local = jaxlrn.approximate_hankel(h.T, r=2, convex=False)
    assert local.converged and local.rank == 2
    assert jaxlrn.approximate_hankel(h, r=2).lower_bound <= local.objective * (1 + SOLVED)


@pytest.mark.slow
@pytest.mark.x64
def test_completion_is_differentiable_in_the_data(rng):
    truth, observed = low_rank(rng, (8, 9), 2, 0.7)
    known, weights = ~np.isnan(observed), gaussian(rng, (8, 9))

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1, 2))
    def loss(data, noise, r):
        solution = jaxlrn.complete_matrix(data, known, r=r, noise=noise, rtol=1e-13)
        return jnp.sum(solution.x * weights)

    def check(point, direction):
        expected = central_difference(lambda *a: loss(*a)[0], point, direction, 1e-5)
        actual = sum(np.vdot(g, d) for g, d in zip(loss(*point)[1], direction, strict=True))
        assert_close(actual, expected, 1e-5)

    check((truth + 0.2 * gaussian(rng, (8, 9)), 0.5, 2.5), (gaussian(rng, (8, 9)), 0.7, 0.4))
    # Exact recovery, whose dual solution is not unique, along a path that keeps the rank.
    u, v, du = gaussian(rng, 8) + 3, gaussian(rng, 9) + 3, gaussian(rng, 8)
    check((np.outer(u, v), 0.0, 1.0), (np.outer(du, v), 0.0, 0.0))


@pytest.mark.slow
@pytest.mark.x64
def test_hankel_derivative_needs_no_memory_for_the_steps(rng):
    h, direction, weights = noisy_hankel(rng, 0.05), gaussian(rng, (5, 8)), gaussian(rng, (5, 8))

    def loss(h):
        return jnp.sum(jaxlrn.approximate_hankel(h, r=2, rtol=1e-13, max_iter=10**6).x * weights)

    compiled = jax.jit(jax.value_and_grad(loss)).lower(h).compile()
    expected = central_difference(lambda h: compiled(h)[0], [h], [direction], 1e-5)
    assert_close(np.vdot(compiled(h)[1], direction), expected, 1e-5)
    assert compiled.memory_analysis().temp_size_in_bytes < 10**6
