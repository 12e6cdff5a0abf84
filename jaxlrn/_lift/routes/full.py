"""The full decomposition, which suits any matrix."""

from collections.abc import Callable

from jax import Array

from jaxlrn._backend.decompositions import Factors
from jaxlrn._lift.routes import Found, OnValues
from jaxlrn._numerics import adjoint, matmul, scaled


def route(z: Array, operator: OnValues, decompose: Callable[[Array], Factors]) -> Found:
    u, sigma, v = factors = decompose(z)
    return Found(factors, operator(sigma), lambda new: matmul(scaled(u, new.kept), adjoint(v)))
