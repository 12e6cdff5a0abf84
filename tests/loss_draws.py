"""Random statistical models for `minimize`, and their best objectives by other methods.

Every loss of one form shares a program. The judges work in float64, so they need `jax_enable_x64`.
"""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.scipy.special import xlogy

import jaxlrn

SAMPLES, DISPERSION = 60, 5.0
SHAPES = {"regression": (8, 6), "subset": (10,), "table": (20, 12)}


def cox(scores, order):
    """The partial likelihood for each column. `order` lists the samples from the last event back,
    counted from 1, with a minus for one that was censored."""
    scores = jnp.take_along_axis(scores, abs(order).astype(np.int32) - 1, 0)
    scores -= jax.lax.stop_gradient(scores.max(0, keepdims=True))
    at_risk = jnp.tri(len(scores), dtype=scores.dtype) @ jnp.exp(scores)
    return jnp.where(order > 0, jnp.log(at_risk) - scores, 0)


def negative_binomial(e, y):
    shrunk = jnp.logaddexp(e, np.log(DISPERSION).item()) - jnp.log(y + DISPERSION)
    return xlogy(y, y) - y * e + (y + DISPERSION) * shrunk


LOSSES = {
    "Poisson deviance": lambda e, y: jnp.exp(e) - y * e - y + xlogy(y, y),
    "Poisson": lambda e, y: jnp.exp(e) - y * e,
    "Gamma": lambda e, y: y * jnp.exp(-e) + e - jnp.log(y) - 1,
    "negative binomial": negative_binomial,
    "softmax": lambda e, y: -y * jax.nn.log_softmax(e, -1),
    "logistic": lambda e, y: jnp.logaddexp(0, e) - y * e,
    "Cox": cox,
    "pseudo-Huber": lambda e, y: jnp.sqrt(1 + (e - y) ** 2) - 1,
}


def responses(rng, kind, e):
    if kind.startswith("Poisson"):
        return rng.poisson(np.exp(e))
    if kind == "negative binomial":
        return rng.poisson(np.exp(e) * rng.gamma(DISPERSION, 1 / DISPERSION, e.shape))
    if kind == "Gamma":
        return np.exp(e) * rng.gamma(4, 1 / 4, e.shape)
    if kind == "softmax":
        return rng.multinomial(5, np.exp(e) / np.exp(e).sum(-1, keepdims=True))
    if kind == "logistic":
        return e + rng.logistic(size=e.shape) > 0
    if kind == "Cox":
        return (1 + np.argsort(-rng.exponential(np.exp(-e)), 0)) * rng.choice(
            [1, 1, 1, -1], e.shape
        )
    return e + 0.3 * rng.standard_t(2, e.shape)


def loss(x, features, offsets, y, kind, unit):
    """A table has no features, and an intercept for each row as well as for each column."""
    scores = x["w"] + x["a"][:, None] if features is None else features @ x["w"]
    scores += x["b"][None] + offsets
    return unit * jax.lax.switch(
        kind, [lambda e, f=f: jnp.sum(f(e, y)) for f in LOSSES.values()], scores
    )


class Model(NamedTuple):
    kind: str
    r: int
    ridge: dict
    args: tuple
    truth: dict
    saturated: float  # the least loss of any scores, which the deviance is measured from

    def solve(self, dtype, x0=None, **options):
        x0 = jax.tree.map(np.zeros_like, self.truth) if x0 is None else x0
        x0, args = jax.tree.map(
            lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, (x0, self.args)
        )
        r = dict.fromkeys(x0) | {"w": self.r}
        return jaxlrn.minimize(loss, x0, r=r, max_rank=4, ridge=self.ridge, args=args, **options)

    def objective(self, x):
        return float(
            _objective(jax.tree.map(lambda a: np.asarray(a, float), x), self.ridge, self.args)
        )

    def best(self, rng):
        """By trying every support, or by L-BFGS on factors from the truth and two random starts."""
        if self.truth["w"].ndim == 1:
            supports = np.array(list(combinations(range(len(self.truth["w"])), self.r)))
            supports = np.resize(supports, (210, self.r))
            return float(
                np.nanmin(
                    _on_supports(np.eye(10)[supports].sum(1), self.truth, self.ridge, self.args)
                )
            )
        u, sigma, vh = np.linalg.svd(self.truth["w"])
        features, kept = self.args[0], 1.0 * (np.arange(4) < self.r)
        units = np.ones(len(u)) if features is None else 1 / features.std(0)
        start = self.truth | {"w": (u[:, :4] * (sigma[:4] + 1e-3) / units[:, None], vh[:4])}
        flat, unravel = jax.flatten_util.ravel_pytree(_centred(start, self.truth["w"], features, 1))
        both = partial(
            _on_factors, unravel, kept=kept, units=units, ridge=self.ridge, args=self.args
        )
        starts = [np.asarray(flat)]
        for _ in range(2):
            noise = jax.tree.map(lambda a: 0.1 * rng.normal(size=a.shape), start["w"])
            starts.append(
                np.asarray(jax.flatten_util.ravel_pytree(unravel(flat) | {"w": noise})[0])
            )
        size = abs(self.objective(self.truth) - self.saturated)

        def evaluate(v):
            value, gradient = jax.device_get(both(v))
            return (value - self.saturated) / size, gradient / size

        options = {"ftol": 1e-10, "gtol": 0, "maxiter": 1000}
        ends = [
            scipy.optimize.minimize(evaluate, v, jac=True, method="L-BFGS-B", options=options)
            for v in starts
        ]
        return np.nanmin([end.fun for end in ends]) * size + self.saturated


def draw(rng, form, kind):
    """Correlated features, at times in odd units or with large means; counts of up to 1e4."""
    shape, r = SHAPES[form], int(rng.integers(1, 5))
    if form == "subset":
        w = rng.normal(size=shape) * (rng.random(shape) < 0.4)
    else:
        w = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    features, level = None, rng.uniform(-1, 8) * (kind not in ("logistic", "softmax"))
    if form != "table":
        features = rng.normal(size=(SAMPLES, shape[0])) + rng.uniform(0, 2) * rng.normal(
            size=(SAMPLES, 1)
        )
    signal = w if features is None else features @ w
    w *= (
        10 ** rng.uniform(-1, 0)
        / (signal.std() or 1)
        * (30 if kind == "pseudo-Huber" and rng.random() < 0.3 else 1)
    )
    truth = {"w": w, "b": np.array(level + 0.5 * rng.normal(size=shape[1:]))}
    offsets = rng.choice([0, 0.5]) * rng.normal(size=signal.shape)
    if features is None:
        truth["a"] = 0.7 * rng.normal(size=shape[0])
    scores = (w + truth["a"][:, None] if features is None else features @ w) + truth["b"] + offsets
    y = responses(rng, kind, scores)
    if features is not None:
        means, units = (
            rng.choice([0, 0, 3, 100]),
            10 ** (rng.choice([0, 0, 1.5]) * rng.uniform(-1, 1, shape[0])),
        )
        features = (features + means) * units
        truth = {"w": (w.T / units).T, "b": np.array(truth["b"] - means * w.sum(0))}
    unit = 10 ** rng.uniform(-6, 4)
    ridge = unit * (SAMPLES if form != "table" else 10) * 10 ** rng.uniform(-3, 0)
    features, offsets, y, unit, ridge = jax.tree.map(
        lambda a: np.asarray(a, np.float32).astype(float), (features, offsets, y, unit, ridge)
    )
    ridges = dict.fromkeys(truth, ridge * (rng.random() < 0.2)) | {"w": ridge}
    saturated = unit * np.sum(y - scipy.special.xlogy(y, y)) if kind == "Poisson" else 0.0
    args = features, offsets, y, np.int32(list(LOSSES).index(kind)), unit
    return Model(kind, r, ridges, args, truth, saturated)


@jax.jit
def _objective(x, ridge, args):
    return loss(x, *args) + sum(ridge[name] / 2 * jnp.sum(x[name] ** 2) for name in x)


def _centred(x, w, features, sign):
    return x if features is None else x | {"b": x["b"] + sign * features.mean(0) @ w}


@partial(jax.jit, static_argnums=0)
@partial(jax.value_and_grad, argnums=1)
def _on_factors(unravel, flat, *, kept, units, ridge, args):
    x = unravel(flat)
    w = (units[:, None] * x["w"][0] * kept[None]) @ x["w"][1]
    return _objective(_centred(x | {"w": w}, w, args[0], -1), ridge, args)


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None, None))
def _on_supports(mask, truth, ridge, args):
    """Newton's method, with the best of several step lengths."""

    def objective(v):
        w = mask * v[:-1] / args[0].std(0)
        return _objective(_centred({"w": w, "b": v[-1]}, w, args[0], -1), ridge, args)

    def step(_, v):
        hessian = jax.hessian(objective)(v)
        newton = jnp.linalg.solve(
            hessian + 1e-10 * jnp.trace(hessian) * jnp.eye(len(v)), jax.grad(objective)(v)
        )
        trials = v[None] - jnp.array([1, 0.3, 0.03, 1e-3, 0])[:, None] * newton[None]
        return trials[jnp.nanargmin(jax.vmap(objective)(trials))]

    start = jnp.append(0 * mask, _centred(truth, truth["w"], args[0], 1)["b"])
    return objective(jax.lax.fori_loop(0, 15, step, start))
