"""Reduce the order of a linear system by Hankel approximation, beside the truncated SVD.

A system of order r has a Hankel matrix of rank r. The truncated SVD has that rank but is
not Hankel, so it is no system: its error is a floor, and a system must be realised from it.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxlrn


def as_hankel(response, size):
    return response[np.add.outer(np.arange(size), np.arange(size))]


def realised(h, r):
    """The Hankel matrix of the system that Kung's method reads from the truncated SVD."""
    u, sigma, vh = np.linalg.svd(h)
    observer, controller = u[:, :r] * sigma[:r], vh[:r]
    dynamics = np.linalg.lstsq(observer[:-1], observer[1:])[0]
    powers = (np.linalg.matrix_power(dynamics, t) for t in range(2 * len(h) - 1))
    return as_hankel(np.array([observer[0] @ a @ controller[:, 0] for a in powers]), len(h))


def main(size=40, orders=range(2, 17, 2), plot="model_reduction.png"):
    # Ten lightly damped modes: a system of order 20. An odd order would split a mode.
    rng, times = np.random.default_rng(0), np.arange(2 * size - 1)
    poles = rng.uniform(0.94, 0.98, 10) * np.exp(1j * rng.permutation(np.linspace(0.3, 2.8, 10)))
    h = as_hankel((0.7 ** np.arange(10) * poles ** times[:, None]).sum(1).real, size)
    sigma, unit = np.linalg.svd(h, compute_uv=False), np.linalg.norm(h)

    rows = []
    print("order  SVD floor  lower bound  jaxlrn  Kung    certified  (relative errors)")
    for r in orders:
        solution = convex = jaxlrn.approximate_hankel(h, r=r)
        if not convex.certified:
            solution = jaxlrn.approximate_hankel(h, r=r, convex=False)
        ours = solution.objective if solution.converged else np.nan
        kung = np.linalg.norm(realised(h, r) - h)
        errors = np.array([np.linalg.norm(sigma[r:]), convex.lower_bound, ours, kung]) / unit
        print("{:5}  {:9.4f}  {:11.4f}  {:6.4f}  {:6.4f}  {}".format(r, *errors, convex.certified))
        rows.append([r, *errors, convex.certified])

    order, floor, bound, ours, kung, certified = np.array(rows).T
    figure, axes = plt.subplots(layout="constrained")
    axes.plot(order, kung / floor, "s-", label="realised from the truncated SVD (Kung)")
    axes.plot(order, ours / floor, "o-", markerfacecolor="white", label="approximate_hankel")
    axes.plot(order, np.where(certified, ours / floor, np.nan), "oC1", label="certified optimal")
    axes.plot(order, bound / floor, "k:", label="lower bound")
    axes.set(xlabel="order r", ylabel="error / error of the truncated SVD")
    figure.legend(loc="outside upper center", ncols=2)
    figure.savefig(plot)
    return floor, bound, ours, kung, certified


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
