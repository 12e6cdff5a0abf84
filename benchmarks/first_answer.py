"""The time to the first answer, in a fresh process, in float32, with no compilation cache.

The peer is an earlier commit, so this needs a git clone.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT, EARLIER, ROUNDS = Path(__file__).parents[1], "6ea7ade", 3
CASES = (
    "complete_matrix",
    "approximate_matrix, gaps",
    "approximate_matrix, a box",
    "approximate_matrix, weights",
    "approximate_signal",
    "prox_norm, 500 x 400",
    "minimize, a matrix",
    "minimize, a vector",
)
TARGET = 1 / 1.4


def first_answer(case):
    """Its seconds and its objective, in this process."""
    import jax

    import jaxlrn

    rng, t = np.random.default_rng(0), np.arange(200)
    exact = np.float32(rng.normal(size=(60, 3)) @ rng.normal(size=(3, 40)))
    noisy = np.float32(exact + 0.1 * rng.normal(size=exact.shape))
    gaps = np.float32(np.where(rng.random(exact.shape) < 0.5, np.nan, 0))
    weights = np.float32(np.exp(rng.normal(size=exact.shape)))
    tones = np.float32(np.cos(0.3 * t) + 0.7 * np.cos(1.1 * t + 1) + 0.1 * rng.normal(size=200))
    large = np.float32(rng.normal(size=(500, 400)))
    calls = (
        lambda: jaxlrn.complete_matrix(exact + gaps, r=3),
        lambda: jaxlrn.approximate_matrix(noisy + gaps, r=3),
        lambda: jaxlrn.approximate_matrix(noisy, r=3, constraint=lambda x: x.clip(-4, 4)),
        lambda: jaxlrn.approximate_matrix(noisy, r=3, weights=weights),
        lambda: jaxlrn.approximate_signal(tones, r=4),
        lambda: jaxlrn.prox_norm(large, 2.0, r=3),
        lambda: jaxlrn.minimize(lambda x: ((x - noisy) ** 4).mean(), 0 * noisy, r=3, ridge=0.01),
        lambda: jaxlrn.minimize(
            lambda x: ((x @ noisy) ** 2 - x @ exact).sum(), 0 * tones[:60], r=3, ridge=1
        ),
    )
    jax.devices()
    start = time.perf_counter()
    found = jax.block_until_ready(calls[CASES.index(case)]())
    seconds = time.perf_counter() - start
    return seconds, float(found.objective if hasattr(found, "x") else np.linalg.norm(found - large))


def in_fresh_process(case, source):
    settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command, settings = [sys.executable, __file__, case], settings | {"PYTHONPATH": str(source)}
    return list(map(float, subprocess.check_output(command, env=settings).split()))


def beside_the_last_release():
    import answers
    from timing import Row

    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", EARLIER, "jaxlrn"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for case in CASES:
            runs = [[in_fresh_process(case, s) for s in (ROOT, earlier)] for _ in range(ROUNDS)]
            (ours, mine), (peer, theirs) = np.median(runs, axis=0)
            answers.require(mine <= theirs + 1e-4 * abs(theirs), f"{case}: {mine} > {theirs}")
            yield Row(case, ours, EARLIER, peer, TARGET, note=f"{mine:.6g} against {theirs:.6g}")


GROUPS = [beside_the_last_release]

if __name__ == "__main__":
    print(*first_answer(sys.argv[1]))
