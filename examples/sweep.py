"""Denoise a matrix over a grid of r by weight: one compilation, split over devices.

To simulate four devices on a CPU, set JAX_NUM_CPU_DEVICES=4.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import jaxlrn


def main(size=80, rank=8, points=32, plot="sweep.png"):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for _ in range(2))
    truth = (u * np.linspace(6, 3, rank)) @ v.T
    noisy = truth + rng.normal(size=truth.shape) / np.sqrt(size)

    def error(r, weight):
        x = jaxlrn.prox_norm(noisy, weight, r=r)
        return jnp.linalg.norm(x - truth) / jnp.linalg.norm(truth)

    # Each device takes some values of r, and decomposes the matrix once for all of them.
    grid = jax.vmap(jax.vmap(error, (None, 0)), (0, None))
    mesh, rows = Mesh(jax.devices(), "r"), PartitionSpec("r")
    sweep = jax.jit(
        jax.shard_map(grid, mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows)
    )

    ranks = np.linspace(1, 2 * rank, points + -points % mesh.size)
    weights = np.geomspace(0.3, 12, points)
    errors = np.asarray(sweep(ranks, weights))
    i, j = np.unravel_index(errors.argmin(), errors.shape)
    print(f"{errors.size} settings on {mesh.size} device(s); the true rank is {rank}")
    print(f"best: r = {ranks[i]:.1f}, weight {weights[j]:.2f}, relative error {errors[i, j]:.3f}")
    print(f"best nuclear norm (r = 1): relative error {errors[0].min():.3f}")

    figure, axes = plt.subplots(layout="constrained")
    image = axes.pcolormesh(weights, ranks, errors, cmap="viridis_r")
    axes.plot(weights[j], ranks[i], "r*", label="best")
    axes.set(xscale="log", xlabel="weight", ylabel="r", title=f"Denoising a matrix of rank {rank}")
    axes.legend()
    figure.colorbar(image, label="relative error")
    figure.savefig(plot)
    return errors


if __name__ == "__main__":
    main()
