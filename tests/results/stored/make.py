"""Store a sample of each public name: `PYTHONPATH=<a release> python make.py <version>`.

0.1 is from commit 0e74032, 0.2 from 6643fa4 and 0.3 from 6ea7ade, in float32 with JAX 0.10.
Beside each object stand its leaves as NumPy arrays, which open without jaxlrn.
"""

import pickle
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxlrn

observed = np.float32([[1, 2, 3], [2, 4, np.nan], [3, np.nan, 9]])
h = np.float32([[4, 2, 1], [2, 1, 0]])
soft = partial(jaxlrn.prox_norm, r=1)

results = {
    "completion": jaxlrn.complete_matrix(observed, r=1),
    "unfinished": jaxlrn.complete_matrix(observed, r=1, max_iter=4, trace=True),
    "hankel": jaxlrn.approximate_hankel(h, r=1),
    "split": soft(h[0], return_split=True)[1],
    "optimiser": jaxlrn.proximal_update(soft, learning_rate=0.1).init(h),
}
if hasattr(jaxlrn, "Approximation"):
    table = np.float32(np.random.default_rng(0).normal(size=(2, 5, 4)))
    results["matrix"] = jaxlrn.approximate_matrix(table[0], r=2, weights=table[1] ** 2 + 1)
    results["matrices"] = jax.vmap(partial(jaxlrn.approximate_matrix, r=2))(table)
    results["signal"] = jaxlrn.approximate_signal(np.float32(0.5 ** np.arange(8)), r=1)
if hasattr(jaxlrn, "minimize"):

    def distance(x, target):
        return sum(jax.tree.leaves(jax.tree.map(lambda a, b: ((a - b) ** 2).sum(), x, target)))

    def nearest(target, r):
        start = jax.tree.map(np.zeros_like, target)
        return jaxlrn.minimize(distance, start, r=r, ridge=0.1, args=(target,))

    results["padded"] = jaxlrn.approximate_matrix(table[0], r=2, max_rank=3)
    results["loss of a matrix"] = nearest(table[0], 2)
    results["loss of a vector"] = nearest(table[1, 0], 2)
    results["loss of a pytree"] = nearest({"w": table[0], "b": table[1, 0]}, {"w": 2, "b": None})
    jax.jit(jaxlrn.Approximation.factors)(results["loss of a matrix"])  # 0.3 marks it as traced

sample = {
    "results": results,
    "leaves": {name: list(map(np.asarray, jax.tree.leaves(r))) for name, r in results.items()},
    "public": {name: getattr(jaxlrn, name) for name in jaxlrn.__all__},
    "schatten": jaxlrn.Schatten(3),
    "gauge": jaxlrn.Gauge(
        norm=partial(jaxlrn.norm, r=1), dual_norm=partial(jaxlrn.dual_norm, r=1), prox=soft
    ),
}
Path(__file__).with_name(f"{sys.argv[1]}.pickle").write_bytes(pickle.dumps(sample, protocol=4))
