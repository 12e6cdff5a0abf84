"""Conjugate gradients (Hestenes and Stiefel), a step at a time, on each row of an array."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._numerics import divide, scaled


class Conjugate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    energy: Array  # the residual's squared length

    @classmethod
    def start(cls, target: Array) -> "Conjugate":
        return cls(jnp.zeros_like(target), target, target, _inner(target, target))

    def step(self, product: Callable[[Array], Array]) -> "Conjugate":
        image = product(self.direction)
        length = divide(self.energy, _inner(self.direction, image))
        residual = self.residual - scaled(image, length)
        energy = _inner(residual, residual)
        solution = self.solution + scaled(self.direction, length)
        direction = residual + scaled(self.direction, divide(energy, self.energy))
        return Conjugate(solution, residual, direction, energy)


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum((jnp.conj(a) * b).real, -1, keepdims=True)
