"""The rational basis of Takenaka and Malmquist, or of Kautz for a real signal.

It spans the same signals as the poles' powers, but stays sound where poles meet or lie at 0.
Filter k is 1 / (z - p_k) behind the all-pass sections (1 - conj(p_j) z) / (z - p_j), j < k.
The poles that run backward in time form a second such cascade.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.control import repeat
from jaxlrn._devices import vary_like
from jaxlrn._methods.exponentials.poles import Poles, runs_backward, split
from jaxlrn._numerics import epsilon, squares

_LEAST_BANDWIDTH = 4  # over the length: a finite signal shows no pole to be sharper
_MOST_ROOT_STEPS = 50  # roots that lie apart need about 4, and a cluster a few dozen
_GOLDEN_ANGLE = 2.399963  # turns the starts of a root search so that no two are mirror images


class Basis(NamedTuple):
    """Over the common denominator, filter k is a product of slope * (z - p_j) + level."""

    poles: Poles
    slopes: Array  # a row for each filter, and a last one for the denominator
    levels: Array


def basis_of(poles: Poles, length: int, *, real: bool) -> Basis:
    """The poles must be `arranged`."""
    p, count = poles.values[None], poles.active.size
    backward, width = runs_backward(p, length), _bandwidth(p, length)
    k, j = np.indices((count + 1, count), np.int32)
    restarted = lax.pad(backward.T & ~backward, np.True_, [(0, 1, 0), (0, 0, 0)])
    ahead, own = (j < k) & ~restarted, j == k
    slopes = jnp.where(ahead, -lax.conj(p), (~own).astype(p.dtype))
    levels = jnp.where(ahead | own, width, 0)
    heights = 0 * levels
    if real:
        # A pair's numerators are z - Re(p), and a constant.
        after, before = (k == j + 1) & (p.imag > 0), (k == j - 1) & (p.imag < 0)
        slopes = jnp.where(after, 0, slopes)
        levels = jnp.where(after, p.imag + abs(width), levels)
        heights = jnp.where(before, p.imag, 0)
    active = poles.active[None]
    levels = jnp.where(active, lax.complex(levels, heights), (~own).astype(p.dtype))
    return Basis(poles, jnp.where(active, slopes, 0), levels)


def _bandwidth(p: Array, length: int) -> Array:
    """1 - |p|^2, kept away from 0."""
    width = 1 - squares(p)
    return jnp.where(runs_backward(p, length), width, jnp.maximum(width, _LEAST_BANDWIDTH / length))


def _section(poles: Poles, k: Array, length: int, *, real: bool) -> Array:
    """With g = u / (z - p), it puts out a g and hands on b u + c g + d times the cascade's input.

    The result holds the direction in time (0 keeps the last g), the two parts of p to the power of
    that direction, and a, b, c and d. For a real signal, only real parts go on.
    """
    coarse, fine, active = (_entry(part, k) for part in poles)
    p, following = coarse + fine, _entry(poles.coarse, k + 1) + _entry(poles.fine, k + 1)
    backward, size, width = runs_backward(p, length), squares(p), _bandwidth(p, length)
    a = c = width.astype(p.dtype)
    b, running = -lax.conj(p), active
    if real:
        # A pair puts out the real and the imaginary part of its upper half's g.
        upper, lower = p.imag > 0, p.imag < 0
        tilt = lax.complex(0 * width, width / jnp.where(lower, p.imag, 1))
        a = lax.select(lower, tilt * (abs(width) - p.imag).astype(p.dtype), a)
        c = lax.select(lower, c * (tilt + 2 * b), jnp.where(upper, 0, c))
        b = lax.select(lower, size.astype(p.dtype), jnp.where(upper, 1, b))
        running &= ~lower
    inverse = lax.conj(p) * (1 / jnp.where(backward, size, 1)).astype(p.dtype)
    rounded, _ = split(inverse, inverse - inverse)
    rest = (1 - rounded * coarse - rounded * fine) * inverse
    d = runs_backward(following, length) & ~backward
    return jnp.stack(
        [
            (running.astype(size.dtype) * (1 - 2 * backward.astype(size.dtype))).astype(p.dtype),
            lax.select(backward, rounded, coarse),
            lax.select(backward, rest, fine),
            jnp.where(active, a, 0),
            jnp.where(d, 0, b),
            jnp.where(d, 0, c),
            d.astype(p.dtype),
        ]
    )


def filtered(poles: Poles, signal: Array, impulse: Array | np.bool_ = np.False_) -> Array:
    """A row for each filter: its response to the signal, or else to an impulse.

    Each recurrence runs as the parallel scan of Hillis and Steele, with the powers by squaring.
    """
    length, kind, real = signal.size, poles.fine.dtype, not jnp.iscomplexobj(signal)
    # Time starts at -1. Either cascade takes its impulse where it starts.
    last = lax.iota(np.int32, length) == lax.select(impulse, np.int32(length - 1), np.int32(-1))
    source = lax.select(impulse, last.astype(kind), signal.astype(kind))
    source = lax.pad(source, impulse.astype(kind), [(1, 0, 0)])

    def doubled(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        g, row = state
        shift, coarse, fine = row[:3]
        g += (coarse + fine) * _delayed(g, shift.real.astype(np.int32))
        square = split(coarse * coarse, fine * (coarse + coarse + fine))
        return (g, jnp.concatenate([jnp.stack([shift + shift, *square]), row[3:]])), None

    def section(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, Array]:
        k, u, earlier = state
        # Without the barrier, XLA would compile a kernel for each entry.
        row = lax.optimization_barrier(_section(poles, k, length, real=real))

        def solved() -> Array:
            first = lax.select(row[0].real < 0, -(row[1] + row[2]) * u, _delayed(u, np.int32(1)))
            start = vary_like((first, row), first)
            return lax.scan(doubled, start, length=length.bit_length())[0][0]

        g = lax.cond(row[0].real != 0, solved, lambda: earlier)
        a, b, c, d = row[3:]
        handed, output = b * u + c * g + d * source, a * g[1:]
        if real:
            handed, output = handed.real.astype(kind), output.real
        return (k + 1, handed, g), output

    start: Any = vary_like((np.int32(0), source, source), (poles, source))
    return lax.scan(section, start, length=poles.active.size)[1]


def _entry(x: Array, k: Array) -> Array:
    """x[k], or the last entry beyond the end."""
    return lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)


def _delayed(g: Array, shift: Array | np.int32) -> Array:
    padded = lax.pad(g, np.zeros((), g.dtype), [(g.size, g.size, 0)])
    return lax.dynamic_slice(padded, [g.size - shift], [g.size], allow_negative_indices=False)


def residues(basis: Basis, offsets: Array) -> Array:
    """Entry (i, k) is numerator k at z_i, over the product of z_i - z_j, for z = poles + offsets.

    With no offsets, these are the filters' residues.
    """
    active, own = basis.poles.active, np.eye(offsets.size, dtype=bool)
    spans = basis.poles.minus(basis.poles) + offsets[:, None]
    gaps = spans - offsets[None]
    gaps = jnp.where(active[None], jnp.where(own, 1, jnp.where(gaps == 0, epsilon(gaps), gaps)), 1)
    inverses = lax.conj(gaps) * jnp.where(active[:, None], 1 / squares(gaps), 0).astype(gaps.dtype)
    factors = (basis.slopes[None] * spans[:, None] + basis.levels[None]) * inverses[:, None]
    return lax.reduce_prod(factors, (2,))


def root_step(basis: Basis, change: Array, offsets: Array) -> Array:
    """Weierstrass's correction, towards the zeros of 1 + sum(change_k filter_k(z))."""
    coefficients = lax.pad(change, np.ones((), change.dtype), [(0, 1, 0)]).astype(offsets.dtype)
    return lax.reduce_sum(residues(basis, offsets) * coefficients[None], (1,))


def relocated(basis: Basis, change: Array, length: int) -> Poles:
    """Those zeros, by the iteration of Durand and Kerner. As in vector fitting, they are poles."""

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        offsets, _, count = state
        return offsets - root_step(basis, change, offsets), offsets, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        offsets, earlier, count = state
        step = lax.select(count == 0, offsets, offsets - earlier)
        excess = lax.reduce_sum(squares(step) - epsilon(step) * squares(offsets), (0,))
        return (excess > 0) & (count < _MOST_ROOT_STEPS)

    poles = basis.poles
    turns = np.exp(1j * (1 + _GOLDEN_ANGLE * np.arange(change.size))) / length
    start = turns.astype(poles.fine.dtype) * change.astype(poles.fine.dtype)
    state: Any = start, start, np.int32(0)
    offsets, *_ = repeat(unfinished, advance, state, (basis, change))
    # A pole on its way to infinity fits the last sample alone by now, and stays.
    bounded = squares(poles.values + offsets) < 1 / epsilon(offsets)
    return poles._replace(fine=poles.fine + jnp.where(bounded, offsets, 0))
