"""Regression with the k-support norm. The weight and r are learned by gradient descent.

The data are scikit-learn's diabetes set (Efron, Hastie, Johnstone and Tibshirani, 2004),
with all products of two features. The lasso is the same model with r held at 1.
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import jaxlrn


def split(seed):
    """Training, validation and test sets, standardised by the first."""
    features, target = load_diabetes(return_X_y=True)
    table = np.c_[PolynomialFeatures(include_bias=False).fit_transform(features), target]
    parts = np.split(np.random.default_rng(seed).permutation(table), [100, 250])
    parts = map(StandardScaler().fit(parts[0]).transform, parts)
    return [(part[:, :-1], part[:, -1]) for part in parts]


def mean_square(data, coefficients):
    return jnp.mean((data[0] @ coefficients - data[1]) ** 2)


def prox_fit(z, data, step):
    """The prox of half the mean square."""
    a, b = data
    return jnp.linalg.solve(jnp.eye(z.size) + step * a.T @ a / b.size, z + step * a.T @ b / b.size)


def fit(data, weight, r):
    start, prox = jnp.zeros(data[0].shape[1]), partial(jaxlrn.prox_norm, r=r)
    return jaxlrn.douglas_rachford(
        prox, prox_fit, start, hyperparams_f=weight, hyperparams_g=data
    ).x


@partial(jax.jit, static_argnames="steps")
def tune(training, validation, test, first_r, steps):
    """Each step's weight, r, validation error and test error. An r of 1 stays there."""

    def loss(logs):
        weight, r = jnp.exp(logs[0]), 1 + (first_r - 1) * jnp.exp(logs[1])
        coefficients = fit(training, weight, r)
        error = mean_square(validation, coefficients)
        return error, jnp.array([weight, r, error, mean_square(test, coefficients)])

    def step(carry, _):
        logs, state = carry
        gradient, record = jax.grad(loss, has_aux=True)(logs)
        updates, state = optimiser.update(gradient, state)
        return (logs + updates, state), record

    optimiser, logs = optax.adam(optax.cosine_decay_schedule(0.3, steps)), jnp.array([-3.0, 0.0])
    return jax.lax.scan(step, (logs, optimiser.init(logs)), length=steps)[1]


def main(splits=10, steps=40, plot="k_support_regression.png"):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    runs = []
    for name, first_r, colour in (("lasso", 1.0, "C0"), ("k-support", 4.0, "C1")):
        runs.append(np.array([tune(*split(seed), first_r, steps) for seed in range(splits)]))
        weight, r, validation, test = runs[-1].T
        print(
            f"{name}: median r {np.median(r[-1]):.1f}, median weight {np.median(weight[-1]):.3f}, "
            f"mean square {validation[-1].mean():.4f} (validation), {test[-1].mean():.4f} (test)"
        )
        left.plot(validation.mean(1), colour, label=f"{name}, validation")
        left.plot(test.mean(1), colour + "--", label=f"{name}, test")
        right.plot(weight, r, colour, alpha=0.4)
        right.plot(weight[-1], r[-1], colour + "o")
    wins = np.sum(runs[1][:, -1, 3] < runs[0][:, -1, 3])
    print(f"k-support has the lower test error on {wins} of {splits} splits")
    left.set(xlabel="gradient step", ylabel=f"mean square, over {splits} splits")
    right.set(xlabel="weight", ylabel="r", title="The path on each split, to its dot")
    left.legend()
    figure.savefig(plot)
    return runs


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
