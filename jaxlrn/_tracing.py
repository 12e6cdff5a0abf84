"""Facts that hold while a function is traced, told to the code that it calls."""

from typing import NamedTuple

from jax import lax


class Flag(NamedTuple):
    """Raised by tracing with `axis` in the `axis_env`.

    An axis name ends with its trace, and is part of the key of each of JAX's caches of traces.
    """

    name: str

    @property
    def axis(self) -> tuple[str, int]:
        return self.name, 1

    def is_raised(self) -> bool:
        try:
            lax.axis_size(self.name)
        except NameError:
            return False
        return True


# Entries of one array may lie far apart. Then only sums and products should reach across it.
SCATTERED = Flag("jaxlrn: scattered")
