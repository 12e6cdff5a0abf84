"""An operator on a spectrum, for a gauge with explicit reduced problems."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlrn._backend.roots import Sides, implicit
from jaxlrn._backend.sort import descending
from jaxlrn._gauges.base import PathGauge, Runs
from jaxlrn._numerics import divide, epsilon, graft
from jaxlrn._search.nested import nested_search, parallel_search
from jaxlrn._search.passes import LONG, sort_free_search
from jaxlrn._search.reduced import Solved, partition_at, solve_reduced
from jaxlrn._search.types import TIE, Equation, Shrunk, Spectrum, Split, frozen, split_of


def shrink_explicit(
    spectrum: Spectrum, r: Array, gauge: PathGauge, equation: Equation, guess: Split | None
) -> Shrunk:
    within = jnp.minimum(r, spectrum.values.size) if spectrum.zeros else r
    z, fixed, closing = *lax.stop_gradient((spectrum.values, within)), frozen(equation)
    summed, ordered = gauge.moment is not None, spectrum.ordered
    if summed and not ordered and z.size >= LONG:
        solved = sort_free_search(z, spectrum.peak, fixed, gauge, closing)
    else:
        if summed and ordered:
            edges = parallel_search(z, fixed, gauge, closing)
        else:
            edges = nested_search(z if ordered else descending(z), fixed, gauge, closing, guess)
        solved = solve_reduced(partition_at(z, spectrum.peak, fixed, edges, gauge), gauge, closing)
    point, partition = solved.point, solved.partition
    x, y, _ = gauge.head(z, solved.parameter)
    kept = jnp.minimum(x, jnp.maximum(z - point.threshold, 0))
    rest = jnp.maximum(y, jnp.minimum(z, point.threshold))
    norm, dual_norm, slope = point.norm, point.dual_norm, jnp.zeros_like(z[:1])
    if spectrum.smooth:
        smooth, slope = _with_runs_fixed(spectrum, within, solved, gauge, equation)
        kept, rest, norm, dual_norm = graft((kept, rest, norm, dual_norm), smooth)
    end = partition.heads + partition.width
    end = jnp.where(end == z.size, spectrum.size, end)  # the zeros that were left out follow
    split = split_of(r, partition.heads, end, point.threshold)
    return Shrunk(
        kept, rest, slope, point.threshold, norm, dual_norm, solved.at_start, solved.at_end, split
    )


def _with_runs_fixed(
    spectrum: Spectrum, r: Array, solved: Solved, gauge: PathGauge, equation: Equation
) -> tuple[tuple[Array, Array, Array, Array], Array]:
    """The solution as a smooth function of the data, and its slope: the vector derivative."""
    z = spectrum.values
    partition, known = solved.partition, solved.partition.runs
    head, plateau = partition.edges.masks(z)
    # A plateau with a slot for each entry belongs to the head: moved apart, its entries
    # follow the head's formula, not the plateau's.
    full = (known.share == 1) & (solved.point.level <= known.mean)
    head, plateau = head | (plateau & full), plateau & ~full
    heads = jnp.where(full, partition.heads + partition.width, partition.heads).astype(z.dtype)
    width = jnp.where(full, 0, partition.width).astype(z.dtype)
    if gauge.moment is None:
        summary = jnp.where(head, z, 0)
    else:
        total = known.head + jnp.where(full, known.slots * known.mean**gauge.moment, 0)
        summary = graft(total, jnp.sum(jnp.where(head, z**gauge.moment, 0)))
    mean = graft(known.mean, jnp.sum(jnp.where(plateau, z, 0)) * divide(1, width))
    runs = Runs(summary, heads, r - heads, mean, divide(r - heads, width, known.share), known.peak)

    def sides(parameter: Array) -> Sides:
        point = gauge.point(runs, parameter)
        return equation(point.norm, point.dual_norm)

    parameter = implicit(sides, jnp.where(solved.at_start | solved.at_end, 1, solved.parameter))
    point = gauge.point(runs, parameter)
    # A threshold of 0 means a rank below r, so there is room for the zeros in the head.
    # Singular values at the level of rounding are zeros, wherever the search put them.
    noise = TIE * epsilon(z) * spectrum.peak if spectrum.ordered else 0
    zero = (z <= noise) & (solved.point.threshold <= noise) & (plateau | spectrum.ordered)
    x, _, slope = gauge.head(graft(jnp.where(zero, 0, z), z), parameter)
    head = head | zero
    kept = jnp.where(head, x, jnp.where(plateau, z - point.threshold, 0))
    slope = jnp.where(head, slope, plateau.astype(z.dtype))
    return (kept, z - kept, point.norm, point.dual_norm), slope
