"""Train a small network to a low-rank first layer with optax: accuracy against rank.

The data are scikit-learn's digits (Alpaydin and Kaynak, 1998).
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxlrn


def logits(params, images):
    return jax.nn.relu(images @ params["first"] + params["bias"][None]) @ params["second"]


@partial(jax.jit, static_argnames="steps")
def train(images, labels, weight, r, steps):
    def loss(params):
        losses = optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels)
        # Without this decay, the second layer would grow to undo the first one's penalty.
        return losses.mean() + 1e-3 * jnp.sum(params["second"] ** 2)

    def step(_, carry):
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    shrink = jaxlrn.proximal_update(partial(jaxlrn.prox_norm, r=r), weight, learning_rate=0.5)
    only_first = {"first": True, "bias": False, "second": False}
    optimiser = optax.chain(optax.sgd(0.5), optax.masked(shrink, only_first))
    rng = np.random.default_rng(0)
    first, second = (jnp.asarray(rng.normal(size=shape) / 8) for shape in ((64, 48), (48, 10)))
    params = {"first": first, "bias": jnp.zeros(48), "second": second}
    return jax.lax.fori_loop(0, steps, step, (params, optimiser.init(params)))[0]


def main(ranks=(2, 3, 4, 6, 8, 12), steps=1000, plot="low_rank_network.png"):
    images, labels = load_digits(return_X_y=True)
    images = (images - images.mean(0)) / 16
    images, test_images, labels, test_labels = train_test_split(images, labels, random_state=0)

    def score(params):
        sigma = np.linalg.svd(params["first"], compute_uv=False)
        right = np.argmax(logits(params, test_images), axis=1) == test_labels
        return int(np.sum(sigma > 1e-4 * sigma[0])), float(np.mean(right))

    fit = partial(train, images, labels, steps=steps)
    plain = fit(0.0, 1)
    results = {
        "low-rank inducing norm": [score(fit(0.15, r)) for r in ranks],
        "nuclear norm": [score(fit(w, 1)) for w in np.geomspace(0.2, 0.005, len(ranks)).tolist()],
        "truncated after training": [
            score(plain | {"first": jaxlrn.projection_rank(plain["first"], r=r)}) for r in ranks
        ],
    }
    figure, axes = plt.subplots(layout="constrained")
    for name, points in results.items():
        print(f"{name}:", ", ".join(f"rank {rank}: {right:.1%}" for rank, right in points))
        axes.plot(*zip(*points, strict=True), "o-", label=name)
    axes.axhline(score(plain)[1], color="k", linestyle=":", label="full rank")
    axes.set(xlabel="rank of the first layer", ylabel="test accuracy")
    axes.legend()
    figure.savefig(plot)
    return results


if __name__ == "__main__":
    main()
