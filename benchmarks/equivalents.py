"""Check each line of the LRIPy and ModOpt tables in docs/migrating.md."""

from functools import partial

import answers
import jax.numpy as jnp
import lripy
import numpy as np
from modopt.opt.proximity import KSupportNorm
from scipy.linalg import hankel
from solvers import low_rank, quietly

import jaxlrn


def operators():
    rng, r, gamma = np.random.default_rng(0), 3, 0.7
    matrix, z = rng.normal(size=(6, 8)), np.sort(abs(rng.normal(size=8)))[::-1]
    for peer, ours in (
        (lripy.proxnormrast, jaxlrn.prox_norm),
        (lripy.proxnormrast_square, jaxlrn.prox_squared_norm),
    ):
        yield peer.__name__, peer(matrix, r, 2, gamma)[0], ours(matrix, gamma, r=r)
        yield peer.__name__, peer(z, r, 2, gamma, mode="vec")[0].ravel(), ours(z, gamma, r=r)
    for peer, ours in (
        (lripy.proxnonconv, jaxlrn.prox_nonconvex_norm),
        (lripy.proxnonconv_square, jaxlrn.prox_nonconvex_squared_norm),
    ):
        yield peer.__name__, peer(matrix, r, 2, gamma), ours(matrix, gamma, r=r)
    x, w = jaxlrn.projection_epigraph(matrix, 1.0, r=r, scale=gamma)
    yield "projrast", np.append(*lripy.projrast(matrix, 1.0, r, 2, gamma)[:2]), np.append(x, w)
    y = jaxlrn.projection_dual_ball(z, gamma, r=r)
    yield "projrnorm", lripy.projrnorm(z.copy(), None, r, 2, gamma)[0].ravel(), y
    y, w = jaxlrn.projection_dual_epigraph(z, -1.0, r=r, scale=1 / gamma)
    yield "projrnorm", np.append(*lripy.projrnorm(z.copy(), 1.0, r, 2, gamma)[:2]), np.append(y, -w)
    yield "projhankel", lripy.projhankel(matrix), jaxlrn.approximate_hankel(matrix, r=6).x
    known = matrix > 0
    yield (
        "projindex",
        lripy.projindex(matrix, 2 * matrix, known),
        jnp.where(known, 2 * matrix, matrix),
    )
    modopt = KSupportNorm(beta=gamma, k_value=r)
    yield "op", modopt.op(z), jaxlrn.prox_squared_norm(z, gamma, r=r)


def solvers():
    truth, observed = low_rank(12, 1, 0.7)
    known, start = ~np.isnan(observed), np.zeros_like(truth)
    response = 0.8 ** np.arange(11) + 0.01 * np.random.default_rng(0).normal(size=11)
    h = hankel(response[:6], response[5:])
    for solver, convex in ((None, True), ("NDR", False)):
        theirs = quietly(lripy.drcomplete, truth, known, 1, 2, solver=solver, Z0=start)
        yield "drcomplete", theirs, jaxlrn.complete_matrix(truth, known, r=1, convex=convex).x
        theirs = quietly(lripy.drhankelapprox, h, 1, solver=solver)
        yield "drhankelapprox", theirs, jaxlrn.approximate_hankel(h, r=1, convex=convex).x
    f, g = partial(lripy.proxnormrast, r=1, p=2), partial(lripy.projindex, N=truth, Index=known)
    ours = jaxlrn.douglas_rachford(
        partial(jaxlrn.prox_norm, r=1), lambda z, *_: jnp.where(known, truth, z), start,
        step=0.5, relaxation=1.2, atol=1e-9, rtol=0, accelerate=False,
    )  # fmt: skip
    yield "dr", quietly(lripy.dr, f, g, truth.shape, gamma=0.5, rho=1.2, tol=1e-9), ours.x


def check():
    for name, theirs, ours in (*operators(), *solvers()):
        answers.require_close(ours, theirs, 1e-5, f"the equivalent of {name}")
