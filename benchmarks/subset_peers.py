"""abess, skscope and okridge on one problem, for `subsets.py` to run in their own environment.

It reads an .npz file and prints JSON: each peer's support and seconds, and okridge's bound.
"""

import contextlib
import json
import sys
import time

import abess
import jax.numpy as jnp
import numpy as np
from okridge.tree import BNBTree
from skscope import ScopeSolver


def by_abess(features, targets, r, ridge, logistic, **_):
    model = abess.LogisticRegression if logistic else abess.LinearRegression
    fit = model(support_size=r, alpha=ridge / 2, fit_intercept=False)
    return fit.fit(features, targets > 0 if logistic else targets).coef_, None


def by_skscope(features, targets, r, ridge, logistic, **_):
    def objective(x):
        scores = features @ x
        terms = jnp.logaddexp(0, -targets * scores) if logistic else (scores - targets) ** 2 / 2
        return jnp.mean(terms) + ridge / 2 * x @ x

    return ScopeSolver(features.shape[1], r).solve(objective, jit=True), None


def by_okridge(features, targets, r, ridge, optimum, patience, **_):
    """Its objective is 2 m times ours less |targets|^2, so its tolerance is converted."""
    factor, offset = 2 * len(targets), targets @ targets
    tolerance = 1e-3 * factor * optimum / (offset - factor * optimum)
    # On wide data, version 0.1.1 raises as it tunes its ADMM bound. There it runs without that.
    options = {"gap_tol": tolerance, "tighten_bound_via_ADMM": len(features) > features.shape[1]}
    tree = BNBTree(features, targets, lambda2=ridge * len(targets), **options)
    tree.data.rho_ADMM_is_finetuned = True
    _, x, _, bound, _ = tree.solve(k=r, gap_tol=tolerance, time_limit=patience)
    return x, float((bound + offset) / factor)


def main():
    problem = {name: a if a.ndim else a.item() for name, a in np.load(sys.argv[1]).items()}
    peers = {"abess": by_abess, "skscope": by_skscope}
    peers |= {} if problem["logistic"] or not problem["ridge"] else {"okridge": by_okridge}
    results = {}
    for name, peer in peers.items():
        start = time.perf_counter()
        with contextlib.redirect_stdout(sys.stderr):
            x, bound = peer(**problem)
        results[name] = np.flatnonzero(x).tolist(), time.perf_counter() - start, bound
    print(json.dumps(results))


if __name__ == "__main__":
    main()
