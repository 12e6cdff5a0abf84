"""Tolerances, test matrices and custom gauges."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxlrn

# The promised accuracy, relative to the largest input magnitude.
ACCURACY = {np.float32: 2e-5, np.float64: 1e-10}
FLOAT = np.float64 if jax.config.jax_enable_x64 else np.float32
TOL = ACCURACY[FLOAT]
Z = np.array([5.0, -4.0, 3.0, 1.0, 0.5])


def assert_close(actual, expected, tol=TOL, scale=None):
    """The largest error is within tol times `scale`: by default, the largest expected entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    scale = np.max(abs(expected)) if scale is None else np.max(abs(np.asarray(scale)))
    assert np.max(abs(actual - expected)) <= tol * scale


def gaussian(rng, shape, complex_=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex_ else 0)


def with_singular_values(rng, shape, sigma, complex_=False):
    """U diag(sigma) V^H, and the function that puts other values between the same U and V."""
    u, v = (np.linalg.qr(gaussian(rng, (size, len(sigma)), complex_))[0] for size in shape)

    def rebuild(values):
        return (u * np.asarray(values)) @ v.conj().T

    return rebuild(sigma), rebuild


def central_difference(function, arguments, directions, step=1e-7):
    def at(h):
        return function(*(a + h * d for a, d in zip(arguments, directions, strict=True)))

    return jax.tree.map(lambda a, b: (a - b) / (2 * step), at(step), at(-step))


def owl_weights(n):
    return 1 / (1 + 0.5 * np.arange(n))


def _owl_norm(x):
    return jnp.sort(abs(x), descending=True) @ owl_weights(x.size).astype(x.dtype)


def _owl_dual_norm(y):
    totals = np.cumsum(owl_weights(y.size)).astype(y.dtype)
    return jnp.max(jnp.cumsum(jnp.sort(abs(y), descending=True)) / totals)


def _owl_prox(x, weight):
    order = jnp.argsort(abs(x), descending=True)
    shifted = abs(x)[order] - weight * owl_weights(x.size).astype(x.dtype)
    totals = jnp.cumsum(shifted)
    first, last = np.indices((x.size, x.size))
    lengths = np.maximum(last - first + 1, 1).astype(x.dtype)
    means = (totals[None, :] - (totals - shifted)[:, None]) / lengths
    fitted = jax.lax.cummin(jnp.max(jnp.where(first <= last, means, -jnp.inf), axis=1))
    return jnp.sign(x) * jnp.maximum(fitted, 0)[jnp.argsort(order)]


OWL = jaxlrn.Gauge(norm=_owl_norm, dual_norm=_owl_dual_norm, prox=_owl_prox)


def elastic(alpha):
    """The gauge l2 + alpha * l1."""

    def prox(x, weight):
        soft = x - jnp.clip(x, -weight * alpha, weight * alpha)
        size = jnp.sqrt(jnp.maximum(jnp.sum(soft**2), 1e-30))
        return soft * jnp.maximum(1 - weight / size, 0)

    def dual_norm(y):
        # The root t of |(|y| - alpha t)+| = t, by Newton's method from the left.
        def step(t, _):
            soft = jnp.maximum(abs(y) - alpha * t, 0)
            size = jnp.sqrt(jnp.sum(soft**2))
            return t + (size - t) / (1 + alpha * jnp.sum(soft) / size), None

        return jax.lax.scan(step, jnp.max(abs(y)) / (1 + alpha), length=12)[0]

    def norm(x):
        return jnp.sqrt(jnp.sum(x**2)) + alpha * jnp.sum(abs(x))

    return jaxlrn.Gauge(norm=norm, dual_norm=dual_norm, prox=prox)


ELASTIC = elastic(0.3)


def prox_cube(u, c, scaling):
    """f(u) = c u^3 / 3."""
    return 2 * u / (1 + jnp.sqrt(1 + 4 * c * scaling * u))


def single(x):
    return np.asarray(x, np.complex64 if np.iscomplexobj(x) else np.float32)


def on_host(result):
    """In NumPy's double precision."""
    return jax.tree.map(lambda a: np.asarray(a, complex if np.iscomplexobj(a) else float), result)


def hankel_of(signal, rows):
    return scipy.linalg.hankel(signal[:rows], signal[rows - 1 :])


def distance_to_rank(x, r):
    return np.linalg.norm(np.linalg.svd(np.asarray(x, complex), compute_uv=False)[r:])
