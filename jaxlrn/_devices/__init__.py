"""All that the package knows of meshes.

A function of sharded arrays is traced for one problem, on types that name no mesh (`meshless`).
That program stays one operation while JAX batches and differentiates it (`call`). So each
version of it knows which axes hold independent problems, and is laid out on the devices
accordingly (`placement`). All communication is the compiler's.
"""

from jaxlrn._devices.call import on_devices
from jaxlrn._devices.context import Context, as_traced, context_of
from jaxlrn._devices.layout import hides_layout
from jaxlrn._devices.manual import vary_like
from jaxlrn._devices.meshless import kept_meshless

__all__ = [
    "Context",
    "as_traced",
    "context_of",
    "hides_layout",
    "kept_meshless",
    "on_devices",
    "vary_like",
]
