"""A fit as a sum of terms, with the derivatives of a stationary point."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.control import in_turn
from jaxlrn._loop.implicit import implicit_zero
from jaxlrn._methods.exponentials.basis import Basis, filtered, residues_of, root_step
from jaxlrn._methods.exponentials.fit import PoleFit
from jaxlrn._methods.exponentials.poles import runs_backward
from jaxlrn._methods.exponentials.search import SignalFit
from jaxlrn._methods.weighted import Squares
from jaxlrn._numerics import epsilon, graft_lazily, matmul, nan_unless, scaled, squares

_ORDER = 3  # derivatives are exact up to this order


def as_terms(found: SignalFit, loss: Squares, width: int) -> tuple[Array, Array, Array]:
    """x, the poles and their amplitudes at time 0, from the strongest term down to `width`."""
    fit, length = found.fit, loss.values.size
    poles, amplitudes = fit.basis.poles.values, residues_of(fit.basis, fit.signal.coefficients)
    if not jnp.iscomplexobj(loss.values):
        amplitudes = jnp.where(poles.imag < 0, jnp.conj(jnp.roll(amplitudes, 1)), amplitudes)
        amplitudes = lax.complex(amplitudes.real, jnp.where(poles.imag == 0, 0, amplitudes.imag))
    backward, size = runs_backward(poles, length), squares(poles)
    # A term that runs backward took its impulse at the last sample.
    inverse = scaled(jnp.conj(poles), 1 / jnp.where(backward, size, 1))
    decay = jnp.where(backward, squares(inverse), size)
    steady = abs(1 - decay) < epsilon(decay)
    duration = jnp.where(steady, length, (1 - decay**length) / jnp.where(steady, 1, 1 - decay))
    energies = squares(amplitudes) * duration * jnp.where(backward, decay, 1)
    amplitudes = jnp.where(backward, -amplitudes * inverse**length, amplitudes)
    still = found.x, jnp.zeros_like(fit.signal.coefficients)
    x, change = graft_lazily(still, _stationary, loss.values, loss.weights, found.cap, fit)
    poles, amplitudes = graft_lazily((poles, amplitudes), _moved_terms, x, change, fit.basis)
    terms = scaled(poles, nan_unless(loss.valid, loss.unit)), scaled(amplitudes, loss.unit)
    _, poles, amplitudes = lax.sort((-energies, *terms), num_keys=1, is_stable=True)
    zero, room = np.zeros((), poles.dtype), [(0, width - poles.size, 0)]
    return x, lax.pad(poles, zero, room), lax.pad(amplitudes, zero, room)


def _peaked_powers(poles: Array, length: int) -> Array:
    """A column for each pole: p^t, or p^(t - length) if it runs backward, so all stay small."""
    t = lax.broadcasted_iota(poles.real.dtype, (length, poles.size), 0)
    t = jnp.where(runs_backward(poles, length)[None], t - length, t)
    logs = jnp.log(jnp.where(poles == 0, epsilon(poles), poles))
    return jnp.exp(logs[None] * t.astype(poles.dtype))


def _stationary(values: Array, weights: Array, cap: Array, fit: PoleFit) -> tuple[Array, Array]:
    """x and the change of the poles, by the implicit function theorem."""
    signal, weights = fit.signal, jnp.where(weights > cap, cap, weights)
    root = lax.stop_gradient(jnp.sqrt(weights))
    drift = matmul(scaled(fit.tangent.rows, root[None]), jnp.conj(signal.span))

    def model(whitened: tuple[Array, Array]) -> tuple[Array, Array]:
        # In these coordinates the Hessian is near the identity, however close the poles.
        change = matmul(whitened[1], fit.tangent.whitening)
        moved = matmul(whitened[0] + matmul(change, drift), signal.whitening, signal.rows)

        def series(x: Array, _: None) -> tuple[Array, None]:
            """Neumann's, for x + sum(change_k filter_k(x)) = the sum of the basis signals."""
            return signal.x + moved - matmul(change, filtered(fit.basis.poles, x)), None

        return lax.scan(series, signal.x + moved, length=_ORDER + 1)[0], change

    def loss(whitened: tuple[Array, Array]) -> Array:
        return jnp.sum(weights * squares(model(whitened)[0] - values)) / 2

    return model(implicit_zero(jax.grad(loss), (jnp.zeros_like(signal.coefficients),) * 2))


def _moved_terms(x: Array, change: Array, basis: Basis) -> tuple[Array, Array]:
    """The poles and the amplitudes near these. Each correction gains an order of derivatives."""
    poles, active = basis.poles.values, basis.poles.active[None]
    fixed = jnp.where(active, _peaked_powers(poles, x.size), 0)
    inverse = in_turn(lambda a: jnp.linalg.pinv(a, rtol=np.finfo(a.dtype).eps), fixed)

    def corrected(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        offsets = state[0] - root_step(basis, change, state[0])
        powers = jnp.where(active, _peaked_powers(poles + offsets, x.size), 0)
        remainder = x.astype(poles.dtype) - matmul(powers, state[1])
        return (offsets, state[1] + matmul(inverse, remainder)), None

    offsets, peaks = lax.scan(corrected, (jnp.zeros_like(poles),) * 2, length=_ORDER + 1)[0]
    return poles + offsets, peaks * _peaked_powers(poles + offsets, x.size)[0]
