"""The rational basis of Takenaka and Malmquist, or of Kautz for a real signal.

It spans the same signals as the poles' powers, but stays sound where poles meet or lie at 0.
Filter k is 1 / (z - p_k) behind the all-pass sections (1 - conj(p_j) z) / (z - p_j), j < k.
The poles that run backward in time form a second such cascade.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._backend.control import applied_if, repeat
from jaxlrn._devices import vary_like
from jaxlrn._methods.exponentials.poles import Poles, runs_backward, split
from jaxlrn._numerics import epsilon, matmul, scaled, select, squares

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
    restarted = jnp.pad(backward.T & ~backward, ((0, 1), (0, 0)), constant_values=True)
    ahead, own = (j < k) & ~restarted, j == k
    slopes = jnp.where(ahead, -jnp.conj(p), (~own).astype(p.dtype))
    levels = jnp.where(ahead | own, width, 0)
    heights = jnp.zeros_like(levels)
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


def _section(pole: Poles, following: Array, length: int, *, real: bool) -> tuple[Array, ...]:
    """With g = u / (z - p), a section puts out a g and hands on b u + c g + d times the input.

    Returns its direction in time, of which 0 keeps the g of the section before; the two parts of p
    to the power of that direction; and a, b, c and d.
    """
    (coarse, fine, running), p = pole, pole.values
    backward, size, width = runs_backward(p, length), squares(p), _bandwidth(p, length)
    a = c = width.astype(p.dtype)
    b = -jnp.conj(p)
    if real:
        # A pair puts out the real and the imaginary part of its upper half's g.
        upper, lower = p.imag > 0, p.imag < 0
        tilt = 1j * (width / jnp.where(lower, p.imag, 1)).astype(p.dtype)
        a = jnp.where(lower, scaled(tilt, abs(width) - p.imag), a)
        c = jnp.where(lower, c * (tilt + 2 * b), jnp.where(upper, 0, c))
        b = jnp.where(lower, size.astype(p.dtype), jnp.where(upper, 1, b))
        running &= ~lower
    inverse = scaled(jnp.conj(p), 1 / jnp.where(backward, size, 1))
    rounded, _ = split(inverse, jnp.zeros_like(inverse))
    rest = (1 - rounded * coarse - rounded * fine) * inverse
    ends_cascade = runs_backward(following, length) & ~backward
    direction = jnp.where(running, jnp.where(backward, np.int32(-1), np.int32(1)), 0)
    power = select(backward, (rounded, rest), (coarse, fine))
    b, c = jnp.where(ends_cascade, 0, b), jnp.where(ends_cascade, 0, c)
    return direction, *power, jnp.where(pole.active, a, 0), b, c, ends_cascade.astype(p.dtype)


def filtered(poles: Poles, signal: Array, impulse: Array | bool = False) -> Array:
    """A row for each filter: its response to the signal, or else to an impulse."""
    length, kind, real = signal.size, poles.fine.dtype, not jnp.iscomplexobj(signal)
    # Time starts at -1. Either cascade takes its impulse where it starts.
    ends = np.arange(length + 1) % length == 0
    source = jnp.where(impulse, ends.astype(kind), jnp.pad(signal.astype(kind), (1, 0)))

    def through(state: tuple[Array, Array], place: tuple[Poles, Array]) -> tuple[tuple, Array]:
        u, earlier = state
        direction, coarse, fine, a, b, c, d = _section(*place, length, real=real)
        g = jnp.where(direction < 0, -(coarse + fine) * u, _delayed(u, 1))
        start: tuple = jnp.where(direction == 0, earlier, g), direction, coarse, fine
        g = applied_if(direction != 0, _doubled, start, times=length.bit_length())[0]
        handed, output = b * u + c * g + d * source, a * g[1:]
        return ((handed.real.astype(kind), g), output.real) if real else ((handed, g), output)

    start = vary_like((source, source), (poles, source))
    return lax.scan(through, start, (poles, jnp.append(poles.values[1:], 0)))[1]


def _doubled(state: tuple[Array, ...]) -> tuple[Array, ...]:
    """A step of Hillis and Steele's parallel scan, with the pole's power by squaring."""
    g, shift, coarse, fine = state
    square = split(coarse * coarse, fine * (2 * coarse + fine))
    return g + (coarse + fine) * _delayed(g, shift), 2 * shift, *square


def _delayed(g: Array, shift: Array | int) -> Array:
    padded = jnp.pad(g, g.size)
    return lax.dynamic_slice(padded, [g.size - shift], [g.size], allow_negative_indices=False)


def _residues(basis: Basis, offsets: Array) -> Array:
    """Entry (i, k) is numerator k at z_i, over the product of z_i - z_j, for z = poles + offsets.

    With no offsets, these are the filters' residues.
    """
    active, own = basis.poles.active, np.eye(offsets.size, dtype=bool)
    spans = basis.poles.minus(basis.poles) + offsets[:, None]
    gaps = spans - offsets[None]
    gaps = jnp.where(active[None], jnp.where(own, 1, jnp.where(gaps == 0, epsilon(gaps), gaps)), 1)
    inverses = scaled(jnp.conj(gaps), jnp.where(active[:, None], 1 / squares(gaps), 0))
    factors = (basis.slopes[None] * spans[:, None] + basis.levels[None]) * inverses[:, None]
    return jnp.prod(factors, 2)


def residues_of(basis: Basis, coefficients: Array) -> Array:
    """At each pole, of the signal with these coefficients; or of one for each row of them."""
    each = _residues(basis, jnp.zeros_like(basis.poles.fine))[:, :-1]
    return matmul(coefficients.astype(each.dtype), each.T)


def root_step(basis: Basis, change: Array, offsets: Array) -> Array:
    """Weierstrass's correction, towards the zeros of 1 + sum(change_k filter_k(z))."""
    coefficients = jnp.pad(change, (0, 1), constant_values=1).astype(offsets.dtype)
    return matmul(_residues(basis, offsets), coefficients)


def relocated(basis: Basis, change: Array, length: int) -> Poles:
    """Those zeros, by the iteration of Durand and Kerner. As in vector fitting, they are poles."""

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        offsets, _, count = state
        step = root_step(basis, change, offsets)
        return offsets - step, step, count + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        offsets, step, count = state
        excess = jnp.sum(squares(step) - epsilon(step) * squares(offsets))
        return (excess > 0) & (count < _MOST_ROOT_STEPS)

    poles = basis.poles
    turns = np.exp(1j * (1 + _GOLDEN_ANGLE * np.arange(change.size))) / length
    start = turns.astype(poles.fine.dtype) * change.astype(poles.fine.dtype)
    offsets, *_ = repeat(unfinished, advance, (start, start, jnp.int32(0)), (basis, change))
    # A pole on its way to infinity fits the last sample alone by now, and stays.
    bounded = squares(poles.values + offsets) < 1 / epsilon(offsets)
    return poles._replace(fine=poles.fine + jnp.where(bounded, offsets, 0))
