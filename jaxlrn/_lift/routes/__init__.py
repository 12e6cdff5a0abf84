"""The ways from a tall or square matrix near 1 to its singular values, and back.

Each file has a `route`, which returns a `Found` and carries no derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxlrn._backend.decompositions import Factors
from jaxlrn._search.types import Shrunk

OnValues = Callable[[Array], Shrunk]  # an operator, on descending singular values


class Found(NamedTuple):
    factors: Factors
    shrunk: Shrunk  # the operator at the factors' values
    rebuild: Callable[[Shrunk], Array]  # the matrix that has these values in their place
    trusted: Array | bool = True

    def result(self) -> tuple[Array, Shrunk]:
        return self.rebuild(self.shrunk), self.shrunk
