"""Random problems for `minimize` in float32, judged in float64. Any false claim is printed."""

import argparse
from collections import Counter
from itertools import combinations
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxlrn
from jaxlrn._methods.convex import search

SAMPLES = 30
KINDS = ("squares", "expanded squares", "logistic", "Poisson")


def terms(kind, scores, targets, xp):
    """Each loss with its first two derivatives in the scores."""
    if kind == 0:
        return (scores - targets) ** 2 / 2, scores - targets, 0 * scores + 1
    if kind == 1:
        return scores**2 / 2 - scores * targets + targets**2 / 2, scores - targets, 0 * scores + 1
    if kind == 2:
        signs = xp.sign(targets)
        wrong = (1 - xp.tanh(signs * scores / 2)) / 2
        return xp.logaddexp(0, -signs * scores), -signs * wrong, wrong * (1 - wrong)
    return xp.exp(scores) - abs(targets) * scores, xp.exp(scores) - abs(targets), xp.exp(scores)


def loss(x, features, targets, kind, unit):
    branches = [lambda s, k=k: jnp.sum(terms(k, s, targets, jnp)[0]) for k in range(len(KINDS))]
    return unit * jax.lax.switch(kind, branches, features @ x)


def draw(rng, shape):
    """Correlated features, at times unscaled, offset or fewer in rank than in number."""
    features = rng.normal(size=(SAMPLES, shape[0])) + rng.uniform(0, 2) * rng.normal(
        size=(SAMPLES, 1)
    )
    features[rng.choice([6, SAMPLES, SAMPLES]) :] = 0
    truth = rng.normal(size=shape) * (rng.random(shape[0]) < 0.4).reshape(
        -1, *[1] * (len(shape) - 1)
    )
    targets = features @ truth / 2 + 10 ** rng.uniform(-2, 0.5) * rng.normal(
        size=(SAMPLES, *shape[1:])
    )
    features = (features + rng.choice([0, 0, 3])) * 10 ** (
        rng.choice([0, 0, 1.5]) * rng.uniform(-1, 1, shape[0])
    )
    size, unit = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-9, 9)
    ridge = unit * size**2 * 10 ** rng.uniform(-2, 2.5)
    features, targets, unit, ridge = (
        np.float32(a).astype(float) for a in (size * features, targets, unit, ridge)
    )
    return (features, targets, np.int32(rng.integers(len(KINDS))), unit), ridge


def solve(data, ridge, shape, dtype, **options):
    args = tuple(a.astype(dtype) if a.dtype == float else a for a in data)
    return jaxlrn.minimize(
        loss, np.zeros(shape, dtype), ridge=ridge, args=args, max_rank=4, **options
    )


def objective(x, data, ridge):
    features, targets, kind, unit = data
    x = np.asarray(x, float)
    return unit * terms(kind, features @ x, targets, np)[0].sum() + ridge / 2 * np.sum(x**2)


def best_matrix(data, ridge, shape, r):
    """The closed form for squares, and otherwise the answer in float64."""
    features, targets, kind, unit = data
    if kind > 1:
        return objective(solve(data, ridge, shape, float, r=r, max_iter=1000).x, data, ridge)
    hessian = features.T @ features + ridge / unit * np.eye(shape[0])
    full = np.linalg.solve(hessian, features.T @ targets)
    kept = np.linalg.eigh(full.T @ hessian @ full)[1][:, -r:]
    return objective(full @ kept @ kept.T, data, ridge)


def best_subset(data, ridge, shape, r):
    """Damped Newton steps on every support."""
    features, targets, kind, unit = data
    columns = features.T[list(map(list, combinations(range(shape[0]), r)))]
    w, weight = np.zeros(columns.shape[:2]), ridge / unit
    for _ in range(2 if kind < 2 else 40):
        values, slopes, curves = terms(kind, np.einsum("skn,sk->sn", columns, w), targets, np)
        least = np.min(values.sum(1) + weight / 2 * np.sum(w**2, 1))
        gradient = np.einsum("skn,sn->sk", columns, slopes) + weight * w
        hessian = (columns * curves[:, None]) @ columns.mT + weight * np.eye(r)
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        reach = abs(np.einsum("skn,sk->sn", columns, step)).max(1, keepdims=True)
        w -= step / np.maximum(reach / 2 * (kind > 1), 1)
    return unit * least


def audit(count, shape, oracle, seed):
    rng, tally = np.random.default_rng(seed), Counter()
    for index in range(count):
        (data, ridge), r = draw(rng, shape), int(rng.integers(1, 5))
        options = {"r": r, "max_iter": rng.choice([1, 5, 30, 5000, 5000, 5000])}
        least = np.linalg.svd(data[0])[1][-1] ** 2 * data[3] * (data[2] < 2) * rng.choice([0, 0.99])
        found = solve(data, ridge, shape, np.float32, strong_convexity=least, **options)
        best, own = oracle(data, ridge, shape, r), objective(found.x, data, ridge)
        faults = {
            "bounds too high": found.lower_bound > min(best, own),
            "false certificates": found.certified and own - best > 1e-3 * abs(own),
            "called not convex": "not convex" in found.message,
            "failed": not np.isfinite(own),
        }
        tally.update({name: int(fault) for name, fault in faults.items()})
        if any(faults.values()):
            print(index, KINDS[data[2]], options, f"optimum {best:.7g}, true {own:.7g}:", found)
        if options["max_iter"] == 5000:
            tally["on defaults"] += 1
            tally["of those converged"] += int(found.converged)
            tally["of those certified"] += int(found.certified)
            tally["of those within 1e-4 of the oracle"] += int(own - best <= 1e-4 * abs(best))
    return dict(tally)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", type=int, default=2000)
    parser.add_argument("--vectors", type=int, default=500, help="as many again get a tiny pool")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("matrices", audit(options.matrices, (8, 6), best_matrix, options.seed), flush=True)
    print("vectors", audit(options.vectors, (11,), best_subset, options.seed), flush=True)
    with mock.patch.object(search, "capacity_for", lambda _: search.Capacity(lanes=2, pool=2)):
        print("a pool of 2", audit(options.vectors, (11,), best_subset, options.seed + 1))


if __name__ == "__main__":
    main()
