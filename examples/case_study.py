"""The case study of Grussler and Giselsson (arXiv:1810.07570), with its figure of t, s and k.

It takes a minute or two: the paper's iteration decomposes a 500 x 500 matrix at every step.
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxlrn


def match_known(z, observed, step):
    return jnp.where(jnp.isnan(observed), z, observed)


def main(size=500, r=50, atol=1e-8, plot="case_study.png"):
    u = np.linalg.svd(np.flipud(np.tri(size)))[0][:, :r]
    truth = u @ u.T
    observed = np.where(truth > 0, truth, np.nan)
    norm = {"r": r, "gauge": "spectral", "hermitian": True}
    options = {"atol": atol, "rtol": 0, "trace": True, "progress": True}

    paper = jaxlrn.douglas_rachford(
        partial(jaxlrn.prox_norm, return_split=True, **norm),
        match_known,
        np.zeros_like(truth),
        hyperparams_g=observed,
        step=1.0,
        accelerate=False,
        **options,
    )
    tuned = jaxlrn.complete_matrix(observed, **norm, **options)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    steps = np.arange(2, paper.iterations + 1)  # the first prox, at Z = 0, has no split
    for name, style in (("t", "-"), ("s", "-"), ("k", "--")):
        left.semilogx(steps, getattr(paper.trace, name)[1 : paper.iterations], style, label=name)
    left.set(xlabel="step", title="The split in the paper's iteration")
    errors = []
    for name, solution in (("the paper's iteration", paper), ("complete_matrix", tuned)):
        errors.append(np.linalg.norm(solution.x - truth) / np.linalg.norm(truth))
        print(f"{name}: {solution.iterations} steps, relative error {errors[-1]:.1e}")
        right.semilogy(solution.trace.residual[: solution.iterations], label=name)
    print(f"rank {tuned.rank}, certified: {tuned.certified}")
    right.set(xlabel="step", title="Residual")
    left.legend()
    right.legend()
    figure.savefig(plot)
    return errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
