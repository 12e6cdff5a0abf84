"""Douglas-Rachford splitting for any two proxes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxlrn import _inputs
from jaxlrn._inputs import PyTree
from jaxlrn._search.types import Split
from jaxlrn._solvers.iteration import Estimate, Settings, Splitting, checked_settings, iterate
from jaxlrn._solvers.solution import Solution

Prox = Callable[[PyTree, Any, Array], PyTree]


def douglas_rachford(
    prox_f: Prox,
    prox_g: Prox,
    z0: PyTree,
    *,
    step: ArrayLike = 1.0,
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
    """argmin_X  f(X) + g(X),  by Douglas-Rachford splitting.

    Each step takes X = prox_f(Z), Y = prox_g(2X - Z) and Z += relaxation * (Y - X).
    It stops when ||X - Y||_F <= atol + rtol * ||X||_F.

    Args:
      prox_f: `prox_f(z, hyperparams_f, step)`, the prox of step * f. It may return
        (x, split), as `return_split=True` makes it do, for the trace to record.
      prox_g: `prox_g(z, hyperparams_g, step)`, the prox of step * g.
      z0: the first Z, a pytree of arrays; or an earlier solution's `state`.
      step: the step size, above 0. Scale it with the data: a step so short that it moves Z
        by less than the tolerance stops the iteration at once, wherever it is.
      relaxation: between 0 and 2.
      rtol: None means 1e-8 in float64 and 1e-5 otherwise.
      atol: in the units of X. Set it if the solution may be 0.
      max_iter: the most steps to take; static under `jit`.
      accelerate: use safeguarded Anderson acceleration, which stores 22 copies of Z.
      hyperparams_f: a pytree of arrays for `prox_f`.
      hyperparams_g: a pytree of arrays for `prox_g`.
      progress: show a progress bar; it needs tqdm.
      trace: record each step's residual and split.

    Returns:
      A `Solution` with x = X, and as its dual (Z - X) / step, a subgradient of f at X.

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
    for name, prox in (("prox_f", prox_f), ("prox_g", prox_g)):
        if not callable(prox):
            raise TypeError(f"{name} must be a function (z, hyperparams, step), got {prox!r}.")
    z0 = jax.tree.map(_as_iterate, z0)
    if not jax.tree.leaves(z0):
        raise ValueError("z0 must hold at least one array.")
    dtype = min(map(_inputs.real_dtype, jax.tree.leaves(z0)), key=lambda dtype: dtype.itemsize)
    flags = {"accelerate": accelerate, "progress": progress, "trace": trace}
    step = 1.0 if step is None else step
    settings = checked_settings(dtype, step, relaxation, rtol, atol, max_iter, **flags)
    f, g = (prox if isinstance(prox, Partial) else Partial(prox) for prox in (prox_f, prox_g))
    return _solve(f, g, hyperparams_f, hyperparams_g, z0, settings)


def _as_iterate(leaf: Any) -> Array:
    _inputs.refuse_masked("z0", leaf)
    leaf = jnp.asarray(leaf)
    return leaf.astype(_inputs.working_dtype(leaf))


@jax.jit
def _solve(
    prox_f: Any, prox_g: Any, for_f: PyTree, for_g: PyTree, z0: PyTree, settings: Settings
) -> Solution:
    def like_z(name: str, x: PyTree) -> PyTree:
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (z0, x)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"{name} must return the shapes of z0, {shapes[0]}; got {shapes[1]}.")
        pairs = zip(jax.tree.leaves(x), jax.tree.leaves(z0), strict=True)
        if any(jnp.iscomplexobj(a) and not jnp.iscomplexobj(z) for a, z in pairs):
            raise TypeError(f"{name} returned complex values: make z0 complex too.")
        return jax.tree.map(lambda a, z: jnp.asarray(a).astype(z.dtype), x, z0)

    def estimate(z: PyTree, step: Array, carry: None, _: Array) -> Estimate:
        x, split = prox_f(z, for_f, step), Split(*jnp.full(3, -1, jnp.int32))
        if isinstance(x, tuple) and len(x) == 2 and isinstance(x[1], Split):
            x, split = x[0], x[1] if jnp.ndim(x[1].t) == 0 else split
        return Estimate(like_z("prox_f", x), split, jnp.array(True), carry)

    splitting = Splitting(
        lambda z, step: estimate(z, step, None, jnp.array(True)).x,
        lambda z, step: like_z("prox_g", prox_g(z, for_g, step)),
        estimate,
        None,
    )
    return iterate(splitting, z0, settings)[0]
