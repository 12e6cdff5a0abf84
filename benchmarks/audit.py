"""Random problems for `minimize`, on defaults and judged in float64. Any false claim is printed.

python benchmarks/audit.py losses    # statistical models, in both precisions
python benchmarks/audit.py subsets   # small best subsets, in float32
"""

import argparse
import sys
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxlrn

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import loss_draws  # noqa: E402
import subset_draws  # noqa: E402

FAULTS = "bound too high", "false certificate", "worse than the start", "NaN", "called not convex"
STATES, PROBES = 4, 40


def likelihood(x, probes, shares):
    return -shares @ jnp.log(jnp.einsum("ki,ij,kj->k", probes.conj(), x, probes).real)


def with_trace_one(x):
    return x + (1 - jnp.trace(x)) / STATES * jnp.eye(STATES, dtype=x.dtype)


class Tomography:
    """A density matrix from the counts in ten random bases, starting at the mixed state."""

    kind = "density matrix"

    def __init__(self, rng):
        def gaussian(*shape):
            return rng.normal(size=shape) + 1j * rng.normal(size=shape)

        self.r, self.ridge, self.root = (
            int(rng.integers(1, 4)),
            10 ** rng.uniform(-3, 0),
            gaussian(STATES, 2),
        )
        self.probes = np.complex64(
            np.linalg.qr(gaussian(PROBES // STATES, STATES, STATES))[0]
        ).astype(complex)
        chances, shots = (
            np.sum(abs(self.probes.conj() @ self.root) ** 2, -1),
            int(10 ** rng.uniform(2, 4)),
        )
        counts = rng.multinomial(shots, chances / chances.sum(1, keepdims=True))
        self.probes, self.shares = (
            self.probes.reshape(-1, STATES),
            np.float32(counts.ravel() / shots).astype(float),
        )
        self.saturated, self.start = scipy.special.entr(self.shares).sum(), np.eye(STATES) / STATES

    def solve(self, dtype):
        complex_ = np.result_type(dtype, np.complex64)
        args = self.probes.astype(complex_), self.shares.astype(dtype)
        limits = {"r": self.r, "max_rank": 3, "psd": True, "constraint": with_trace_one}
        return jaxlrn.minimize(
            likelihood, self.start.astype(complex_), ridge=self.ridge, args=args, **limits
        )

    def objective(self, x):
        return float(_of_state(np.asarray(x, complex), self.ridge, self.probes, self.shares))

    def best(self, rng):
        both = partial(
            _of_root,
            kept=1.0 * (np.arange(3) < self.r),
            args=(self.ridge, self.probes, self.shares),
        )
        starts = 1e-2 * rng.normal(size=(3, 2, STATES, 3)) * [[[[1]]], [[[100]]], [[[100]]]]
        starts[0, :, :, :2] += (
            np.linalg.svd(self.root, False)[0].view(float).reshape(STATES, 2, 2).transpose(2, 0, 1)
        )
        ends = (
            scipy.optimize.minimize(
                lambda v: jax.device_get(both(v)), v.ravel(), jac=True, method="L-BFGS-B", tol=1e-12
            )
            for v in starts
        )
        return np.nanmin([end.fun for end in ends])


@jax.jit
def _of_state(x, ridge, *args):
    return likelihood(x, *args) + ridge / 2 * jnp.vdot(x, x).real


@jax.jit
@jax.value_and_grad
def _of_root(parts, kept, args):
    root = jax.lax.complex(*parts.reshape(2, STATES, 3)) * kept
    return _of_state(root @ root.conj().T / jnp.vdot(root, root), *args)


def judged(problem, found, best, start, label):
    """The faults, and the objective in float64. Rounding may add 0.4% to a certificate's 0.1%."""
    own, bound = problem.objective(found.x), float(found.lower_bound)
    allowed = max(1e-3, abs(float(found.gap))) * abs(own)
    found_faults = (
        bound > best + 1e-12 * abs(best),
        bool(found.certified) and own - best > allowed,
        own > start,
        not np.isfinite(own),
        "not convex" in found.message,
    )
    faults = [name for name, fault in zip(FAULTS, found_faults, strict=True) if fault]
    if faults:
        print(label, faults, f"best {best:.9g}, true {own:.9g}:", found, flush=True)
    return Counter(["solves", *faults, *["converged"] * bool(found.converged)]), own


def losses(seeds):
    forms = [(form, kind) for form in loss_draws.SHAPES for kind in loss_draws.LOSSES]
    forms = [pair for pair in forms if pair != ("subset", "softmax")] + [None] * 2
    for seed in seeds:
        rng, form = np.random.default_rng(seed), forms[seed % len(forms)]
        model = loss_draws.draw(rng, *form) if form else Tomography(rng)
        best = model.best(rng)
        start = model.objective(jax.tree.map(np.zeros_like, model.truth)) if form else np.inf
        for dtype in (np.float32, np.float64):
            found, label = model.solve(dtype), (seed, form, dtype.__name__)
            tally, own = judged(model, found, best, start, label)
            tally["within 0.5%"] += (near := bool(own - best <= 5e-3 * (best - model.saturated)))
            if not near:
                print(label, f"misses by {(own - best) / (best - model.saturated):.2%}", flush=True)
            yield model.kind, tally


def subsets(seeds):
    for seed in seeds:
        kind = subset_draws.KINDS[seed % len(subset_draws.KINDS)]
        problem = subset_draws.draw(np.random.default_rng(seed), kind)
        found, best = problem.solve(np.float32), problem.best()
        start = problem.objective({"w": np.zeros(subset_draws.SIZE), "b": 0})
        tally, own = judged(
            problem, found, best, np.inf if kind == "simplex" else start, (seed, kind)
        )
        tally["optimal"] += bool(own <= best * (1 + 1e-4))
        tally.update({"with a ridge": int(problem.ridge > 0), "certified": int(found.certified)})
        yield kind, tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("audit", choices=["losses", "subsets"])
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--problems", type=int, help="1000 losses or 600 subsets")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    audit, count = {"losses": (losses, 1000), "subsets": (subsets, 600)}[options.audit]
    tallies = defaultdict(Counter)
    for kind, tally in audit(range(options.seed, options.seed + (options.problems or count))):
        tallies[kind].update(tally)
    for kind, tally in [*tallies.items(), ("all", sum(tallies.values(), Counter()))]:
        print(f"{kind}:", ", ".join(f"{count} {name}" for name, count in tally.items()))


if __name__ == "__main__":
    main()
