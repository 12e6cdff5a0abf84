"""What the solvers return."""

from typing import NamedTuple

from jax import Array

from jaxlrn._inputs import PyTree


class Trace(NamedTuple):
    """One entry for each step, in arrays of length `max_iter`.

    Past the last step, `residual`, t, s and k are -1.
    """

    residual: Array
    t: Array
    s: Array
    k: Array
    full: Array  # the step decomposed its matrix afresh


class Solution(NamedTuple):
    """The result of a solver. Check `converged` before you use `x`.

    Attributes:
      x: the solution. From `complete_matrix` and `approximate_hankel` it meets the
        constraints to rounding, and is within `residual` of the norm's prox.
      converged: the residual met the tolerance.
      iterations: the number of steps taken.
      residual: ||X - Y||_F, the distance between the two proxes' last results.
      dual: the dual variable.
      state: the iterate Z. Pass it as `z0` to resume, or to warm-start a nearby problem.
      trace: with `trace=True`, arrays `residual`, `t`, `s`, `k` and `full` over the steps.
      rank: the numerical rank of x. `douglas_rachford` leaves this field and the
        later ones None.
      objective: the rank-constrained problem's objective at x.
      lower_bound: no matrix of rank at most r that meets the constraints has a smaller
        objective. It holds whether or not the solver converged.
      certified: x has rank at most r and meets the bound, so it solves the non-convex
        problem.
    """

    x: PyTree
    converged: Array
    iterations: Array
    residual: Array
    dual: PyTree
    state: PyTree
    trace: Trace | None = None
    rank: Array | None = None
    objective: Array | None = None
    lower_bound: Array | None = None
    certified: Array | None = None
