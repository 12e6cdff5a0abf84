"""A pickle names the module of each class and function. Those names outlive any move of a file.

A function's module is `jaxlrn`. A class's is `jaxlrn.types.<its name>`, an alias of the file that
defines it: `inspect` finds a class's source only through its module.
"""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from jaxlrn._operators.update import ProximalState
from jaxlrn._results import notes
from jaxlrn._results.solution import Trace

# What the public classes hold, and what the public functions return.
_HELD = (notes.Notes, ProximalState, Trace)

# Where versions 0.1 and 0.2 defined any of these, and 0.3 a `Width`, which `Notes` converts.
_RELEASED_MODULES = (
    "_gauges.custom",
    "_gauges.schatten",
    "_nonconvex",
    "_norms",
    "_optax",
    "_projections",
    "_prox",
    "_search.types",
    "_solvers.completion",
    "_solvers.douglas_rachford",
    "_solvers.hankel",
    "_solvers.solution",
    "_solvers.loop.splitting",
    "_solvers.problems.completion",
    "_solvers.problems.douglas_rachford",
    "_solvers.problems.hankel",
    "_solvers.problems.matrix",
    "_solvers.problems.signal",
    "_solvers.results.approximation",
    "_solvers.results.solution",
    "types.width",
)


class _NotesOfVersion02(NamedTuple):
    """`Approximation.__setstate__` converts these."""

    feasible: Any
    coarse: Any
    gapped: Any
    empty_rows: Any
    empty_columns: Any


def fix_names(public: dict[str, Any]) -> None:
    named = public | {cls.__name__: cls for cls in _HELD}
    for name, item in named.items():
        if isinstance(item, type):
            _rename(item, f"jaxlrn.types.{name.lower()}")
        else:
            item.__module__ = "jaxlrn"
    released = ModuleType("jaxlrn._released")
    vars(released).update(named, Notes=_NotesOfVersion02, Width=SimpleNamespace)
    for module in _RELEASED_MODULES:
        _alias(f"jaxlrn.{module}", released)


def _rename(cls: Any, module: str) -> None:
    _alias(module, sys.modules[cls.__module__])
    line = vars(cls).get("__firstlineno__")
    cls.__module__ = module
    if line is not None:  # Python 3.13 has just deleted it
        cls.__firstlineno__ = line


def _alias(name: str, module: ModuleType) -> None:
    """In a new process, the import of `name` first imports jaxlrn and then each parent in turn."""
    sys.modules.setdefault(name, module)
    if (parent := name.rpartition(".")[0]) not in sys.modules:
        _alias(parent, ModuleType(parent))
