"""Answers that share no code with the package: NumPy root finding, CVXPY, a certificate."""

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

EXPONENT = {"frobenius": 2.0, "spectral": np.inf, "nuclear": 1.0}


def conjugate(p):
    return np.inf if p == 1 else 1.0 if p == np.inf else p / (p - 1)


def spectrum(x):
    x = np.asarray(x, np.result_type(np.asarray(x), np.float64))
    return np.sort(abs(x))[::-1] if x.ndim == 1 else np.linalg.svd(x, compute_uv=False)


def weighted_lp(values, weights, p):
    values, weights = values[weights > 0], weights[weights > 0]
    peak = values.max()
    if p == np.inf or peak == 0:
        return peak
    return peak * np.sum(weights * (values / peak) ** p) ** (1 / p)


def dual_norm(x, r, p):
    z = spectrum(x)
    return weighted_lp(z, np.clip(r - np.arange(z.size), 0, 1), conjugate(p))


def norm(x, r, p):
    z = spectrum(x)
    r = min(r, z.size)
    heads = np.arange(int(np.ceil(r)))
    level = np.cumsum(z[::-1].astype(np.longdouble))[::-1][heads].astype(float) / (r - heads)
    h = np.argmax(z[heads] <= level)
    return weighted_lp(np.append(z[:h], level[h]), np.append(np.ones(h), r - h), p)


def certificate_gap(z, x, weight, r, p):
    """0 exactly when x = prox of weight * norm at z; relative to the size of z."""
    z, x = (np.asarray(a, np.result_type(a.dtype, np.float64)) for a in (z, x))
    infeasible = max(dual_norm(z - x, r, p) - weight, 0) / dual_norm(z, r, p)
    slack = np.vdot(x, z - x).real - weight * norm(x, r, p)
    return max(infeasible, abs(slack) / np.vdot(z, z).real)


class Path:
    """The Frobenius or spectral solution path of a real vector, by brute-force roots."""

    def __init__(self, x, gauge):
        self.x, self.spectral = np.asarray(x, np.float64), gauge == "spectral"
        self.z = np.sort(abs(self.x))
        long = self.z.astype(np.longdouble)
        self.below = np.append(0, np.cumsum(long))
        self.squares = np.append(np.cumsum(long[::-1] ** 2)[::-1], 0)

    def mass_above(self, cut):
        i = np.searchsorted(self.z, cut, "right")
        return self.below[-1] - self.below[i] - (self.z.size - i) * np.longdouble(cut)

    def point(self, parameter, r):
        def fill(theta):
            level = parameter if self.spectral else parameter * theta
            return float((self.mass_above(theta) - self.mass_above(theta + level)) / level - r)

        peak, floor = self.z[-1], 1e-30 * self.z[-1]
        theta = 0.0
        if self.spectral and fill(0.0) > 0:
            theta = root(fill, 0.0, peak)
        elif not self.spectral and np.count_nonzero(self.z > floor) > r:
            edge = self.z[-int(np.ceil(r))] / (2 + 2 * parameter)
            theta = root(fill, edge, peak) if fill(edge) > 0 else 2 * edge
        if self.spectral:
            return theta, parameter, float(self.mass_above(theta + parameter) + r * theta)
        i = np.searchsorted(self.z, theta * (1 + parameter), "right")
        head = self.squares[i] / (1 + parameter) ** 2
        dual = float(np.sqrt(head + (r - self.z.size + i) * theta**2))
        return theta, parameter * dual, dual

    def solve(self, excess, r):
        """The x at which excess(norm of x, dual norm of the rest) = 0."""
        r, p = min(r, self.z.size), np.inf if self.spectral else 2
        if excess(0, dual_norm(self.x, r, p)) >= 0:
            return np.zeros_like(self.x)
        whole = norm(self.x, r, p)
        if excess(whole, 0) <= 0:
            return self.x
        low, high = (1e-9 * self.z[-1], whole) if self.spectral else (1e-9, 1e16)
        parameter = np.exp(
            root(lambda u: excess(*self.point(np.exp(u), r)[1:]), np.log(low), np.log(high), 1e-15)
        )
        z, theta = abs(self.x), self.point(parameter, r)[0]
        cap = parameter if self.spectral else z * parameter / (1 + parameter)
        return np.sign(self.x) * np.clip(z - theta, 0, cap)


def root(function, low, high, xtol=1e-300):
    return brentq(function, low, high, xtol=xtol, rtol=1e-15, maxiter=1000)


def vectors(n, rng):
    """Inputs that break samples, prefix sums and searches."""
    gaussian = rng.normal(size=n)
    spikes = np.zeros(n)
    spikes[rng.choice(n, max(1, n // 300), replace=False)] = 1
    return {
        "gaussian": gaussian,
        "sorted": np.sort(abs(gaussian)),
        "constant": np.full(n, 0.7),
        "nearly constant": 1 + 1e-5 * gaussian,
        "periodic": np.sin(np.arange(n) * np.pi / 8) + (np.arange(n) % 64 == 0),
        "tied": np.round(1.5 * gaussian) + (np.arange(n) == 0),
        "heavy tailed": rng.standard_cauchy(n),
        "log uniform": np.exp(rng.uniform(-30, 0, n)),
        "almost all zero": spikes * gaussian,
        "signal and noise": 1e-3 * gaussian + (np.arange(n) % 10 == 0) * (2 + rng.random(n)),
    }


def cvx_dual_norm(y, r, p):
    """The dual norm of a real vector, as a CVXPY expression. r may be fractional."""
    q = conjugate(p)
    if q == np.inf:
        return cp.norm_inf(y), []
    # sum of the r largest |y|^q <= t^q, in a form that is jointly convex in (y, t).
    t, share = cp.Variable(nonneg=True), cp.Variable(y.size, nonneg=True)
    cut = cp.Variable(nonneg=True)
    if q == 1:
        return t, [r * cut + cp.sum(cp.pos(cp.abs(y) - cut)) <= t]
    cones = [cp.PowCone3D(share, t * np.ones(y.size), y, 1 / q)]
    return t, [*cones, r * cut + cp.sum(cp.pos(share - cut)) <= t]


def minimise(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status.startswith("optimal")
    return problem.value


def sdp_norm(m, r, gauge):
    """Half the squared Frobenius-gauge norm, or the spectral-gauge norm, of a wide matrix."""
    rows, columns = m.shape
    w1, w2 = cp.Variable((rows, rows), PSD=True), cp.Variable((columns, columns), PSD=True)
    if gauge == "frobenius":
        block = cp.bmat([[np.eye(rows) - w1, m], [m.T, w2]])
        return cp.trace(w2) / 2, [block >> 0, cp.trace(w1) == rows - r]
    k = cp.Variable()
    block = cp.bmat([[k * np.eye(rows) - w1, m], [m.T, k * np.eye(columns) - w2]])
    return k, [block >> 0, cp.trace(w1) + cp.trace(w2) == k * (rows + columns - 2 * r)]
