"""The r measurements of a tumour that best diagnose it, each with its three summaries.

The data are scikit-learn's copy of the Wisconsin set by Wolberg, Street and Mangasarian. They hold
the mean, the standard error and the worst value of ten measurements, so each is a group.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

import jaxlrn


def main(most=4, ridge=0.01):
    data = load_breast_cancer()
    features, signs, groups = scale(data.data), 2.0 * data.target - 1, np.arange(30) % 10

    def loss(x):
        return jnp.mean(jnp.logaddexp(0, -signs * (features @ x["w"] + x["b"])))

    def best(r):
        start, ridges = {"w": np.zeros(30), "b": 0.0}, {"w": ridge, "b": 0.0}
        return jaxlrn.minimize(loss, start, r={"w": r, "b": None}, ridge=ridges, groups=groups)

    found = jax.vmap(best)(np.arange(1, most + 1))
    chosen = [np.unique(groups[np.flatnonzero(w)]) for w in found.x["w"]]
    for objective, certified, kept in zip(found.objective, found.certified, chosen, strict=True):
        names = ", ".join(name.removeprefix("mean ") for name in data.feature_names[kept])
        print(f"{objective:.5f}, certified: {certified}, with {names}")
    return found, chosen


if __name__ == "__main__":
    main()
