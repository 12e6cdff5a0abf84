"""Check and time jaxlrn in float32 on the device that JAX finds, and print a table for a report.

It needs only jaxlrn. The references are NumPy's, in float64. It exits with 1 if a check fails.
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq
from timing import compiled, race

import jaxlrn

R, PROMISE, SOLVED = 5, 2e-5, 1e-3
RIDGE = 0.25
rng = np.random.default_rng(0)


def normal(*shape):
    return rng.normal(size=shape).astype(np.float32)


def low_rank(rows, columns, noise):
    return normal(rows, R) @ normal(R, columns) + np.float32(noise) * normal(rows, columns)


def shrunk(z, weight, gauge):
    """The prox of descending values, by two nested roots."""

    def on_path(log_size):
        size = np.exp(log_size)

        def unfilled(threshold):
            level = size if gauge == "spectral" else size * threshold
            return np.sum(np.clip((z - threshold) / level, 0, 1)) - R

        least = 1e-30 * z[0]
        threshold = brentq(unfilled, least, z[0], xtol=least) if unfilled(least) > 0 else 0
        return np.clip(z - threshold, 0, size if gauge == "spectral" else z * size / (1 + size))

    def excess(log_size):
        return np.linalg.norm((z - on_path(log_size))[:R], 1 if gauge == "spectral" else 2) - weight

    return on_path(brentq(excess, -15, 30))


def exact_prox(z, weight, gauge):
    z = z.astype(np.float64)
    if z.ndim == 2:
        u, sigma, vh = np.linalg.svd(z, full_matrices=False)
        return (u * shrunk(sigma, weight, gauge)) @ vh
    order = np.argsort(-abs(z))
    return np.sign(z) * shrunk(abs(z)[order], weight, gauge)[np.argsort(order)]


def svd_prox(z):
    u, sigma, vh = jnp.linalg.svd(z, full_matrices=False)
    return jnp.matmul(u * jnp.maximum(sigma - 1, 0), vh, precision="highest")


def operator(z, weight, gauge="frobenius", *, batch=False, by_gradient=False, **options):
    prox = partial(jaxlrn.prox_norm, weight=weight, r=R, gauge=gauge, **options)
    rows = z if batch else z[None]
    expected = np.reshape([exact_prox(row, weight, gauge) for row in rows], z.shape)
    call = jax.vmap(prox) if batch else prox
    if by_gradient:  # the prox of a norm is the gradient of half its own squared length
        call = jax.grad(lambda z: jnp.sum(prox(z) ** 2) / 2)
    ours = compiled(call, z)
    error = np.max(abs(np.asarray(ours()) - expected)) / np.max(abs(z))
    peer = ("sort", jnp.sort) if rows.ndim == 2 else ("SVD prox", svd_prox)
    return ours, error, error <= PROMISE, peer[0], compiled(peer[1], z)


def solver(solve, data, optimum):
    """The objective must be the known optimum, and the bound must not exceed it."""
    ours = compiled(solve, data)
    fit = ours()
    error = abs(float(fit.objective) / optimum - 1)
    right = error <= SOLVED and float(fit.lower_bound) <= optimum and bool(fit.certified)
    return ours, error, right, "SVD prox", compiled(svd_prox, data)


def energies(z):
    """Of the first R singular values, and of the rest."""
    return map(np.sum, np.split(np.linalg.svd(z.astype(np.float64), compute_uv=False) ** 2, [R]))


def in_a_box():
    z = low_rank(120, 80, 0.1)
    solve = partial(jaxlrn.approximate_matrix, r=R, constraint=lambda x: jnp.clip(x, -99, 99))
    return solver(solve, z, [*energies(z)][1] ** 0.5)


def regression():
    """Behind an orthogonal design, so that the loss holds a product at the default precision."""
    design, z = np.float32(np.linalg.qr(rng.normal(size=(120, 120)))[0]), low_rank(120, 80, 0.1)
    head, tail = energies(z)

    def solve(z):
        start = jnp.zeros_like(z)
        return jaxlrn.minimize(
            lambda x: jnp.sum((design @ x - z) ** 2) / 2, start, r=R, ridge=RIDGE
        )

    return solver(solve, z, (tail + head * RIDGE / (1 + RIDGE)) / 2)


def recovery(solve, truth, rank, peer):
    """Exact data with gaps must come back whole."""
    gaps = np.where(rng.random(truth.shape) < 0.3, np.float32(np.nan), truth)
    ours = compiled(lambda data: solve(data, r=rank).x, gaps)
    error = np.linalg.norm(np.asarray(ours()) - truth) / np.linalg.norm(truth)
    return ours, error, error <= SOLVED, peer[0], compiled(peer[1], truth)


TONES = np.float32(np.cos(0.3 * np.arange(200)) + 0.7 * np.cos(1.1 * np.arange(200) + 1))
CASES = {
    "prox, 100": lambda: operator(normal(100), 2.0),
    "spectral prox, 100": lambda: operator(normal(100), 2.0, "spectral"),
    "prox, 256 of 100": lambda: operator(normal(256, 100), 2.0, batch=True),
    "prox, 100,000": lambda: operator(normal(100_000), 5.0),
    "prox, 64 x 48": lambda: operator(normal(64, 48), 20.0),
    "its gradient": lambda: operator(normal(64, 48), 20.0, by_gradient=True),
    "prox, 384 x 384, a small weight": lambda: operator(normal(384, 384), 0.1),
    "prox, 1536 x 384": lambda: operator(normal(1536, 384), 0.1),
    "prox, 500 x 400, low rank": lambda: operator(low_rank(500, 400, 0.5), 200.0),
    "the same, max_rank=20": lambda: operator(low_rank(500, 400, 0.5), 200.0, max_rank=20),
    "complete_matrix, 120 x 80": lambda: recovery(
        jaxlrn.complete_matrix, low_rank(120, 80, 0), R, ("SVD prox", svd_prox)
    ),
    "approximate_matrix, a box": in_a_box,
    "approximate_signal, 200": lambda: recovery(
        jaxlrn.approximate_signal, TONES, 4, ("sort", jnp.sort)
    ),
    "minimize, 120 x 80": regression,
}


def main():
    device = jax.devices()[0]
    print(f"jaxlrn {jaxlrn.__version__}, JAX {jax.__version__}, {device.platform}: ", end="")
    print(f"{device.device_kind}. The ratio is peer / jaxlrn.\n")
    print("| Case | Right? | Error | ms | Peer | Its ms | Ratio | Compiling, s |")
    print("|---|---|--:|--:|---|--:|--:|--:|")
    failed = False
    for name, case in CASES.items():
        ours, error, right, peer_name, peer = case()
        mine, theirs = 1e3 * race(ours, peer)
        failed |= not right
        checked = f"{name} | {'yes' if right else '**NO**'} | {error:.0e}"
        timed = f"{mine:.3g} | {peer_name} | {theirs:.3g} | {theirs / mine:.2g}"
        print(f"| {checked} | {timed} | {ours.seconds:.1f} |", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
