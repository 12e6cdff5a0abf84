"""The one writer of messages. Nothing here fetches an array that another process holds."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlrn._inputs.arrays import is_readable
from jaxlrn._loop.status import Obstacle, Status
from jaxlrn._results.notes import Notes
from jaxlrn._results.rounding import ACCURACY

_LONG_RUN = 1000  # iterations; a solve that needs more has a cause worth looking for

_FAILURES = {
    Status.NOT_FINITE: (
        "The solve failed on NaN or infinity. Check the data, any function that you passed, and "
        "each traced argument: one out of its range gives NaN."
    ),
    Status.INFEASIBLE: (
        "No answer of rank at most r that meets the constraint was found in {iterations} "
        "iterations, and there may be none: x meets the constraint, but its rank is higher. "
        "Raise r or max_iter, or widen the constraint."
    ),
    Status.RANK_OVER_MAX_RANK: (
        "The rank passed max_rank, in the answer or on the way to it, so x is NaN. "
        "Raise max_rank or subspace; or set noise; or, if the solve was cut short, max_iter."
    ),
    Status.R_OVER_MAX_RANK: "The traced r is over max_rank, so x is NaN. Raise max_rank.",
    Status.BAD_START: (
        "loss or its gradient is NaN or infinite at x0. Start inside its domain, and check the "
        "data in args. A norm has no gradient at 0: write its square as a sum of squares."
    ),
    Status.OUTSIDE_DOMAIN: (
        "No point of rank at most r was found in the domain of loss, so x is NaN. Start from one, "
        "or raise r."
    ),
}
_UNCONVERGED = {
    Status.UNFINISHED: "x has rank at most r, but was still improving. Raise max_iter or rtol.",
    Status.STALLED: "no step gains anything, though the gradient is not 0. Is loss smooth at x?",
    Status.ILL_CONDITIONED: (
        "loss is so much steeper in some directions than in others that its rounding hides the way "
        "down. Even out its weights, or pass float64 data."
    ),
    Status.NO_BETTER: (
        "the fit under the constraint ended above x0, so x is x0. Try another start, or zeros."
    ),
}
_OBSTACLES = {
    Obstacle.NO_MODULUS: (
        "x is a local answer, and nothing is proven of how good it is: the bound needs "
        "strong_convexity, or a ridge on every leaf with a limit."
    ),
    Obstacle.NOT_CONVEX: (
        "The iterates show that loss is not convex, or not as strongly as strong_convexity "
        "promises. So x is a local answer, and nothing is proven."
    ),
    Obstacle.RELAXATION: "The relaxation can prove no more. A larger ridge narrows the gap.",
    Obstacle.ITERATIONS: "To narrow it, raise max_iter or the ridge, or standardise the features.",
    Obstacle.CONDITION: "The bound stopped rising. Standardise the features, or raise the ridge.",
    Obstacle.ROUNDING: (
        "The rounding of the objective is too large for a proof. Take any constant off loss, "
        "centre the data, or pass float64 data with jax_enable_x64 set."
    ),
    Obstacle.DROPPED: (
        "The search gave up nodes that its pool could not hold, or whose fits did not settle. "
        "Raise the ridge, standardise the features, or lower r."
    ),
}
_UNSEARCHED = (
    "Branch and bound, which closes the gap for a vector, did not run: it needs one limited leaf."
)
_COLUMN = (
    "The limit binds nothing on a matrix with one row or column. To count its non-zeros, pass a "
    "vector."
)
_COARSE = (
    "The precision is too coarse to tell: the data's rounding is large beside the objective. "
    "Pass float64 data, with jax_enable_x64 set, or take off an offset."
)
_WILD = "Filled values lie far outside the data: "
_WILD_SIGNAL = "a term has too few known samples. Lower r."
_WILD_MATRIX = (
    "their rows or columns have too few known entries. Lower r, pass a box as the constraint, or "
    "call minimize with a ridge."
)


def explain(scalars: Any, one: Callable[[Any, tuple[int, ...]], tuple[bool, str]]) -> str:
    """`one(scalars, index)` says whether one solve went well, and how it ended."""
    if not all(map(is_readable, jax.tree.leaves(scalars))):
        return "The result is traced, or spread over processes, so it cannot be read here."
    scalars = jax.tree.map(np.asarray, scalars)
    shape = jax.tree.leaves(scalars)[0].shape
    rows = {i: one(jax.tree.map(lambda a, i=i: a[i], scalars), i) for i in np.ndindex(shape)}
    if not shape:
        return rows[()][1]
    poor = [index for index, (well, _) in rows.items() if not well]
    if not poor:
        return f"All {len(rows)} solves of the batch succeeded."
    first = poor[0]
    place = first[0] if len(first) == 1 else first
    return f"{len(poor)} of {len(rows)} solves fell short. At index {place}: {rows[first][1]}"


def in_words(row: Any, notes: Notes, outcome: Callable[[Any, Notes], str]) -> str:
    """One solve's message. `outcome` tells how good x is, unless the solve failed."""
    if (status := Status(int(notes.status))) in _FAILURES:
        return _FAILURES[status].format(iterations=row.iterations)
    if status == Status.CONVERGED:
        words = [f"Converged in {row.iterations} iterations{outcome(row, notes)}"]
    else:
        words = [f"Not converged after {row.iterations} iterations{outcome(row, notes)}"]
    words += [_COARSE] * bool(notes.coarse and not row.certified and notes.obstacle is None)
    words += [_COLUMN] * bool(notes.column)
    if notes.wild:
        words += [_WILD + (_WILD_SIGNAL if notes.empty_rows is None else _WILD_MATRIX)]
    counts = (("row", notes.empty_rows), ("column", notes.empty_columns))
    if lines := [f"{n} {name}{'s' * int(n > 1)}" for name, n in counts if n]:
        words += [f"Filled with no data: {' and '.join(lines)} with no known entry."]
    return " ".join(words)


def of_fit(row: Any, notes: Notes) -> str:
    """The outcome of a search for an answer of rank r."""
    if row.certified and row.lower_bound == 0:
        return ", and certified: x fits the data to their rounding."
    if row.certified:
        return f", and certified: x is the best answer of rank at most r{_excuse(row)}."
    words = ""
    if not row.converged:
        words += ": x has rank at most r, but was still improving. Raise max_iter or rtol"
        words += ", or lower r if the filled values grow" * bool(notes.gapped)
    if row.lower_bound == 0:
        cause = "Where data are missing the bound can only be" if notes.gapped else "The bound is"
        return f"{words}. {cause} 0, so nothing is proven of how good x is."
    gap = max(_gap(row), 0)
    return f"{words}. Not certified, but no answer of rank at most r is over {gap:.2%} better."


def of_loss(row: Any, notes: Notes) -> str:
    """The outcome of `minimize`."""
    obstacle, nodes = Obstacle(int(notes.obstacle)), ""
    gap = _gap(row)
    if notes.nodes:
        nodes = f" after a search of {notes.nodes} node{'s' * int(notes.nodes > 1)}"
    if row.certified:
        excuse = _excuse(row) or f" (gap {gap:.2%})"
        return f", and certified{nodes}: x is the best answer of rank at most r{excuse}."
    unproven = obstacle in (Obstacle.NO_MODULUS, Obstacle.NOT_CONVEX)
    if not row.converged and obstacle != Obstacle.NOT_CONVEX:
        bound = "" if unproven else f" The gap to the lower bound is {gap:.2%}{nodes}."
        return f": {_UNCONVERGED[Status(int(notes.status))]}{bound}"
    if unproven:
        return f". {_OBSTACLES[obstacle]}"
    # If the proof met no obstacle, the judge has refused it for its rounding.
    cause = _OBSTACLES.get(obstacle, _OBSTACLES[Obstacle.ROUNDING])
    if notes.unsearched and obstacle == Obstacle.RELAXATION:
        cause = _UNSEARCHED
    if gap <= ACCURACY and obstacle not in (Obstacle.NONE, Obstacle.ROUNDING):
        nodes += ", which is over 1% of what x gains over 0"
    return f". Not certified: the gap to the lower bound is {gap:.2%}{nodes}. {cause}"


def of_relaxation(row: Any, notes: Notes) -> str:
    """The outcome of a convex solve, whose rank can be above r."""
    if not row.converged:
        words = ". Raise max_iter, or resume with z0=state."
        if row.iterations >= _LONG_RUN:
            words += " Leave step to the solver, and set atol if the solution may be 0."
            words += " If the data are noisy or rounded, set noise." * (row.rank is not None)
            words += " float64 may help." * (row.residual.dtype != np.float64 and not notes.coarse)
        return words
    if row.certified is None:
        return "."
    if row.certified:
        best = f"and is the best of rank at most r{_excuse(row)}"
        return f", and certified: x has rank {row.rank}, {best}."
    words = f", but not certified: x has rank {row.rank}"
    if row.lower_bound < (1 - ACCURACY) * row.objective and not notes.coarse:
        return (
            f"{words}, and lies {_gap(row):.2%} above the bound. "
            "With convex=False that is usual. Otherwise lower rtol, or raise r or noise."
        )
    if notes.coarse:
        words += ". Try a larger r."
    else:
        words += ", which is above r. If the data are noisy, set noise or raise r."
    return f"{words} For an answer of rank r, call approximate_matrix or approximate_signal."


def _gap(row: Any) -> float:
    """`judge.relative_gap`, on the host."""
    objective, bound = float(row.objective), float(row.lower_bound)
    if row.certified and bound == 0:
        return 0
    return 1 if bound == -np.inf else (objective - bound) / (max(abs(objective), abs(bound)) or 1)


def _excuse(row: Any) -> str:
    """For a certificate whose gap is wider than its accuracy."""
    if (gap := abs(_gap(row))) <= ACCURACY:
        return ""
    return f" (gap {gap:.2%}, of which all but {ACCURACY:.1%} is the objective's rounding)"


def brief(name: str, fields: dict[str, Any], message: Callable[[], str]) -> str:
    shown = ", ".join(
        f"{key}={_short(value)}" for key, value in fields.items() if value is not None
    )
    # JAX also builds results out of axes, shardings and shapes.
    whole = all(isinstance(v, jax.Array | np.ndarray | np.generic) for v in jax.tree.leaves(fields))
    return f"{name}({shown})" + (f"\n{message()}" if whole and shown else "")


def _short(value: Any) -> str:
    if not hasattr(value, "dtype"):
        leaves = jax.tree.leaves(value)
        return repr(value) if len(leaves) == 1 and leaves[0] is value else f"<{len(leaves)} arrays>"
    if value.shape or not is_readable(value) or not hasattr(value, "item"):
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    number = np.asarray(value).item()
    return f"{number:.6g}" if isinstance(number, float) else str(number)
