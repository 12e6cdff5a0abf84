"""Small random problems of the best subset, and their optima by trying every support."""

from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.tree_util import Partial

import jaxlrn

SAMPLES, SIZE = 60, 14
KINDS = ("no ridge", "non-negative", "box", "simplex", "groups")
LABELS = np.array([7, 7, 2, 9, 2, 2, -1, 4, 4, 30, 5, 7, 11, 9])


def loss(x, features, targets, intercept):
    return jnp.mean((features @ x["w"] + intercept * x["b"] - targets) ** 2) / 2


def clipped(low, high, x):
    return x | {"w": jnp.clip(x["w"], low, high)}


@jax.jit  # or with 64-bit types on, each float32 call would compile anew
def on_simplex(x):
    with jax.numpy_dtype_promotion("standard"):
        return x | {"w": optax.projections.projection_simplex(x["w"])}


class Subset(NamedTuple):
    kind: str
    r: int
    ridge: float
    features: np.ndarray
    targets: np.ndarray
    intercept: float = 0.0  # its factor
    box: tuple[float, float] = (-np.inf, np.inf)

    def solve(self, dtype, w0=None, **options):
        if self.kind in ("non-negative", "box"):
            options["constraint"] = Partial(clipped, *np.array(self.box, dtype))
        options |= {"simplex": {"constraint": on_simplex}, "groups": {"groups": LABELS}}.get(
            self.kind, {}
        )
        args = tuple(np.asarray(a, dtype) for a in (self.features, self.targets, self.intercept))
        x0 = {"w": np.zeros(SIZE, dtype) if w0 is None else w0.astype(dtype), "b": dtype(0)}
        ridge = options.pop("ridge", {"w": self.ridge, "b": 0.0})
        return jaxlrn.minimize(
            loss, x0, r={"w": self.r, "b": None}, ridge=ridge, args=args, **options
        )

    def objective(self, x):
        w = np.asarray(x["w"], float)
        errors = self.features @ w + self.intercept * float(x["b"]) - self.targets
        return np.mean(errors**2) / 2 + self.ridge / 2 * w @ w

    def best(self):
        labels = LABELS if self.kind == "groups" else np.arange(SIZE)
        choices = combinations(np.unique(labels), self.r)
        return min(self.on_support(np.isin(labels, chosen)) for chosen in choices)

    def on_support(self, support):
        """Bounded least squares. The simplex's sum is a row of a very large weight."""
        a, b = (
            v - bool(self.intercept) * v.mean(0) for v in (self.features[:, support], self.targets)
        )
        a = np.r_[a / len(b) ** 0.5, self.ridge**0.5 * np.eye(a.shape[1])]
        b = np.r_[b / len(b) ** 0.5, np.zeros(a.shape[1])]
        if self.kind == "simplex":
            heavy = 1e5 * abs(a).max()
            w = scipy.optimize.nnls(np.r_[a, heavy + 0 * a[:1]], np.r_[b, heavy])[0]
        else:
            w = np.linalg.lstsq(a, b, rcond=None)[0]
            if w.min() < self.box[0] or w.max() > self.box[1]:
                w = scipy.optimize.lsq_linear(a, b, self.box, method="bvls", tol=1e-14).x
        return np.sum((a @ w - b) ** 2) / 2


def draw(rng, kind):
    """Correlated features, at times with large means or in odd units. A third have no ridge."""
    features = rng.normal(size=(SAMPLES, SIZE)) + rng.uniform(0, 2) * rng.normal(size=(SAMPLES, 1))
    units = 10 ** (rng.uniform(-2, 2) + rng.choice([0, 0, 1]) * rng.uniform(-1, 1, SIZE))
    features = (features + rng.choice([0, 0, 3, 10])) * units
    w = rng.normal(size=SIZE) * (rng.random(SIZE) < 0.6) / units
    box, reach = (-np.inf, np.inf), np.float32(np.median(abs(w[w != 0]))).item()
    if kind == "simplex":
        w = rng.dirichlet(np.ones(SIZE))
    elif kind in ("non-negative", "box"):
        w, box = (
            np.where(rng.random(SIZE) < 0.6, abs(w), w),
            (0, np.inf) if kind != "box" else (-reach, reach),
        )
    intercept, signal = rng.random() < 0.5, features @ w
    targets = signal + signal.std() * (
        5 * intercept + 10 ** rng.uniform(-1.5, 0) * rng.normal(size=SAMPLES)
    )
    ridge = (
        np.median(units) ** 2
        * 10 ** rng.uniform(-3, 0)
        * (kind != "no ridge" and rng.random() < 2 / 3)
    )
    ridge, features, targets = (np.float32(a).astype(float) for a in (ridge, features, targets))
    return Subset(kind, int(rng.integers(1, 5)), float(ridge), features, targets, intercept, box)
