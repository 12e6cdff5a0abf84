"""Recover a low-rank matrix from its positive entries, beside the nuclear norm.

The matrix is that of Grussler and Giselsson's case study (arXiv:1810.07570), at 100 x 100.
At rank 10 the nuclear norm gets there too, more slowly. At rank 50 it never does.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxlrn


@jax.jit
def complete(observed, known, r):
    """Douglas-Rachford iterations for: minimise the norm, and match the known entries."""

    def prox(z):
        return jaxlrn.prox_norm(z, 1.0, r=r, gauge="spectral", hermitian=True)

    def step(_, z):
        x = prox(z)
        return z + jnp.where(known, observed, 2 * x - z) - x

    return prox(jax.lax.fori_loop(0, 500, step, jnp.zeros_like(observed)))


def compare(rank, size=100):
    u = np.linalg.svd(np.flipud(np.tri(size)))[0][:, :rank]
    truth = u @ u.T
    known = truth > 0
    print(f"{size} x {size}, rank {rank}, {known.mean():.0%} known.")
    print("Relative error after 500 iterations:")
    errors = []
    for name, r in (("low-rank inducing norm", rank), ("nuclear norm", 1)):
        x = complete(np.where(known, truth, 0), known, r)
        errors.append(np.linalg.norm(x - truth) / np.linalg.norm(truth))
        print(f"  {errors[-1]:.1e}  {name} (r = {r})")
    return errors


if __name__ == "__main__":
    compare(rank=10)
    compare(rank=50)
