"""Facts that hold while a function is traced, told to the code that it calls."""

from typing import NamedTuple

from jax import lax


class Hint(NamedTuple):
    """A number that is given as the size of an axis in a trace's `axis_env`.

    An axis name ends with its trace, and is part of the key of each of JAX's caches of traces.
    """

    name: str

    def value(self) -> int:
        """0 if none is given."""
        try:
            return lax.axis_size(self.name)
        except NameError:
            return 0


# An axis of an array may be cut into equal pieces that lie far apart, this many or a divisor of
# it. If so, only sums and products should reach across the cuts.
PIECES = Hint("jaxlrn: pieces")
