"""`minimize` on matrices. Most tests share one loss and one shape, and so one program."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from sklearn.datasets import load_digits
from support import FLOAT, assert_close, distance_to_rank, gaussian

import jaxlrn

SAMPLES, SHAPE = 24, (6, 5)
CLOSE = 1e-6 if FLOAT is np.float64 else 2e-4


def blend(w, features, targets, squared=1.0, logistic=0.0, wells=0.0, offset=0.0, xp=jnp):
    scores = features @ w
    value = squared * xp.sum((scores - targets) ** 2) / 2 + wells * xp.sum((w**2 - 1) ** 2)
    return value + logistic * xp.sum(xp.logaddexp(0, -xp.sign(targets) * scores)) + offset


def regression(rng, noise=1.0):
    features = gaussian(rng, (SAMPLES, SHAPE[0]))
    truth = gaussian(rng, (SHAPE[0], 2)) @ gaussian(rng, (2, SHAPE[1]))
    return features, features @ truth + noise * gaussian(rng, (SAMPLES, SHAPE[1]))


def solve(data, *, r=2, x0=None, dtype=FLOAT, **options):
    mix = {"squared": 1.0, "logistic": 0.0, "wells": 0.0, "offset": 0.0}
    args = [*data, *(options.pop(name, default) for name, default in mix.items())]
    x0 = np.zeros(SHAPE, dtype) if x0 is None else x0.astype(dtype)
    args = tuple(a if isinstance(a, jax.Array) else np.asarray(a, dtype) for a in args)
    return jaxlrn.minimize(blend, x0, r=r, max_rank=4, args=args, **options)


def closed_form(features, targets, r, ridge):
    """Reduced-rank ridge regression: the answer and its objective."""
    hessian = features.conj().T @ features + ridge * np.eye(features.shape[1])
    full = np.linalg.solve(hessian, features.conj().T @ targets)
    kept = np.linalg.eigh(full.conj().T @ hessian @ full)[1][:, -r:]
    w = full @ kept @ kept.conj().T
    return w, (np.sum(abs(features @ w - targets) ** 2) + ridge * np.sum(abs(w) ** 2)) / 2


def relaxation(loss, r, ridge, constraints=lambda w: []):
    """The optimum with the squared low-rank inducing norm, as a semidefinite program."""
    rows, columns = SHAPE
    w, outer = cp.Variable(SHAPE), cp.Variable((rows, rows), symmetric=True)
    shares = cp.Variable((columns, columns), PSD=True)
    cone = [cp.bmat([[outer, w], [w.T, shares]]) >> 0, shares << np.eye(columns)]
    objective = cp.Minimize(loss(w) + ridge / 2 * cp.trace(outer))
    return cp.Problem(objective, [*cone, cp.trace(shares) == r, *constraints(w)]).solve(cp.CLARABEL)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_reduced_rank_regression_has_its_closed_form_in_any_unit(rng, unit):
    data = regression(rng)
    for r, ridge in [(1, 0.01), (2, 1.0), (3, 30.0)]:
        found, (w, objective) = (
            solve(data, r=r, ridge=ridge * unit, squared=unit),
            closed_form(*data, r, ridge),
        )
        assert found.converged and found.lower_bound <= unit * objective
        assert_close(found.x, w, CLOSE)
        assert_close(found.objective, unit * objective, CLOSE / 20)
    left, right = found.factors()
    assert_close(left @ right, w, CLOSE)


def test_unscaled_features_and_an_offset_leave_the_answer_right(rng):
    features, targets = regression(rng)
    features = features * np.logspace(-3, 3, SHAPE[0])[None]
    w, objective = closed_form(features, targets, 2, 1e-3)
    for offset in (0.0, -objective, -1e4):
        found = solve((features, targets), ridge=1e-3, offset=offset)
        assert found.converged and found.lower_bound <= objective + offset
        assert_close(features @ np.asarray(found.x), features @ w, 5 * CLOSE)


def test_a_narrow_valley_is_not_taken_for_the_minimum(rng):
    for _ in range(5):
        features, targets = regression(rng)
        data = (features + 1000).astype(FLOAT).astype(float), targets
        found = solve(data, ridge=1e-6)
        best = closed_form(*data, 2, 1e-6)[1]
        assert found.converged and blend(np.asarray(found.x, float), *data, xp=np) <= 1.01 * best


@pytest.mark.parametrize("ridge", [0.1, 2.0, 30.0])
def test_the_bound_is_the_optimum_of_the_relaxation(rng, ridge):
    data = features, targets = regression(rng, noise=2.0)
    losses = {
        "squared": lambda w: cp.sum_squares(features @ w - targets) / 2,
        "logistic": lambda w: cp.sum(cp.logistic(cp.multiply(-np.sign(targets), features @ w))),
    }
    for name, loss in losses.items():
        best = relaxation(loss, 2, ridge)
        found = solve(data, ridge=ridge, **{"squared": 0.0, name: 1.0})
        assert best * (1 - 1e-3) <= found.lower_bound <= best * (1 + 1e-7)


def test_no_bound_is_too_high_and_no_certificate_false_at_any_stop(rng):
    certified = 0
    for _ in range(150):
        features, targets = regression(rng, noise=10 ** rng.uniform(-3, 1))
        features = features * 10 ** (rng.uniform(-2, 2) + rng.uniform(-1, 1, (1, SHAPE[0])))
        data = [a.astype(FLOAT).astype(float) for a in (features, targets)]
        r, ridge = rng.integers(1, 5), FLOAT(np.mean(features**2) * 10 ** rng.uniform(-4, 3))
        promise = rng.choice([0, 0.999]) * np.linalg.svd(data[0])[1][-1] ** 2
        most = int(rng.choice([1, 5, 30, 500]))
        found = solve(data, r=r, ridge=ridge, strong_convexity=promise, max_iter=most)
        best, x = closed_form(*data, r, float(ridge))[1], np.asarray(found.x, float)
        assert -np.inf < float(found.lower_bound) <= best and found.iterations <= most
        assert distance_to_rank(x, r) <= 1e-5 * np.linalg.norm(x)
        if found.converged:
            assert blend(x, *data, xp=np) + ridge / 2 * np.sum(x**2) <= best * (1 + 1e-3)
        certified += bool(found.certified)
    assert certified > 20


def test_a_promise_of_strong_convexity_tightens_the_bound_unless_it_is_false(rng):
    data = regression(rng, noise=0.1)
    curvatures = np.linalg.svd(data[0])[1] ** 2
    local = solve(data, ridge=0.0)
    assert local.converged and local.lower_bound == -np.inf and local.gap == 1
    assert "nothing is proven" in local.message and "ridge" in local.message
    assert solve(data, strong_convexity=curvatures[-1]).gap < 0.2
    broken = solve(data, strong_convexity=curvatures[2])
    assert broken.lower_bound == -np.inf and "not as strongly" in broken.message
    assert_close(broken.x, local.x, CLOSE)


def test_a_nearly_exact_fit_is_certified_despite_rounding(rng):
    features = np.linalg.qr(gaussian(rng, (SAMPLES, SHAPE[0])))[0]
    targets = features @ np.outer(np.arange(6), np.ones(5))
    targets += 0.05 * features @ gaussian(rng, SHAPE)
    assert solve((features, targets), r=1, strong_convexity=1.0).certified


def test_a_constant_in_the_loss_buys_no_certificate(rng):
    data = regression(rng, noise=2.0)
    plain, shifted = (solve(data, ridge=0.1, offset=offset) for offset in (0.0, 1e6))
    assert plain.gap > 0.05 > 1e-3 > shifted.gap and not shifted.certified
    assert "gains over 0" in shifted.message
    assert_close(shifted.x, plain.x, CLOSE)


def test_a_row_of_a_very_large_weight_is_no_false_minimum(rng):
    reached = 0
    for _ in range(4):
        heavy = np.where(np.arange(SAMPLES) == 0, 1e4, 1)[:, None]
        data = [(heavy * a).astype(FLOAT).astype(float) for a in regression(rng, noise=0.3)]
        found, best = solve(data), closed_form(*data, 2, 0)[1]
        if found.converged:
            reached += 1
            assert blend(np.asarray(found.x, float), *data, xp=np) <= 1.005 * best
        else:
            assert "so much steeper" in found.message
    assert reached >= 2


def test_a_loss_that_is_not_convex_gets_no_claim(rng):
    for x0 in (np.zeros(SHAPE), gaussian(rng, SHAPE)):
        found = solve(regression(rng), x0=x0, squared=0.0, wells=1.0, ridge=0.1)
        assert not found.certified and found.lower_bound == -np.inf
        assert "not convex" in found.message


@pytest.mark.slow
def test_vmap_gives_each_row_its_answer_and_nan_for_bad_arguments(rng):
    features, targets = regression(rng)
    spoiled = np.stack([targets] * 6).astype(FLOAT)
    spoiled[5, 0, 0] = np.nan
    ranks, ridges = np.array([1, 3, 5, 0, 2, 2]), np.array([1, 0, 1, 1, -1, 1], FLOAT)
    found = jax.vmap(lambda r, ridge, targets: solve((features, targets), r=r, ridge=ridge))(
        ranks, ridges, spoiled
    )
    for row in (0, 1):
        assert_close(
            found.x[row], closed_form(features, targets, ranks[row], ridges[row])[0], CLOSE
        )
    assert found.converged.tolist() == [True] * 2 + [False] * 4 and np.isnan(found.x[2:]).all()
    assert "max_rank" in found.message


def test_derivatives_in_the_ridge_and_the_data_match_the_closed_form(rng):
    features, targets = regression(rng)
    probe, direction, h = gaussian(rng, SHAPE), gaussian(rng, targets.shape), 1e-5

    def ours(ridge, targets):
        found = solve((features, targets), ridge=ridge)
        return jnp.vdot(found.x, probe.astype(FLOAT)) + found.objective

    def slope(ridge, change):
        ends = [closed_form(features, targets + s * change, 2, 1 + s * ridge) for s in (h, -h)]
        return np.subtract(*(np.vdot(w, probe) + objective for w, objective in ends)) / (2 * h)

    in_ridge, in_targets = jax.jit(jax.grad(ours, (0, 1)))(FLOAT(1), targets.astype(FLOAT))
    assert_close(in_ridge, slope(1, 0), 5 * CLOSE)
    assert_close(np.vdot(in_targets, direction), slope(0, direction), 5 * CLOSE)


@pytest.mark.slow
def test_softmax_on_digits_reaches_the_known_objectives_and_gaps():
    pixels, labels = load_digits(return_X_y=True)
    pixels = (pixels - pixels.mean(0)) / np.maximum(pixels.std(0), 1e-9)
    kept = np.arange(len(labels)) % 3 != 0
    args = pixels[kept].astype(FLOAT), np.eye(10, dtype=FLOAT)[labels[kept]]

    def loss(w, pixels, onehot):
        return -jnp.mean(jnp.sum(onehot * jax.nn.log_softmax(pixels @ w), 1))

    for r, ridge, objective, gap in [
        (5, 0.001, 0.143970, 0.28),
        (5, 0.1, 0.941956, 0.032),
        (8, 0.01, 0.277231, 0.015),
    ]:
        found = jaxlrn.minimize(
            loss, np.zeros((64, 10), FLOAT), r=r, max_rank=8, ridge=ridge, args=args
        )
        assert found.converged and found.objective <= objective + 1e-6 and found.gap <= 1.05 * gap


@pytest.mark.slow
@pytest.mark.parametrize("ridge, tight", [(0.05, False), (0.3, True)])
def test_a_large_completion_is_certified_at_the_fit_or_by_the_relaxation(rng, ridge, tight):
    truth = gaussian(rng, (100, 3)) @ gaussian(rng, (3, 130))
    known = (rng.random(truth.shape) < 0.3).astype(FLOAT)
    data = (truth + 0.1 * gaussian(rng, truth.shape)).astype(FLOAT)
    found = jaxlrn.minimize(
        lambda x: jnp.sum(known * (x - data) ** 2) / 2, 0 * data, r=3, ridge=ridge
    )
    x = np.asarray(found.x, float)
    gradient = known * (x - data)
    leading = np.linalg.svd(gradient, compute_uv=False)[:3]
    at_the_fit = np.sum(gradient**2) / 2 - np.vdot(gradient, x) - leading @ leading / (2 * ridge)
    assert found.certified and distance_to_rank(x, 3) <= CLOSE * np.linalg.norm(x)
    assert_close(gradient @ x.T, -ridge * x @ x.T, 5 * CLOSE)
    assert (at_the_fit > 0.999 * float(found.objective)) == tight


def test_a_complex_tree_has_limited_free_and_stacked_leaves(rng):
    dtype = np.result_type(FLOAT, np.complex64)
    features, targets = gaussian(rng, (SAMPLES, 6), True), gaussian(rng, (SAMPLES, 5), True)
    stack = gaussian(rng, (2, 4, 3))

    def loss(x):
        misfit = features.astype(dtype) @ x["w"] - targets.astype(dtype)
        value = jnp.vdot(misfit, misfit).real + jnp.sum((x["stack"] - stack.astype(FLOAT)) ** 2)
        return (value + (x["bias"] - 3) ** 2) / 2

    x0 = {"w": np.zeros(SHAPE, dtype), "stack": np.zeros(stack.shape, FLOAT), "bias": FLOAT(0)}
    found = jaxlrn.minimize(loss, x0, r={"w": 2, "stack": 1, "bias": None}, ridge=2.0)
    assert found.converged and 0 <= found.gap < 0.2
    assert_close(found.x["w"], closed_form(features, targets, 2, 2.0)[0], CLOSE)
    assert_close(found.x["stack"][1], closed_form(np.eye(4), stack[1], 1, 2.0)[0], CLOSE)
    assert_close(found.x["bias"], 1.0, CLOSE)


@pytest.mark.slow
@pytest.mark.parametrize("flag, kept", [("hermitian", [-5, 0, 0, 0, 3]), ("psd", [0, 0, 0, 2, 3])])
def test_hermitian_answers_keep_the_right_eigenvalues(rng, flag, kept):
    basis, skew = np.linalg.qr(gaussian(rng, (5, 5)))[0], np.triu(np.ones((5, 5)))
    target = ((basis * [-5, -1, 1, 2, 3]) @ basis.T + skew - skew.T).astype(FLOAT)
    found = jaxlrn.minimize(
        lambda x: jnp.sum((x - target) ** 2), 0 * target, r=2, strong_convexity=2.0, **{flag: True}
    )
    assert found.certified and np.array_equal(found.x, found.x.T)
    assert_close(found.x, (basis * kept) @ basis.T, CLOSE)


@pytest.mark.slow
def test_a_constraint_is_met_and_bounded_by_its_relaxation(rng):
    data = features, targets = regression(rng)

    def boxed(low, high):
        low, high = np.broadcast_to(low, SHAPE).astype(FLOAT), np.full(SHAPE, high, FLOAT)
        return solve(data, ridge=5.0, constraint=lambda w: jnp.clip(w, low, high))

    for low, high in [(-0.3, 0.3), (0.0, 9.0), (0.5, 1.0)]:
        found = boxed(low, high)
        best = relaxation(
            lambda w: cp.sum_squares(features @ w - targets) / 2,
            2,
            5.0,
            lambda w, low=low, high=high: [w >= low, w <= high],
        )
        assert found.converged and FLOAT(low) <= found.x.min() and found.x.max() <= FLOAT(high)
        assert distance_to_rank(found.x, 2) <= CLOSE * np.linalg.norm(found.x)
        assert best * (1 - 1e-3) <= found.lower_bound <= best * (1 + 1e-7) and found.gap < 0.05
    pinned = np.eye(*SHAPE)
    impossible = boxed(pinned, pinned)
    assert not impossible.converged and "there may be none" in impossible.message


@pytest.mark.slow
@pytest.mark.x64
def test_tied_correlations_reach_rank_r_and_have_a_derivative():
    blocks = np.kron(np.eye(3), np.ones((3, 3))) - np.eye(9)

    def objective(strength):
        found = jaxlrn.minimize(
            lambda x: jnp.sum((x - np.eye(9) - strength * blocks) ** 2),
            np.zeros((9, 9)),
            r=2,
            psd=True,
            constraint=lambda x: jnp.fill_diagonal(x, 1, inplace=False),
        )
        return found.objective, found.converged

    slope, converged = jax.jit(jax.grad(objective, has_aux=True))(0.8)
    # Each block becomes one of three directions at 120 degrees: 18 (1 - strength)**2 + 54 / 4.
    assert converged and slope == pytest.approx(-36 * 0.2, rel=1e-6)


@pytest.mark.slow
def test_a_loss_with_a_domain_is_stepped_back_from_and_must_start_inside(rng):
    counts = 1 + rng.poisson(5 * np.outer(rng.gamma(1, size=6), rng.gamma(1, size=5))).astype(FLOAT)

    log = jax.custom_vjp(jnp.log)  # as a library's own rule, which has no forward mode
    log.defvjp(lambda x: (log(x), x), lambda x, cotangent: (cotangent / x,))

    def poisson(x0):
        return jaxlrn.minimize(lambda x: jnp.sum(x - counts * log(x)), x0, r=1)

    # Independent rows and columns are the best fit of rank 1.
    for x0 in (0 * counts + 1e-3, 0 * counts + 1e3, counts):
        found = poisson(x0)
        assert found.converged and found.objective < 0
        assert_close(found.x, np.outer(counts.sum(1), counts.sum(0)) / counts.sum(), CLOSE)
    with pytest.raises(ValueError, match="NaN or infinite at x0"):
        poisson(0 * counts)


@pytest.mark.slow
def test_a_loss_with_no_minimum_does_not_converge(rng):
    slope = gaussian(rng, SHAPE).astype(FLOAT)
    assert not jaxlrn.minimize(lambda x: jnp.vdot(slope, x), 0 * slope, r=2).converged


@pytest.mark.slow
def test_sharded_data_give_the_same_answer(rng):
    data = regression(rng)
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Explicit,))
    sharded = jax.device_put(
        [a.astype(FLOAT) for a in data], NamedSharding(mesh, PartitionSpec("rows"))
    )
    assert_close(solve(sharded, ridge=1.0).x, closed_form(*data, 2, 1.0)[0], CLOSE)


@pytest.mark.parametrize(
    "change, words",
    [
        ({"loss": 3}, "loss must be a function"),
        ({"loss": lambda x: x}, "loss must return a scalar"),
        ({"loss": lambda x: (x.sum(), x)}, "loss must return a scalar"),
        ({"loss": lambda x: jnp.fft.fft(x)[0, 0]}, "loss must return a real"),
        ({"x0": [0.0, 0.0]}, "x0 must be an array"),
        ({"x0": np.zeros((0, 3))}, "x0 must hold"),
        ({"r": 0}, "r must be"),
        ({"r": 1.5}, "r must be"),
        ({"x0": {"w": np.zeros(SHAPE)}, "r": {"v": 1}}, "r must be one integer"),
        ({"max_rank": 1}, "max_rank"),
        ({"ridge": -1.0}, "ridge"),
        ({"x0": {"w": np.zeros(SHAPE)}, "ridge": {"v": 1.0}}, "ridge must be one number"),
        ({"groups": np.zeros(5)}, "groups must hold an integer"),
        ({"groups": np.arange(6)}, "groups must broadcast"),
        ({"groups": np.arange(5), "psd": True}, "groups"),
        ({"strong_convexity": np.inf}, "strong_convexity"),
        ({"args": np.ones(3)}, "args must be a tuple"),
        ({"psd": True}, "square"),
        ({"hermitian": True, "x0": np.zeros(3)}, "needs a matrix"),
        ({"constraint": lambda x: x.T}, "constraint must return"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_bad_input_is_named(change, words):
    arguments = {"loss": lambda x: jnp.sum(x**2), "x0": np.zeros(SHAPE), "r": 2} | change
    with pytest.raises((TypeError, ValueError), match=words):
        jaxlrn.minimize(**arguments)
