"""Facts that hold while a function is traced, told to the code that it calls."""

from typing import Any

import jax


class Hint:
    """A number that `with hint(number):` sets, and that JAX's caches of traces respect."""

    def __init__(self) -> None:
        self._context = jax.make_user_context(0)

    def __call__(self, number: int) -> Any:
        return self._context(number)

    def value(self) -> int:
        """0 if none is given."""
        return self._context.value


# An axis of an array may be cut into equal pieces that lie far apart, this many or a divisor of
# it. If so, only sums and products should reach across the cuts.
PIECES = Hint()
