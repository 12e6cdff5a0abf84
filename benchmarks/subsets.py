"""The best subset on defaults, in float32, beside abess, skscope and okridge.

okridge needs NumPy 1, and so an old JAX. Give the peers an environment of their own:

    python -m venv peers && peers/bin/pip install abess okridge requests skscope
    SUBSET_PEERS=peers/bin/python python benchmarks/run.py subsets
"""

import json
import os
import subprocess
import tempfile
import time
from functools import partial
from itertools import combinations
from pathlib import Path

import answers
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import orthogonal_mp
from sklearn.preprocessing import PolynomialFeatures, scale
from timing import Row, compiled, race

import jaxlrn

_LEAST_PATIENCE = 10  # seconds for okridge; it gets ten times ours if that is more


def diabetes():
    features, targets = load_diabetes(return_X_y=True)
    terms = PolynomialFeatures(2, include_bias=False).fit(features)
    kept = terms.get_feature_names_out() != "x1^2"  # sex has two values
    return scale(terms.transform(features)[:, kept]), scale(targets)


def cancer():
    features, labels = load_breast_cancer(return_X_y=True)
    return scale(features), 2.0 * labels - 1


def correlated(samples, size, correlation):
    """Ten evenly spaced features make the signal, and the noise has a fifth of its variance."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(samples, size))
    for j in range(1, size):
        features[:, j] *= (1 - correlation**2) ** 0.5
        features[:, j] += correlation * features[:, j - 1]
    signal = features[:, :: size // 10].sum(1)
    return scale(features), scale(signal + signal.std() / 5**0.5 * rng.normal(size=samples))


def loss(x, features, targets, *, logistic, xp=jnp):
    scores = features @ x
    return xp.mean(xp.logaddexp(0, -targets * scores) if logistic else (scores - targets) ** 2 / 2)


def refitted(support, data, ridge, logistic):
    """The best objective on a support, so that no peer loses by its own fit or its own ridge."""

    def objective(x):
        return loss(x, data[0][:, support], data[1], logistic=logistic, xp=np) + ridge / 2 * x @ x

    return scipy.optimize.minimize(objective, np.zeros(len(support)), tol=1e-9).fun


def search(data, r, ridge, logistic=False, **options):
    def solve(*data):
        start, chosen = np.zeros(data[0].shape[1], np.float32), partial(loss, logistic=logistic)
        return jaxlrn.minimize(chosen, start, r=r, ridge=ridge, args=data, **options)

    return compiled(solve, *map(np.float32, data))


def by_peers(**problem):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "problem.npz", **problem)
        command = [os.environ["SUBSET_PEERS"], Path(__file__).with_name("subset_peers.py"), path]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def beside_peers(name, data, r, ridge, logistic=False):
    ours = search(data, r, ridge, logistic)
    found, [seconds], case = ours(), race(ours), f"{name}, r = {r}, ridge {ridge}"
    optimum = refitted(np.flatnonzero(found.x), data, ridge, logistic)
    answers.require(found.certified, f"{case} is not certified")
    note = f"objective {optimum:.7f}, {found.iterations} iterations"
    if "SUBSET_PEERS" not in os.environ:
        return Row(case, seconds, "none", seconds, None, ours.seconds, f"{note}; set SUBSET_PEERS")
    problem = {"features": data[0], "targets": data[1], "r": r, "ridge": ridge, "optimum": optimum}
    peers = by_peers(**problem, logistic=logistic, patience=max(10 * seconds, _LEAST_PATIENCE))
    for peer, (support, theirs, bound) in peers.items():
        excess = refitted(support, data, ridge, logistic) / optimum - 1
        answers.require(excess > -1e-7, f"{case}: {peer} is {-excess:.1e} better")
        note += f"; {peer} {excess:+.2%} in {theirs:.2f} s"
        note += "" if bound is None else f" with a gap of {1 - bound / optimum:.2%}"
    peer, target = ("skscope", None) if logistic else ("okridge", 10)
    return Row(case, seconds, peer, peers[peer][1], target, ours.seconds, note)


def real_data():
    for r, ridge in ((5, 0.1), (5, 0.01), (8, 0.01)):
        yield beside_peers("diabetes", diabetes(), r, ridge)
    for r, ridge in ((3, 0.01), (5, 0.01), (5, 0.001)):
        yield beside_peers("breast cancer", cancer(), r, ridge, logistic=True)


def wide_data():
    yield beside_peers("200 × 500", correlated(200, 500, 0.8), 10, 0.1)
    yield beside_peers("500 × 1000", correlated(500, 1000, 0.5), 10, 0.01)


def growth():
    """Ten times the features. The peer is the smaller problem."""
    small, large = (search(correlated(400, size, 0.5), 10, 0.1) for size in (500, 5000))
    found = [small(), large()]
    answers.require(all(each.certified for each in found), "a search is not certified")
    note = f"{found[1].iterations} iterations against {found[0].iterations}"
    seconds = race(large, small)
    yield Row("400 × 5000", seconds[0], "400 × 500", seconds[1], None, large.seconds, note)
    yield Row("400 × 5000, memory", large.temporaries, "400 × 500", small.temporaries, unit="B")


def no_ridge():
    """The peer is OMP. abess's figure needs the peers' environment."""
    for correlation in (0.5, 0.95):
        data, greedy = (
            correlated(500, 1000, correlation),
            partial(orthogonal_mp, n_nonzero_coefs=10),
        )
        ours, case = search(data, 10, 0.0), f"500 × 1000, no ridge, correlation {correlation}"
        supports = {"OMP": np.flatnonzero(greedy(*data))}
        if "SUBSET_PEERS" in os.environ:  # okridge needs a ridge
            peers = by_peers(features=data[0], targets=data[1], r=10, ridge=0.0, logistic=False)
            supports |= {peer: found[0] for peer, found in peers.items()}
        best = refitted(np.flatnonzero(ours().x), data, 0.0, False)
        excess = {peer: refitted(s, data, 0.0, False) / best - 1 for peer, s in supports.items()}
        answers.require(min(excess.values()) > -1e-7, f"{case}: {excess}")
        note = ", ".join(f"{peer} {share:+.2%}" for peer, share in excess.items())
        mine, theirs = race(ours, partial(greedy, *data))
        yield Row(case, mine, "OMP", theirs, None, ours.seconds, note)


def by_swaps(returns, index, r, ridge):
    """The objective after forward selection and then the best swap, until none gains."""

    def objective(support):  # the sum is a row of a very large weight
        rows = np.r_[returns[:, support] / len(index) ** 0.5, ridge**0.5 * np.eye(len(support))]
        targets = np.r_[index / len(index) ** 0.5, np.zeros(len(support))]
        w = scipy.optimize.nnls(np.r_[rows, 1e3 + 0 * rows[:1]], np.r_[targets, 1e3])[0]
        return np.sum((rows @ w - targets) ** 2) / 2

    def extended(*supports):
        others = range(returns.shape[1])
        return min(([*s, j] for s in supports for j in others if j not in s), key=objective)

    chosen = []
    for _ in range(r):
        chosen = extended(chosen)
    while objective(swapped := extended(*combinations(chosen, r - 1))) < objective(chosen) * (
        1 - 1e-9
    ):
        chosen = swapped
    return objective(chosen)


def tracking():
    """An index of 100 assets with one common factor, over 250 days, by 10 of them."""
    for seed, ridge in ((100, 0.0), (101, 0.0), (108, 0.0), (102, 1e-6)):
        rng = np.random.default_rng(seed)
        market = rng.normal(size=(250, 1)) * rng.uniform(0.5, 1.5, 100)
        returns = 0.01 * (market + rng.normal(size=(250, 100)) * rng.uniform(0.5, 2, 100))
        data = returns, returns @ rng.dirichlet(np.ones(100))
        ours = search(data, 10, ridge, constraint=optax.projections.projection_simplex)
        start, found = time.perf_counter(), ours()
        middle, theirs = time.perf_counter(), by_swaps(*data, 10, ridge)
        note = f"swaps {theirs / found.objective - 1:+.2%}, gap {found.gap:.0%}"
        case, seconds = f"tracking, seed {seed}, ridge {ridge}", time.perf_counter() - middle
        yield Row(case, middle - start, "swaps", seconds, None, ours.seconds, note)


GROUPS = (real_data, wide_data, growth, no_ridge, tracking)
