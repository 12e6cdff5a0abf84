"""`minimize` on vectors: branch and bound, against trying every support."""

from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import subset_draws
from scipy.integrate import solve_ivp
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import PolynomialFeatures
from subset_draws import Subset
from support import FLOAT, assert_close, gaussian

import jaxlrn
from jaxlrn._loop.rank import read_rank
from jaxlrn._methods.convex import reading, search
from jaxlrn._methods.convex.bound import Incumbent
from jaxlrn._methods.convex.nodes import Tree
from jaxlrn._methods.convex.problem import Problem
from jaxlrn._methods.convex.pursuit import blank
from jaxlrn._methods.convex.shrinkage import Limit

SAMPLES, SIZE = 16, 10
CLOSE = 1e-6 if FLOAT is np.float64 else 2e-4


def blend(x, features, targets, logistic):
    scores = features @ x["w"] + x["bias"]
    losses = jnp.logaddexp(0, -jnp.sign(targets) * scores), (scores - targets) ** 2 / 2
    return jnp.mean(logistic * losses[0] + (1 - logistic) * losses[1])


def draw(rng, samples=SAMPLES):
    features = gaussian(rng, (SAMPLES, SIZE)) + rng.uniform(0, 2) * gaussian(rng, (SAMPLES, 1))
    features[samples:] = 0
    targets = features @ gaussian(rng, SIZE) / 3 + gaussian(rng, SAMPLES) + 1
    return [a.astype(FLOAT).astype(float) for a in (features, targets)]


def solve(features, targets, *, r, logistic=0.0, **options):
    x0 = {"w": np.zeros(SIZE, FLOAT), "bias": FLOAT(0)}
    args = tuple(a.astype(FLOAT) for a in (features, targets, np.array(logistic)))
    return jaxlrn.minimize(blend, x0, r={"w": r, "bias": None}, args=args, **options)


def fitted(features, targets, supports, ridge, logistic=0.0):
    """Newton's method on many supports at once: the objectives and the coefficients."""
    columns = np.c_[features, np.ones(SAMPLES)].T[[[*support, SIZE] for support in supports]]
    w, signs = np.zeros(columns.shape[:2]), np.sign(targets)
    for _ in range(25 if logistic else 2):
        scores = np.einsum("skn,sk->sn", columns, w)
        wrong = (1 - np.tanh(signs * scores / 2)) / 2
        slopes, curves = (
            (-signs * wrong, wrong * (1 - wrong))
            if logistic
            else (scores - targets, 0 * scores + 1)
        )
        gradient = np.einsum("skn,sn->sk", columns, slopes) / SAMPLES + ridge * w
        hessian = np.einsum("skn,sn,sln->skl", columns, curves, columns) / SAMPLES
        w -= np.linalg.solve(hessian + ridge * np.eye(w.shape[1]), gradient[..., None])[..., 0]
    losses = np.logaddexp(0, -signs * scores) if logistic else (scores - targets) ** 2 / 2
    return losses.mean(1) + ridge / 2 * np.sum(w**2, 1), w


def checked(data, *, r, ridge, logistic=0.0, **options):
    """The result, once all that holds at any stop has been checked; and the optimum."""
    found = solve(*data, r=r, ridge=ridge, logistic=logistic, **options)
    best = fitted(*data, combinations(range(SIZE), min(r, SIZE)), ridge, logistic)[0].min()
    support = np.flatnonzero(found.x["w"])
    own = fitted(*data, [support], ridge, logistic)[0][0]
    assert found.converged and len(support) <= r and -np.inf < float(found.lower_bound) <= best
    assert_close(found.objective, own, CLOSE / 10)
    assert not found.certified or own <= best * (1 + 1e-3)
    return found, best


def random_options(rng):
    return {
        "r": rng.integers(1, 6),
        "ridge": 10 ** rng.uniform(-3, 0),
        "logistic": rng.choice([0.0, 1.0]),
    }


def test_the_search_proves_the_best_support(rng):
    for _ in range(30):
        found, best = checked(draw(rng), **random_options(rng))
        assert found.certified and found.objective <= best * (1 + 1e-4)
    assert "search of" in found.message


def test_a_search_that_is_cut_short_is_refitted_and_says_what_would_help(rng):
    results = [
        checked(draw(rng), max_iter=most, **random_options(rng))[0] for most in [1, 2, 4] * 8
    ]
    short = [found for found in results if not found.certified]
    assert len(short) > 8 and all(found.iterations <= 4 for found in results)
    assert all(word in short[0].message for word in ("gap", "node", "max_iter"))


@pytest.mark.slow
def test_a_full_pool_leaves_true_bounds_and_the_bar_shows_the_gap(rng, monkeypatch, capsys):
    monkeypatch.setattr(search, "capacity_for", lambda _: search.Capacity(lanes=2, pool=2))
    results = [checked(draw(rng), progress=True, **random_options(rng))[0] for _ in range(20)]
    short = [found for found in results if not found.certified]
    assert short and all("gave up nodes" in found.message for found in short)
    jax.effects_barrier()
    assert "gap" in capsys.readouterr().err


@pytest.mark.parametrize("kind", ["duplicate", "constant", "zero", "unscaled", "wide", "all"])
def test_awkward_features_are_proven_too(rng, kind):
    for logistic in (0.0, 1.0):
        features, targets = draw(rng, samples=6 if kind == "wide" else SAMPLES)
        if kind == "duplicate":
            features[:, 5:] = features[:, :5]
        features[:, :2] = {"constant": 2.0, "zero": 0.0}.get(kind, features[:, :2])
        features *= 2.0 ** (np.arange(-10, 10, 2) * (kind == "unscaled"))[None]
        r = SIZE + 2 if kind == "all" else 3
        assert checked((features, targets), r=r, ridge=0.05, logistic=logistic)[0].certified


@pytest.mark.slow
def test_a_path_over_r_is_one_program_with_the_derivatives_of_its_fits(rng):
    data, ranks, h = draw(rng), np.array([1, 3, SIZE]), 1e-6

    def one(r):
        def coefficients(ridge):
            found = solve(*data, r=r, ridge=ridge)
            return found.x["w"], found

        return jax.jacfwd(coefficients, has_aux=True)(FLOAT(0.1))

    slopes, found = jax.jit(jax.vmap(one))(ranks)
    assert found.certified.all()
    for r, w, slope in zip(ranks, found.x["w"], np.asarray(slopes), strict=True):
        supports = list(combinations(range(SIZE), r))
        best = list(supports[np.argmin(fitted(*data, supports, 0.1)[0])])
        assert np.flatnonzero(w).tolist() == np.flatnonzero(slope).tolist() == best
        ends = [fitted(*data, [best], 0.1 + step)[1][0, :-1] for step in (h, -h)]
        assert_close(slope[best], (ends[0] - ends[1]) / (2 * h), 5 * CLOSE)


@pytest.mark.slow
def test_breast_cancer_has_its_known_optima():
    features, labels = load_breast_cancer(return_X_y=True)
    signed = ((features - features.mean(0)) / features.std(0) * (2 * labels - 1)[:, None]).astype(
        FLOAT
    )
    for ridge, objective, support in [
        (0.01, 0.1844705, [7, 21, 23]),
        (0.001, 0.0877674, [13, 20, 21, 24, 27]),
    ]:
        found = jaxlrn.minimize(
            lambda x: jnp.mean(jnp.logaddexp(0, -signed @ x)),
            np.zeros(30, FLOAT),
            r=len(support),
            ridge=ridge,
        )
        assert found.certified and np.flatnonzero(found.x).tolist() == support
        assert found.objective == pytest.approx(objective, abs=1e-7)


def test_the_bounds_of_a_node_and_of_its_children_hold_and_are_tight_at_a_leaf(rng):
    data, r, ridge = draw(rng), 3, 0.1
    x0, ranks = {"bias": FLOAT(0), "w": np.zeros(SIZE, FLOAT)}, [None, read_rank(r, None)]
    layout = reading.read_layout(x0, ranks, [None] * 2, hermitian=False, psd=False)
    loss, eps = reading.read_loss(blend, (*(a.astype(FLOAT) for a in data), FLOAT(1)), layout)
    limits, ridges = (Limit(np.int32(r)),) * 2, (FLOAT(ridge),) * 2
    problem = Problem(
        loss=loss,
        constraint=None,
        ridges=ridges,
        promise=FLOAT(0),
        limits=limits,
        layout=layout,
        eps=eps,
    )

    @jax.jit
    @jax.vmap
    def history(fixed):
        start = blank(problem, layout.pack(x0))
        start = start._replace(tangent=problem.tangent(start.tangent.x))
        tree = Tree(problem, Incumbent(start, start.tangent.value))

        def work(lane, _):
            found = tree.worked(lane)
            return found.lane, (found.lane.bound, found.if_in, found.if_out)

        return jax.lax.scan(work, tree.root()._replace(fixed=fixed), length=40)[1]

    supports = list(combinations(range(SIZE), r))
    values, inside = fitted(*data, supports, ridge, 1.0)[0], np.eye(SIZE)[supports].sum(1) > 0
    nodes = np.int8(
        [rng.permutation([1] * (i % 4) + [-1] * 3 + [0] * (7 - i % 4)) for i in range(12)]
    )
    for fixed, bound, if_in, if_out in zip(nodes, *map(np.asarray, history(nodes)), strict=True):
        below = np.where(np.all(inside == (fixed > 0), 1, where=fixed != 0), values, np.inf)
        assert bound.max() <= below.min()
        assert fixed.sum() < 0 or bound[-1] > below.min() * (1 - 1e-3)
        for j in np.flatnonzero(fixed == 0):
            assert if_in[:, j].max() <= below[inside[:, j]].min()
            assert if_out[:, j].max() <= below[~inside[:, j]].min()
        assert np.all(if_in >= bound[:, None]) and np.any(if_in > bound[:, None])


def assert_sound(problem, found, best):
    """What holds at any stop. It returns whether the answer is the best one."""
    w, own = np.asarray(found.x["w"]), problem.objective(found.x)
    labels = subset_draws.LABELS if problem.kind == "groups" else np.arange(w.size)
    assert len(set(labels[w != 0])) <= problem.r and found.lower_bound <= best
    assert FLOAT(problem.box[0]) <= w.min() and w.max() <= FLOAT(problem.box[1])
    assert problem.kind != "simplex" or (w.min() >= 0 and abs(w.sum() - 1) < 1e-5)
    assert not found.certified or own <= best * (1 + 1.5e-3)
    return own <= best * (1 + 1e-3)


@pytest.mark.parametrize(
    "kind",
    ["no ridge", "non-negative", "box", "groups", pytest.param("simplex", marks=pytest.mark.slow)],
)
def test_the_search_finds_the_best_support_as_people_ask_for_it(rng, kind):
    certified = []
    for _ in range(3 if kind == "simplex" else 8):
        problem = subset_draws.draw(rng, kind)
        found, best = problem.solve(FLOAT, max_iter=200), problem.best()
        assert assert_sound(problem, found, best) and found.converged
        assert problem.ridge or found.lower_bound == -np.inf
        certified += [bool(found.certified)] * (problem.ridge > 0)
        if (cut := problem.solve(FLOAT, max_iter=2)).converged:
            assert_sound(problem, cut, best)
    assert sum(certified) >= 0.8 * len(certified)


def test_with_no_ridge_the_powers_of_an_exact_polynomial_are_found():
    t = np.tile(np.linspace(1, 3, 30), 2)
    features = np.pad(t[:, None] ** np.arange(6), [(0, 0), (0, 8)])
    found = Subset("no ridge", 2, 0.0, features, 2 * t - t**2).solve(FLOAT)
    assert found.converged and not found.certified
    assert_close(found.x["w"], 2 * np.eye(14)[1] - np.eye(14)[2], 1e-4)


@pytest.mark.slow
def test_an_index_is_tracked_by_its_best_four_assets():
    g = np.random.default_rng(8)
    market = g.normal(size=(60, 1)) * g.uniform(0.5, 1.5, 14)
    returns = 0.01 * (market + g.normal(size=(60, 14)) * g.uniform(0.5, 2, 14))
    found = Subset("simplex", 4, 1e-6, returns, returns @ g.dirichlet(np.ones(14))).solve(FLOAT)
    assert found.certified and np.flatnonzero(found.x["w"]).tolist() == [9, 11, 12, 13]
    assert found.objective == pytest.approx(4.001e-6, rel=2e-4)


def test_positive_features_get_their_best_positive_weights_or_none():
    g = np.random.default_rng(5)
    features = g.lognormal(1, 0.3, (60, 14))
    targets = features @ g.lognormal(0, 1, 14)
    problem = Subset("non-negative", 4, 0.01, features, targets, box=(0, np.inf))
    assert problem.solve(FLOAT).objective == pytest.approx(8.7976, rel=1e-4)
    opposed = problem._replace(targets=-targets).solve(FLOAT)
    assert opposed.certified and not opposed.x["w"].any()


def test_if_no_support_is_feasible_the_message_says_so(rng):
    problem = subset_draws.draw(rng, "box")._replace(ridge=1.0, box=(1, 2))
    found = problem.solve(FLOAT, max_iter=100)
    assert not found.converged and not found.certified and "there may be none" in found.message


def test_a_feasible_start_is_never_lost_under_a_constraint(rng):
    for most in (1, 2, 5):
        problem = subset_draws.draw(rng, "box")
        start = problem.solve(FLOAT, max_iter=30).x | {"b": 0}
        again = problem.solve(FLOAT, np.asarray(start["w"]), max_iter=most)
        assert problem.objective(again.x) <= problem.objective(start) * (1 + 1e-5)


def test_large_means_beside_an_intercept_hide_no_support():
    g = np.random.default_rng(0)
    features = g.normal(size=(60, 14)) + g.normal(size=(60, 1))
    targets = features[:, [1, 5, 9]] @ [1, -2, 1] + g.normal(size=60)
    problem = Subset("no ridge", 3, 0.01, features + 2000, targets, intercept=100.0)
    for found, best in [
        (problem.solve(FLOAT, ridge=0.01), 0.468338),
        (problem.solve(FLOAT), problem.best()),
    ]:
        assert found.converged and np.flatnonzero(found.x["w"]).tolist() == [1, 5, 9]
        assert found.lower_bound <= best == pytest.approx(float(found.objective), rel=1e-4)
        assert found.certified == (FLOAT is np.float64)


@pytest.mark.slow
def test_a_gap_that_rounding_leaves_is_put_down_to_rounding_alone(rng):
    def lorenz(_, p):
        return [10 * (p[1] - p[0]), p[0] * (28 - p[2]) - p[1], p[0] * p[1] - 8 / 3 * p[2]]

    path = solve_ivp(lorenz, (0, 6), [-8, 7, 27], t_eval=np.linspace(0, 6, 60)).y
    monomials = np.pad(PolynomialFeatures(2).fit_transform(path.T), [(0, 0), (0, 4)])
    slope = lorenz(0, path)[0] + 0.1 * gaussian(rng, 60)
    found = Subset("no ridge", 2, 1e-4, monomials, slope).solve(np.float32)
    assert np.flatnonzero(found.x["w"]).tolist() == [1, 2] and not found.certified
    assert "rounding" in found.message and found.message.count("float64") == 1
    assert "certificate" not in found.message and "ridge" not in found.message


@pytest.mark.slow
def test_whole_rows_are_chosen_for_all_tasks_at_any_traced_r(rng):
    features, targets = gaussian(rng, (30, 7)), gaussian(rng, (30, 3))

    def rows(r):
        return jaxlrn.minimize(
            lambda w: jnp.sum((features.astype(FLOAT) @ w - targets.astype(FLOAT)) ** 2) / 2,
            np.zeros((7, 3), FLOAT),
            r=r,
            ridge=1.0,
            groups=np.arange(7)[:, None],
        )

    def on_rows(chosen):
        a = features[:, chosen]
        return (
            np.vdot(
                targets, targets - a @ np.linalg.solve(a.T @ a + np.eye(len(chosen)), a.T @ targets)
            )
            / 2
        )

    found = jax.vmap(rows)(np.array([2, 5]))
    assert found.certified.all() and np.array_equal(found.factors()[0], found.x)
    for r, w in zip((2, 5), found.x, strict=True):
        assert tuple(np.flatnonzero(w.any(1))) == min(combinations(range(7), r), key=on_rows)
