"""The next term: the peak of a least-squares periodogram (Lomb, Scargle), over decays as well."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.sums import totals
from jaxlrn._methods.exponentials.fit import PoleFit
from jaxlrn._methods.exponentials.poles import Poles
from jaxlrn._numerics import matmul, scaled, squares

_RATE_RATIO = 4  # between the rates of decay that are tried; the fit finds those between
_GROWING_RATES = 2
_RIDGE = 1e-3  # of a term's energy: rounding must not make a term that is there look new


def with_next_term(
    values: Array, root: Array, last: PoleFit, count: Array, single: Array, avoided: Array
) -> tuple[Poles, Array]:
    """The first `count` poles, which are all or none, and a new one; or a pair, unless `single`.

    Also the new frequency's number. A first term keeps away from the numbers in `avoided`.
    """
    length, real, poles = values.size, not jnp.iscomplexobj(values), last.basis.poles
    size = _transform_size(length)
    steps = _RATE_RATIO ** (0.5 + np.arange(math.ceil(math.log(length, _RATE_RATIO)))) / length
    rates = np.r_[0, -steps, steps[:_GROWING_RATES]][:, None]
    gains = _gains(values, root, last, count > 0, rates, size)
    column = lax.broadcasted_iota(np.int32, gains.shape, 1)
    allowed = gains < np.inf
    if real:
        allowed &= ~single | (column == 0) | (2 * column == size)
    for number in avoided:
        allowed &= (count > 0) | (abs(column - number) > size // length)
    best = lax.argmax(jnp.where(allowed, gains, -1).ravel(), 0, np.int32)
    peak = column.ravel()[best]
    radius = jnp.asarray(np.exp(rates[:, 0]), root.dtype)[best // gains.shape[1]]
    place = np.arange(poles.active.size, dtype=np.int32) - count
    new = (place == 0) | ((place == 1) & (peak > 0) & (2 * peak < size) & real)
    angle = ((1 - 2 * place) * peak).astype(root.dtype) * (2 * np.pi / size)
    pole = lax.complex(radius * jnp.cos(angle), radius * jnp.sin(angle))
    fine = jnp.where(new, pole - poles.coarse, poles.fine)
    return Poles(poles.coarse, fine, (place < 0) | new), peak


def _gains(
    values: Array, root: Array, last: PoleFit, kept: Array, rates: np.ndarray, size: int
) -> Array:
    """What a term of each rate and frequency would take off the squared objective.

    A steady term counts only with what the `kept` terms cannot mimic, even by moving their poles.
    That shows a tone behind its own alias.
    """
    length, real, count = values.size, not jnp.iscomplexobj(values), len(rates)
    tapers = scaled(_envelopes(rates, length, root.dtype), root).astype(values.dtype)
    removable = matmul(last.tangent.span, last.tangent.coordinates)
    residual = scaled(values, root) - jnp.where(kept, scaled(last.signal.x, root) + removable, 0)
    spans = [jnp.where(kept, part.span.T, 0) * tapers[:1] for part in (last.signal, last.tangent)]
    rows = jnp.pad(jnp.concatenate([tapers * residual[None], *spans]), ((0, 0), (0, size - length)))
    # With zeros between its samples, the window's transform is that at twice the frequency.
    spread = [(0, 0, 0), (0, size + 1 - 2 * length, 1)]
    window = lax.pad(tapers * tapers, np.zeros((), values.dtype), spread)
    kind = lax.FftType.RFFT if real else lax.FftType.FFT
    spectra = lax.fft(jnp.concatenate([window, rows]), kind, (size,))
    window, c, inside = spectra[:count], spectra[count : 2 * count], spectra[2 * count :]
    lost, twisted = (
        jnp.where(rates == 0, a[None], 0) for a in totals(squares(inside), inside**2, axis=0)
    )
    energy = (1 + _RIDGE) * window[:, :1].real - lost
    if not real:
        return squares(c) / energy
    ratio = scaled(window - twisted, 1 / energy)
    gains = squares(c) - (c * c * jnp.conj(ratio)).real
    return gains / (energy * (1 - squares(ratio)))


def _envelopes(rates: np.ndarray, length: int, dtype: np.dtype) -> Array:
    """exp(rate * t), as products of two small tables."""
    t = np.arange(math.isqrt(length) + 1)
    rough, fine = (np.exp(rates * times).astype(dtype) for times in (t.size * t, t))
    return (jnp.asarray(rough)[:, :, None] * fine[:, None]).reshape(len(rates), -1)[:, :length]


def _transform_size(length: int) -> int:
    """At least twice the length, even, and with small factors only."""
    return min(odd << max(1, (-(-2 * length // odd) - 1).bit_length()) for odd in (1, 3, 5, 9, 15))
