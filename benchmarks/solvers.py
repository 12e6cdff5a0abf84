"""Whole solves, each at the loosest tolerance that reaches the same relative error."""

import contextlib
import io
from functools import partial

import answers
import cvxpy as cp
import jax.numpy as jnp
import lripy
import numpy as np
from scipy.linalg import hankel
from timing import Row, compare, compiled, race

import jaxlrn

ERROR = 1e-6
TOLERANCES = [10.0**-digits for digits in range(5, 13)]


def loosest(solve, truth, what):
    """The first tolerance at which `solve` comes within ERROR of the truth."""
    for tolerance in TOLERANCES:
        if answers.relative_error(solve(tolerance), truth) <= ERROR:
            return tolerance
    raise RuntimeError(f"Wrong answer: {what} never reaches a relative error of {ERROR}")


def at_equal_accuracy(case, solve, data, peer_name, peer, truth):
    probe = compiled(lambda data, rtol: solve(data, rtol=rtol), data, 1.0)
    rtol = loosest(lambda rtol: probe.executable(data, rtol).x, truth, case)
    ours = probe._replace(arguments=(probe.arguments[0], rtol))
    peer = partial(peer, loosest(peer, truth, peer_name))
    return compare(case, ours, peer_name, peer, note=f"{ours().iterations} iterations")


def quietly(function, *arguments, **options):
    with contextlib.redirect_stdout(io.StringIO()):
        return function(*arguments, **options)[0]


def sdp(x, r, linear, constraints, tolerance):
    """Minimise half the squared Frobenius-gauge norm of a square x, minus `linear`."""
    n = x.shape[0]
    w, p = cp.Variable((n, n), PSD=True), cp.Variable((n, n), symmetric=True)
    cone = [cp.bmat([[np.eye(n) - w, x], [x.T, p]]) >> 0, cp.trace(w) == n - r]
    problem = cp.Problem(cp.Minimize(cp.trace(p) / 2 - linear), cone + constraints)
    problem.solve(solver="SCS", eps=tolerance)
    return x.value


def low_rank(n, rank, fraction):
    """A matrix of Frobenius norm about sqrt(n rank), which suits LRIPy's step of 1."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, n)) / np.sqrt(n)
    return truth, np.where(rng.random((n, n)) < fraction, truth, np.nan)


def complete_by_lripy(observed, r, tolerance):
    known, start = ~np.isnan(observed), np.zeros_like(observed)
    return quietly(lripy.drcomplete, np.nan_to_num(observed), known, r, 2, Z0=start, tol=tolerance)


def complete_by_sdp(observed, r, tolerance):
    x, known = cp.Variable(observed.shape), ~np.isnan(observed)
    return sdp(x, r, 0, [x[known] == observed[known]], tolerance)


def completion():
    for n, name, peer in (
        (40, "CVXPY, SCS", complete_by_sdp),
        (40, "LRIPy", complete_by_lripy),
        (200, "LRIPy", complete_by_lripy),
    ):
        truth, observed = low_rank(n, n // 20, 0.5)
        solve, peer = partial(jaxlrn.complete_matrix, r=n // 20), partial(peer, observed, n // 20)
        yield at_equal_accuracy(f"complete_matrix {n} x {n}", solve, observed, name, peer, truth)


def hankel_by_lripy(h, r, tolerance):
    return quietly(lripy.drhankelapprox, h, r, tol=tolerance)


def hankel_by_sdp(h, r, tolerance):
    n = len(h)
    response = cp.Variable(2 * n - 1)
    x = cp.vstack([response[i : i + n] for i in range(n)])
    return sdp(x, r, cp.sum(cp.multiply(x, h)), [], tolerance)


def hankel_approximation():
    for n, name, peer in (
        (40, "CVXPY, SCS", hankel_by_sdp),
        (40, "LRIPy", hankel_by_lripy),
        (200, "LRIPy", hankel_by_lripy),
    ):
        times = np.arange(2 * n - 1)
        response = np.exp(-times / n) * (np.cos(0.3 * times) + np.sin(1.1 * times))
        response += 0.1 * np.random.default_rng(0).normal(size=times.size)
        h = hankel(response[:n], response[n - 1 :])
        solve = partial(jaxlrn.approximate_hankel, r=4)
        truth = hankel_by_lripy(h, 4, 1e-12)
        case = f"approximate_hankel {n} x {n}"
        yield at_equal_accuracy(case, solve, h, name, partial(peer, h, 4), truth)


def svd(x):
    return jnp.linalg.svd(x, full_matrices=False)


def case_study():
    u = np.linalg.svd(hankel(np.ones(500)))[0][:, :50]
    truth = u @ u.T
    options = {"r": 50, "gauge": "spectral", "hermitian": True, "atol": 1e-8, "rtol": 0}
    ours = compiled(partial(jaxlrn.complete_matrix, **options), np.where(truth > 0, truth, np.nan))
    solution = ours()
    answers.require(solution.converged, "the case study did not converge")
    answers.require_close(solution.x, truth, ERROR, "the case study")
    mine, one_svd = race(ours, compiled(svd, solution.state))
    note = (
        f"{solution.iterations} iterations, error {answers.relative_error(solution.x, truth):.0e}"
    )
    yield Row("the paper's case study", mine, "1309 SVDs", 1309 * one_svd, 6, ours.seconds, note)


def growth():
    for n in (200, 500, 1000, 2000):
        # 20% of the entries are too few to determine the smallest matrix.
        truth, observed = low_rank(n, 10, 0.2 if n > 200 else 0.4)
        ours = compiled(partial(jaxlrn.complete_matrix, r=10), observed)
        solution = ours()
        answers.require(solution.certified, f"completion at {n} is not certified")
        answers.require_close(solution.x, truth, ERROR, f"completion at {n}")
        mine, one_svd = race(ours, compiled(svd, solution.state))
        target, note = 1 / 2.5 if n == 2000 else None, f"{solution.iterations} iterations"
        yield Row(f"completion, {n} x {n}", mine, "one SVD", one_svd, target, ours.seconds, note)
    memory = ours.executable.memory_analysis()
    total = memory.temp_size_in_bytes + memory.output_size_in_bytes + observed.nbytes
    yield Row(
        f"memory of completion, {n} x {n}", total, "the matrix", truth.nbytes, 1 / 16, unit="B"
    )


GROUPS = [completion, hankel_approximation, case_study, growth]
