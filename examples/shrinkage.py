"""How each prox shrinks singular values: the picture in docs/choosing.md."""

import matplotlib.pyplot as plt
import numpy as np

import jaxlrn


def main(r=6, plot="shrinkage.png"):
    sigma = 10 * 0.75 ** np.arange(14)
    panels = {
        "nuclear": (jaxlrn.prox_norm, "nuclear"),
        f"frobenius, r = {r}": (jaxlrn.prox_norm, "frobenius"),
        f"spectral, r = {r}": (jaxlrn.prox_norm, "spectral"),
        f"non-convex frobenius, r = {r}": (jaxlrn.prox_nonconvex_norm, "frobenius"),
    }
    figure, axes = plt.subplots(1, 4, figsize=(11, 2.8), sharey=True, layout="constrained")
    places, results = np.arange(1, sigma.size + 1), []
    for axis, (title, (prox, gauge)) in zip(axes, panels.items(), strict=True):
        # At a weight of dual_norm(sigma), nothing would be left.
        weight = 0.4 * jaxlrn.dual_norm(sigma, r=r, gauge=gauge)
        results.append(prox(sigma, weight, r=r, gauge=gauge))
        axis.bar(places, sigma, color="0.85", label="input")
        axis.bar(places, results[-1], label="prox")
        axis.set(title=title, xlabel="index", xticks=[1, r, sigma.size])
    axes[0].set_ylabel("singular value")
    axes[0].legend()
    figure.savefig(plot, dpi=90)
    return results


if __name__ == "__main__":
    main()
