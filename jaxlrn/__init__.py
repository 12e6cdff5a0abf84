"""Low-rank inducing norms in JAX, after Grussler and Giselsson (arXiv:1810.07570)."""

from jaxlrn import _pickles
from jaxlrn._gauges.custom import Gauge
from jaxlrn._gauges.schatten import Schatten
from jaxlrn._operators.nonconvex import (
    projection_rank,
    prox_nonconvex_norm,
    prox_nonconvex_squared_norm,
)
from jaxlrn._operators.norms import dual_norm, norm
from jaxlrn._operators.projections import (
    projection_ball,
    projection_dual_ball,
    projection_dual_epigraph,
    projection_epigraph,
)
from jaxlrn._operators.prox import prox_composed, prox_dual_norm, prox_norm, prox_squared_norm
from jaxlrn._operators.update import proximal_update
from jaxlrn._problems.completion import complete_matrix
from jaxlrn._problems.douglas_rachford import douglas_rachford
from jaxlrn._problems.hankel import approximate_hankel
from jaxlrn._problems.matrix import approximate_matrix
from jaxlrn._problems.minimize import minimize
from jaxlrn._problems.signal import approximate_signal
from jaxlrn._results.approximation import Approximation
from jaxlrn._results.solution import Solution
from jaxlrn._search.types import Split

__version__ = "0.4.0"

__all__ = [
    "Approximation",
    "Gauge",
    "Schatten",
    "Solution",
    "Split",
    "approximate_hankel",
    "approximate_matrix",
    "approximate_signal",
    "complete_matrix",
    "douglas_rachford",
    "dual_norm",
    "minimize",
    "norm",
    "projection_ball",
    "projection_dual_ball",
    "projection_dual_epigraph",
    "projection_epigraph",
    "projection_rank",
    "prox_composed",
    "prox_dual_norm",
    "prox_nonconvex_norm",
    "prox_nonconvex_squared_norm",
    "prox_norm",
    "prox_squared_norm",
    "proximal_update",
]

_pickles.fix_names({name: globals()[name] for name in __all__})
