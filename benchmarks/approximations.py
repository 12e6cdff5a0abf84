"""Answers of rank r on defaults, beside local methods, each of which stops by its own rule."""

import runpy
from functools import partial
from pathlib import Path

import answers
import jax.numpy as jnp
import numpy as np
import pymanopt
from scipy.linalg import hankel
from scipy.sparse.linalg import svds
from timing import Row, compare, compiled, race

import jaxlrn

REAL_DATA = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "real_data.py"))
norm = np.linalg.norm


def beside(case, ours, peer_name, peer, objective, target=3):
    """`objective` measures the answer of either side."""
    found = ours()
    mine, theirs = objective(np.asarray(found.x)), objective(peer())
    answers.require(found.converged and mine <= 1.001 * theirs, f"{case}: {mine} > {theirs}")
    note = f"objective {mine:.6g} against {theirs:.6g}, bound {found.lower_bound:.6g}"
    return compare(case, ours, peer_name, peer, target, f"{note}, {found.iterations} iterations")


def truncated(x, r):
    if min(x.shape) > 20 * r:
        u, sigma, vh = svds(x, r, random_state=0)
        return (u * sigma) @ vh
    u, sigma, vh = np.linalg.svd(x, full_matrices=False)
    return (u[:, :r] * sigma[:r]) @ vh[:r]


def cadzow(signal, r):
    """Until the Hankel matrix is within 0.1% of the error from rank r, or 500 times."""
    rows, x = len(signal) // 2, signal
    places = np.add.outer(np.arange(rows), np.arange(len(signal) + 1 - rows)).ravel()
    counts = np.bincount(places)
    for _ in range(500):
        h = hankel(x[:rows], x[rows - 1 :])
        low = truncated(h, r)
        if norm(h - low) <= 1e-3 * norm(np.sqrt(counts) * (x - signal)):
            break
        real, imag = (np.bincount(places, part.ravel()) / counts for part in (low.real, low.imag))
        x = real + 1j * imag if np.iscomplexobj(signal) else real
    return x


def signals():
    hlsvd, signal = REAL_DATA["hlsvd"](), REAL_DATA["spectroscopy"]()

    def by_hlsvd():
        result = hlsvd["hlsvd"](signal, 20, 1.0)
        return hlsvd["create_hlsvd_fids"](result, 1024, 1.0, sum_results=True, convert=False)

    ours = compiled(partial(jaxlrn.approximate_signal, r=20), signal)
    case, error = "spectroscopy, r = 20", lambda x: norm(x - signal)
    yield beside(case, ours, "hlsvdpropy", by_hlsvd, error, target=None)
    yield beside(case, ours, "Cadzow", partial(cadzow, signal, 20), error)
    record = REAL_DATA["co2"]()
    ours = compiled(partial(jaxlrn.approximate_signal, r=7), record.to_numpy())
    peer = partial(cadzow, record.interpolate().to_numpy(), 7)
    yield beside("CO2, r = 7", ours, "Cadzow", peer, lambda x: norm((x - record).dropna()))


def long_signals():
    solves = []
    for length in (10**4, 10**5):
        rng, t = np.random.default_rng(0), np.arange(length)[:, None]
        poles = np.exp(-rng.uniform(0, 3, 5) / length + 1j * rng.uniform(0.05, 3, 5))
        noise = rng.normal(size=length)
        signal = (poles**t).sum(axis=1).real + noise
        solves.append(compiled(partial(jaxlrn.approximate_signal, r=10), signal))
        found = solves[-1]()
        answers.require(found.converged and found.objective < norm(noise), f"{length} samples")
    (short, long), case = solves, "signal of 100000 samples, r = 10"
    mine, theirs = race(long, short)
    yield Row(case, mine, "10 x 10000", 10 * theirs, None, long.seconds, f"gap {found.gap:.1%}")
    yield Row(
        f"temporaries, {case}", long.temporaries, "10 x 10000", 10 * short.temporaries, unit="B"
    )


def hard_imputation(observed, r):
    """From column means, until the objective falls by less than 1e-5 of itself."""
    known, last = ~np.isnan(observed), np.inf
    x = np.broadcast_to(np.nanmean(observed, axis=0), observed.shape)
    for _ in range(3000):
        x = truncated(np.where(known, observed, x), r)
        last, before = norm((x - observed)[known]), last
        if last > (1 - 1e-5) * before:
            break
    return x


def gaps():
    for size, fraction, mean in ((200, 0.3, 0), (200, 0.3, 1000), (1000, 0.1, 0)):
        rng, r = np.random.default_rng(0), 5 + (mean != 0)
        noisy = rng.normal(size=(size, 5)) @ rng.normal(size=(5, size)) + mean
        noisy += 0.1 * rng.normal(size=noisy.shape)
        observed = np.where(rng.random(noisy.shape) < fraction, noisy, np.nan)
        yield beside(
            f"{size} x {size}, {fraction:.0%} known, mean {mean}",
            compiled(partial(jaxlrn.approximate_matrix, r=r), observed),
            "hard imputation",
            partial(hard_imputation, observed, r),
            lambda x, observed=observed: np.sqrt(np.nansum((x - observed) ** 2)),
        )


def by_pymanopt(target, r):
    """Trust regions on factors with unit columns, from the leading eigenvectors."""
    manifold = pymanopt.manifolds.Oblique(r, len(target))
    function = pymanopt.function.numpy(manifold)

    @function
    def cost(u):
        return norm(u.T @ u - target) ** 2

    @function
    def gradient(u):
        return 4 * ((u @ u.T) @ u - u @ target)

    @function
    def hessian(u, d):
        return 4 * ((u @ u.T) @ d + (d @ u.T + u @ d.T) @ u - d @ target)

    values, vectors = np.linalg.eigh(target)
    start = (vectors[:, -r:] * np.sqrt(values[-r:])).T
    problem = pymanopt.Problem(
        manifold, cost, euclidean_gradient=gradient, euclidean_hessian=hessian
    )
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
    u = optimizer.run(problem, initial_point=start / norm(start, axis=0)).point
    return u.T @ u


def correlations():
    def unit_diagonal(x):
        return jnp.fill_diagonal(x, 1, inplace=False)

    for size, r in ((100, 10), (500, 2), (500, 5), (500, 10), (500, 20)):
        i = np.arange(size)
        target = 0.5 + 0.5 * np.exp(-0.05 * abs(i[:, None] - i))
        solve = partial(jaxlrn.approximate_matrix, r=r, psd=True, constraint=unit_diagonal)
        yield beside(
            f"correlations, {size} x {size}, r = {r}",
            compiled(solve, target),
            "pymanopt",
            partial(by_pymanopt, target, r),
            lambda x, target=target: norm(x - target),
        )


GROUPS = [signals, long_signals, gaps, correlations]
