"""Checks that a timed answer is right, in NumPy and float64."""

import numpy as np

EXPONENT = {"frobenius": 2.0, "spectral": np.inf}


def require(condition, what):
    if not condition:
        raise RuntimeError(f"Wrong answer: {what}")


def relative_error(actual, expected):
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)


def require_close(actual, expected, tolerance, what):
    error = relative_error(actual, np.asarray(expected))
    require(error <= tolerance, f"{what} is off by {error:.1e}")


def spectrum(x):
    x = np.asarray(x, np.float64)
    return np.sort(abs(x))[::-1] if x.ndim == 1 else np.linalg.svd(x, compute_uv=False)


def condensed(x, r):
    """The r-vector on which a gauge gives the low-rank inducing norm of x."""
    z = spectrum(x)
    level = np.cumsum(z[::-1])[::-1][:r] / np.arange(r, 0, -1)
    heads = np.argmax(z[:r] <= level)
    return np.append(z[:heads], np.full(r - heads, level[heads]))


def lp(p):
    """The lp gauge and its dual."""
    q = 1 if p == np.inf else np.inf if p == 1 else p / (p - 1)
    return (lambda x: np.linalg.norm(x, p)), (lambda y: np.linalg.norm(y, q))


def dual_norm(y, r, p):
    return lp(p)[1](spectrum(y)[:r])


def require_prox(z, x, weight_of, r, gauges, what):
    """The optimality certificate of x as the prox of f(norm) at z; `weight_of` is f'."""
    tolerance = 1e-9 if x.dtype == np.float64 else 2e-4
    z, x = np.asarray(z, np.float64), np.asarray(x, np.float64)
    gauge, dual = gauges
    norm = gauge(condensed(x, r))
    weight = weight_of(norm)
    infeasible = (dual(spectrum(z - x)[:r]) - weight) / dual(spectrum(z)[:r])
    slack = abs(np.vdot(x, z - x) - weight * norm) / np.vdot(z, z)
    gap = max(infeasible, slack)
    require(gap <= tolerance, f"{what} misses its certificate by {gap:.1e}")


def require_gradient(loss, gradient, z, what):
    """A central difference along a random direction."""
    direction, step = np.random.default_rng(1).normal(size=z.shape), 1e-7
    expected = (loss(z + step * direction) - loss(z - step * direction)) / (2 * step)
    error = abs(np.vdot(gradient, direction) - expected) / np.linalg.norm(gradient)
    require(error <= 1e-3, f"the gradient of {what} is off by {error:.1e}")
