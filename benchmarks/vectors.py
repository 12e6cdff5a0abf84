"""Vectors of Gaussian entries, with r = n/10 and a weight of half the dual norm."""

from functools import partial

import answers
import jax
import jax.numpy as jnp
import lripy
import numpy as np
from modopt.opt.proximity import KSupportNorm
from timing import Row, compare, compiled, race

import jaxlrn

SIZES = [10**2, 10**3, 10**4, 10**5, 10**6]


def prox(x, weight, r, gauge="frobenius"):
    return jaxlrn.prox_norm(x, weight, r=r, gauge=gauge)


def soft_threshold(x, level):
    return x - jnp.clip(x, -level, level)


def checked_prox(n, gauge):
    z, r, p = np.random.default_rng(0).normal(size=n), n // 10, answers.EXPONENT[gauge]
    weight = answers.dual_norm(z, r, p) / 2
    ours = compiled(partial(prox, gauge=gauge), z, weight, r)
    answers.require_prox(z, ours(), lambda _: weight, r, answers.lp(p), f"{gauge} prox, n={n}")
    return ours, z, weight, r


def beside_numpy(case, ours, peer_name, peer, target):
    """The note gives the ratio if Python waits for each result, which adds a thread switch."""
    mine, waiting, theirs = race(ours, lambda: ours(), peer)
    note = f"{theirs / waiting:.0f} if each call waits"
    return Row(case, mine, peer_name, theirs, target, ours.seconds, note)


def beside_lripy():
    for gauge, p in (("frobenius", 2), ("spectral", "inf")):
        for n in SIZES:
            ours, z, weight, r = checked_prox(n, gauge)
            peer = partial(lripy.proxnormrast, z, r, p, weight, mode="vec")
            agrees = answers.relative_error(np.ravel(peer()[0]), ours()) < 1e-6
            row = beside_numpy(f"prox_norm {gauge}, n={n}", ours, "LRIPy", peer, 30)
            yield row if agrees else row._replace(note=row.note + "; LRIPy's answer is wrong")


def inside_a_loop(calls=100):
    """Short vectors without the dispatch from Python, which is most of their time."""

    def loop(z, weight, r, gauge):
        # Each input depends on the last result, so the compiler cannot skip a call.
        return jax.lax.fori_loop(0, calls, lambda _, x: prox(z + 1e-30 * x, weight, r, gauge), z)

    for gauge, p in (("frobenius", 2), ("spectral", "inf")):
        for n in SIZES[:2]:
            single, z, weight, r = checked_prox(n, gauge)
            ours = compiled(partial(loop, gauge=gauge), z, weight, r)
            answers.require_close(ours(), single(), 1e-12, "the loop")
            mine, theirs = race(ours, partial(lripy.proxnormrast, z, r, p, weight, mode="vec"))
            case = f"in a jitted loop, {gauge}, n={n}"
            yield Row(case, mine / calls, "LRIPy", theirs, 30, ours.seconds)


def beside_modopt():
    for n in SIZES:
        z, r = np.random.default_rng(0).normal(size=n), n // 10
        ours = compiled(lambda x, w, r: jaxlrn.prox_squared_norm(x, w, r=r), z, 1.0, r)
        answers.require_prox(z, ours(), lambda norm: norm, r, answers.lp(2), f"squared, n={n}")
        peer = partial(KSupportNorm(beta=1.0, k_value=r).op, z)
        answers.require_close(peer(), ours(), 1e-4, "ModOpt")
        yield beside_numpy(f"prox_squared_norm, n={n}", ours, "ModOpt", peer, 8)


def batch():
    rows = np.random.default_rng(0).normal(size=(1024, 100))
    for gauge, p in answers.EXPONENT.items():
        weight = answers.dual_norm(rows[0], 10, p) / 2
        ours = compiled(jax.vmap(partial(prox, gauge=gauge), (0, None, None)), rows, weight, 10)
        for z, x in zip(rows, np.asarray(ours()), strict=True):
            answers.require_prox(z, x, lambda _, w=weight: w, 10, answers.lp(p), "a batch row")
        yield compare(f"vmap 1024 x 100, {gauge}", ours, "jnp.sort", compiled(jnp.sort, rows), 1)


def long():
    for gauge in answers.EXPONENT:
        for n in (10**5, 10**6, 10**7):
            ours, z, _, _ = checked_prox(n, gauge)
            mine, theirs = race(ours, compiled(soft_threshold, z, 1.0))
            note = f"{1e9 * mine / n:.1f} ns an entry"
            case = f"prox_norm {gauge}, n={n}"
            yield Row(case, mine, "soft threshold", theirs, 1 / 5, ours.seconds, note)
        yield Row(
            f"temporaries, {gauge}, n={n}", ours.temporaries, "input", z.nbytes, 1 / 6, unit="B"
        )


def value_and_gradient(case, z, weight, r, target):
    """Both sides compute the prox; ours also pulls a cotangent back to x and the weight."""

    def both(x, weight, r, cotangent):
        value, pull_back = jax.vjp(lambda x, weight: prox(x, weight, r), x, weight)
        return value, pull_back(cotangent)

    cotangent = np.random.default_rng(2).normal(size=z.shape)
    ours = compiled(both, z, weight, r, cotangent)
    gradient = ours()[1][0]
    answers.require_gradient(lambda x: np.vdot(prox(x, weight, r), cotangent), gradient, z, case)
    note = f"temporaries {ours.temporaries / z.nbytes:.1f} x input"
    return compare(case, ours, "the value alone", compiled(prox, z, weight, r), target, note)


def gradient():
    _, z, weight, r = checked_prox(10**6, "frobenius")
    yield value_and_gradient("value and gradient, n=1000000", z, weight, r, 1 / 3)


def group_soft_threshold(x, level):
    return x * jnp.maximum(1 - level / jnp.linalg.norm(x, axis=1, keepdims=True), 0)


def groups():
    for dtype in (np.float64, np.float32):
        z = np.random.default_rng(0).normal(size=(1000, 1000)).astype(dtype)
        sizes, rows = np.linalg.norm(z, axis=1), np.arange(1000)[:, None]
        weight = dtype(answers.dual_norm(sizes, 100, 2) / 2)
        ours = compiled(
            lambda x, w, r, g=rows: jaxlrn.prox_norm(x, w, r=r, groups=g), z, weight, 100
        )
        case, kept = f"rows of 1000 x 1000, {dtype.__name__}", np.sum(ours() * z, axis=1) / sizes
        answers.require_prox(sizes, kept, lambda _, w=weight: w, 100, answers.lp(2), case)
        answers.require_close(ours(), z * (kept / sizes)[:, None], 1e-5, case)
        peer = compiled(group_soft_threshold, z, dtype(10))
        yield compare(case, ours, "group soft threshold", peer, 1 / 3)


GROUPS = [beside_lripy, inside_a_loop, beside_modopt, batch, long, gradient, groups]
