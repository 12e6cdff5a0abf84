"""What the solvers for an answer of rank r return."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlrn._inputs.arrays import is_readable
from jaxlrn._loop.rank import Rank
from jaxlrn._loop.status import Obstacle, Status, first_of, is_
from jaxlrn._results import factors, judge, messages
from jaxlrn._results.notes import Notes
from jaxlrn._results.rounding import Misfit


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Approximation:
    r"""The result of `approximate_matrix`, `approximate_signal` or `minimize`. It is a pytree.

    The best possible objective lies between `lower_bound` and, if `converged`, `objective`.

    Attributes:
      x: the answer, with the data's shape and any gaps filled. For `minimize`, it is like x0.
      objective: $\sqrt{\sum w \, |x - \mathrm{data}|^2}$. For `minimize`, the loss and its ridge.
      lower_bound: no answer of rank at most r that meets the constraint has a smaller
        objective. It holds whether or not the solver converged. -inf says that nothing is proven.
      certified: the solver converged, and `objective` meets `lower_bound` to 0.1% beyond its
        own rounding, which may add 0.4%; or it is 0 to rounding. So x is the best answer.
      converged: x has rank at most r, meets the constraint, and has stopped improving.
      iterations: how many were taken, over all stages.
      poles: for a signal, r complex numbers, from the strongest term down. None for a matrix.
      amplitudes: for a signal, r complex numbers with `x[t] = sum(amplitudes * poles**t)`.

    Example:
      >>> result = jaxlrn.approximate_matrix(jnp.diag(jnp.array([3.0, 2.0, 1.0])), r=2)
      >>> print(result.objective, result.certified)
      1.0 True
    """

    x: Array
    objective: Array
    lower_bound: Array
    certified: Array
    converged: Array
    iterations: Array
    poles: Array | None = None
    amplitudes: Array | None = None
    _notes: Notes

    @property
    def gap(self) -> Array:
        """`objective` minus `lower_bound`, over the larger. 0 for an exact fit."""
        return judge.relative_gap(self.objective, self.lower_bound, self.certified)

    @property
    def message(self) -> str:
        """Why the solve ended, what is proven, and what to try. Read it outside `jit`."""

        def one(row: Any, _: tuple[int, ...]) -> tuple[bool, str]:
            outcome = messages.of_fit if row._notes.obstacle is None else messages.of_loss
            return bool(row.converged), messages.in_words(row, row._notes, outcome)

        return messages.explain(replace(self, x=self.objective, poles=None, amplitudes=None), one)

    def factors(self) -> tuple[Any, Any]:
        """`(left, right)`, with `left @ right` equal to x.

        The inner size is r; or `max_rank` if that was given, padded with zeros. For a matrix,
        `right` has orthonormal rows, from the largest singular value down. For a vector, `left`
        picks the non-zeros and `right` holds them. A pytree gives two pytrees, and a leaf with no
        rank limit is its own `left`, beside an identity.

        A result that is an argument of a jitted function has a traced r. Without `max_rank`, its
        factors are then padded to the shorter side of x.
        """
        if self.poles is not None:
            raise ValueError("A signal has no factors: use poles and amplitudes.")
        return factors.factors(self.x, self._notes)

    def __repr__(self) -> str:
        names = ("x", "converged", "iterations", "objective", "lower_bound", "certified")
        fields = {name: getattr(self, name) for name in names}
        return messages.brief("Approximation", fields, lambda: self.message)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(old := state["_notes"], tuple):  # version 0.2 had no status
            feasible, coarse, gapped, rows, columns = old
            status = np.select(
                [~np.isfinite(state["objective"]), np.logical_not(feasible), state["converged"]],
                [Status.NOT_FINITE, Status.INFEASIBLE, Status.CONVERGED],
                Status.UNFINISHED,
            ).astype(np.int32)
            lines = {"empty_rows": rows, "empty_columns": columns}
            state = state | {"_notes": Notes(status=status, coarse=coarse, gapped=gapped, **lines)}
        self.__dict__.update(state)


def judged(
    x: Any, misfit: Misfit, lower_bound: Array, iterations: Array, notes: Notes
) -> Approximation:
    """The result, from numbers in the caller's units."""

    objective, finite = lax.stop_gradient(misfit.objective), jnp.isfinite(misfit.objective)
    causes = Status.R_OVER_MAX_RANK, Status.BAD_START, Status.OUTSIDE_DOMAIN
    explained = jnp.any(notes.status == np.array(causes, np.int32))
    status = first_of((~finite & ~explained, Status.NOT_FINITE), otherwise=notes.status)
    verdict = judge.judge(status, misfit, lower_bound)
    if notes.obstacle is not None:
        unhindered = is_(notes.obstacle, Obstacle.NONE)
        verdict = verdict._replace(certified=verdict.certified & unhindered)
    # x has rank r only to a tolerance, so it can lie a hair below the bound.
    bound = jnp.where(verdict.certified, jnp.minimum(lower_bound, objective), lower_bound)
    return Approximation(
        x=x,
        objective=misfit.objective,
        lower_bound=lax.stop_gradient(jnp.where(finite, bound, jnp.nan)),
        certified=verdict.certified,
        converged=verdict.converged,
        iterations=iterations,
        _notes=replace(notes, status=status, coarse=verdict.coarse),
    )


def with_ranks(result: Approximation, ranks: Sequence[Rank | None], max_rank: Any) -> Approximation:
    """Tell `factors` of each leaf's rank. Outside the compiled solver, r can still be read."""
    inner = result._notes.inner
    if not all(map(is_readable, jax.tree.leaves(inner))):
        inner = jax.tree.unflatten(jax.tree.structure(inner), [rank.r for rank in ranks if rank])
    widths = None if max_rank is None else tuple(rank.width if rank else None for rank in ranks)
    return replace(result, _notes=replace(result._notes, inner=inner, widths=widths))
