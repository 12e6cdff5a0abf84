"""Douglas-Rachford splitting for any two proxes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxlrn._backend.control import repeat
from jaxlrn._inputs import arrays
from jaxlrn._inputs.functions import Compiled, Function, cast_like, check_callable, read_function
from jaxlrn._loop import splitting, trees
from jaxlrn._loop.settings import Settings, checked_settings
from jaxlrn._loop.splitting import ProxPoint
from jaxlrn._loop.step_size import Balanced, FixedStep
from jaxlrn._loop.stopping import ITERATE_ROUNDING, Lengths
from jaxlrn._numerics import PyTree, epsilon
from jaxlrn._results.solution import Solution, solution_of
from jaxlrn._search.types import Split

Prox = Callable[[PyTree, Any, Array], PyTree]
_PROBE_GROWTH = 100  # of the step, in a probe: a move that grows by its root is still growing


def douglas_rachford(
    prox_f: Prox,
    prox_g: Prox,
    z0: PyTree,
    *,
    step: ArrayLike | None = None,
    relaxation: ArrayLike = 1.0,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_iter: int = 5000,
    accelerate: bool = True,
    hyperparams_f: PyTree = None,
    hyperparams_g: PyTree = None,
    progress: bool = False,
    trace: bool = False,
) -> Solution:
    r"""Minimise the sum of two convex functions, given their proxes.

    $$\operatorname*{argmin}_X \; f(X) + g(X)$$

    Each iteration takes `X = prox_f(Z)`, `Y = prox_g(2X - Z)` and `Z += relaxation * (Y - X)`.
    The solve ends when `|X - Y| <= atol + rtol * |X|` and the two subgradients cancel.

    Args:
      prox_f: `prox_f(z, hyperparams_f, step)`, the prox of `step * f`. It may return
        `(x, split)`, as `return_split=True` makes it do, for the trace to record.
      prox_g: `prox_g(z, hyperparams_g, step)`, the prox of `step * g`.
      z0: the first Z, a pytree of arrays; or an earlier solution's `state`.
      step: a fixed step size, above 0. None starts from 1 and adapts it to the data's units.
      relaxation: between 0 and 2.
      rtol: None means 1e-8 in float64 and 1e-5 otherwise.
      atol: in the units of X. Set it if the solution may be 0.
      max_iter: the most iterations to take; static under `jit`.
      accelerate: use safeguarded Anderson acceleration, which takes the memory of 4 to 9 Zs.
      hyperparams_f: a pytree of arrays for `prox_f`.
      hyperparams_g: a pytree of arrays for `prox_g`.
      progress: show a progress bar. It needs tqdm, and is the library's only host callback.
      trace: record each iteration's residual and split.

    Returns:
      A `Solution` whose x is X, and whose dual is `(Z - X) / step`, a subgradient of f at X.

    Example:
      >>> from functools import partial
      >>> def nearest_nonnegative(z, target, step):
      ...     return jnp.maximum((z + step * target) / (1 + step), 0)
      >>> solution = jaxlrn.douglas_rachford(
      ...     partial(jaxlrn.prox_norm, r=1), nearest_nonnegative, jnp.zeros(3),
      ...     hyperparams_f=1.0, hyperparams_g=jnp.array([3.0, 0.5, 2.0]),
      ... )
      >>> print(solution.converged, solution.x)
      True [2. 0. 1.]
    """
    z0 = jax.tree.map(_as_iterate, z0)
    if not jax.tree.leaves(z0):
        raise ValueError("z0 must hold at least one array.")
    dtype = min(map(arrays.real_dtype, jax.tree.leaves(z0)), key=lambda dtype: dtype.itemsize)
    settings = checked_settings(
        dtype,
        step=step,
        relaxation=relaxation,
        rtol=rtol,
        atol=atol,
        max_iter=max_iter,
        accelerate=accelerate,
        progress=progress,
        trace=trace,
    )
    f = _read_prox("f", prox_f, hyperparams_f, z0, np.ones((), dtype))
    g = _read_prox("g", prox_g, hyperparams_g, z0, np.ones((), dtype))
    return _solve(None, z0, (f, g), settings)


def _as_iterate(leaf: Any) -> Array:
    leaf = arrays.read("z0", leaf)
    return leaf.astype(arrays.working_dtype(leaf))


class _Prox(NamedTuple):
    function: Function
    hyperparams: PyTree

    def __call__(self, z: PyTree, step: Array) -> tuple[PyTree, Split]:
        return self.function(z, self.hyperparams, step)


def _read_prox(letter: str, prox: Any, hyperparams: PyTree, z0: PyTree, step: Any) -> _Prox:
    name = f"prox_{letter}"
    check_callable(name, prox, "(z, hyperparams, step)")

    def read(leaf: Any) -> Any:
        plain = isinstance(leaf, jax.Array | float | complex | bool)
        plain |= type(leaf) is int and abs(leaf) <= np.iinfo(np.int32).max
        return leaf if plain else arrays.read(f"hyperparams_{letter}", leaf)

    def checked(prox: Prox, z: PyTree, hyperparams: PyTree, step: Array) -> tuple[PyTree, Split]:
        x, split = prox(z, hyperparams, step), Split(*[jnp.int32(-1)] * 3)
        if isinstance(x, tuple) and len(x) == 2 and isinstance(x[1], Split):
            x, split = x[0], x[1] if jnp.ndim(x[1].t) == 0 else split
        return cast_like(x, z, name, "z0"), split

    hyperparams = jax.tree.map(read, hyperparams)
    return _Prox(read_function(Partial(checked, prox), z0, hyperparams, step), hyperparams)


@Compiled
def _solve(_: None, z0: PyTree, proxes: tuple[_Prox, _Prox], settings: Settings) -> Solution:
    step = jnp.ones_like(settings.rtol) if settings.step is None else settings.step
    rule = Balanced(knows_units=False) if settings.step is None else FixedStep()
    end = splitting.iterate(_splitting(proxes), z0, step, settings, rule=rule)
    point = splitting.with_derivative(_splitting, proxes, end.point, end.valid)
    state = point.following(settings.relaxation, step / point.step)
    return solution_of(end, state, x=point.x, dual=point.dual)


def _splitting(proxes: tuple[_Prox, _Prox]) -> splitting.Splitting:
    f, g = proxes

    def estimate(z: PyTree, step: Array, memory: None, _: Array) -> splitting.Estimate:
        x, split = f(z, step)
        return splitting.Estimate(x, split, jnp.array(True), jnp.array(False), memory)

    return splitting.Splitting(
        first=lambda z, step: f(z, step)[0],
        estimate=estimate,
        second=lambda z, _, step: g(z, step)[0],
        is_solution=partial(_minimises_both, proxes),
        near_one=False,
    )


class _Probe(NamedTuple):
    step: Array
    moves: Array  # how far that step took X and Y
    settled: Array


def _minimises_both(
    proxes: tuple[_Prox, _Prox], point: ProxPoint, sizes: Lengths, tolerance: Array
) -> Array:
    """Do X and Y minimise f and g, each on its own? Then both subgradients are 0.

    A short step makes it look so anywhere. But then a longer step moves them further, while
    near a minimiser the move stops growing.
    """
    start, eps = [point.x, point.y], epsilon(sizes.size)
    noise = ITERATE_ROUNDING * eps * sizes.size
    near = _PROBE_GROWTH * (tolerance + eps * sizes.size)
    longest = jnp.finfo(noise.dtype).max ** 0.5

    def lengthen(last: _Probe) -> _Probe:
        step = _PROBE_GROWTH * last.step
        apart = [trees.subtract(prox(z, step)[0], z) for prox, z in zip(proxes, start, strict=True)]
        moves = jnp.stack(trees.lengths(*apart, near_one=False))
        stopped = (last.moves > noise) & (moves <= _PROBE_GROWTH**0.5 * last.moves)
        moves = jnp.where(last.settled, last.moves, moves)
        return _Probe(step, moves, last.settled | stopped | (step > longest))

    def undecided(probe: _Probe) -> Array:
        return jnp.all(probe.moves <= near) & ~jnp.all(probe.settled) & (probe.step > 0)

    first = _Probe(point.step, jnp.zeros(2, noise.dtype), jnp.zeros(2, bool))
    end = repeat(undecided, lengthen, first, like=start)
    return jnp.all(end.settled & (end.moves <= near))
