"""The Douglas-Rachford loop that every solver runs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlrn import _inputs
from jaxlrn._inputs import Domain, PyTree
from jaxlrn._numerics import divide, graft, nan_unless, select
from jaxlrn._search.types import Split
from jaxlrn._solvers import anderson, stall, trees
from jaxlrn._solvers.implicit import implicit_zero
from jaxlrn._solvers.progress import Progress
from jaxlrn._solvers.solution import Solution, Trace

_RELAXATION = Domain("a number between 0 and 2", lambda v: (v > 0) & (v <= 2))
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    step: Array | None  # None until the solver has chosen it
    relaxation: Array
    rtol: Array
    atol: Array
    max_iter: int = field(metadata=_STATIC)
    accelerate: bool = field(metadata=_STATIC)
    progress: bool = field(metadata=_STATIC)
    trace: bool = field(metadata=_STATIC)


def checked_settings(
    dtype: Any, step: Any, relaxation: Any, rtol: Any, atol: Any, max_iter: Any, **flags: Any
) -> Settings:
    if not isinstance(max_iter, Integral) or int(max_iter) < 1:
        raise ValueError(f"max_iter must be a concrete integer, at least 1; got {max_iter!r}.")
    for name, flag in flags.items():
        _inputs.check_flag(name, flag)
    if rtol is None:
        rtol = 1e-8 if dtype == jnp.float64 else 1e-5
    return Settings(
        None if step is None else _inputs.scalar("step", step, _inputs.POSITIVE, dtype),
        _inputs.scalar("relaxation", relaxation, _RELAXATION, dtype),
        _inputs.scalar("rtol", rtol, _inputs.FINITE_NON_NEGATIVE, dtype),
        _inputs.scalar("atol", atol, _inputs.FINITE_NON_NEGATIVE, dtype),
        int(max_iter),
        **{name: bool(flag) for name, flag in flags.items()},
    )


class Estimate(NamedTuple):
    """The first prox at one step, perhaps approximated from what earlier steps carry."""

    x: PyTree
    split: Split
    exact: Array
    carry: PyTree


class Splitting(NamedTuple):
    """The two proxes, as functions of z and the step."""

    prox_f: Callable[[PyTree, Array], PyTree]
    prox_g: Callable[[PyTree, Array], PyTree]
    # prox_f inside the loop: (z, step, carry, must it be exact?).
    estimate: Callable[[PyTree, Array, PyTree, Array], Estimate]
    carry: PyTree
    # The part of the gap Y - X that moves X, not the dual. With it, a stall shortens the step.
    primal_part: Callable[[PyTree], PyTree] | None = None

    def reflected(self, z: PyTree, x: PyTree, step: Array) -> PyTree:
        return self.prox_g(jax.tree.map(lambda a, b: 2 * a - b, x, z), step)


class _State(NamedTuple):
    z: PyTree  # where the next step starts
    last: PyTree  # where the last one did
    x: PyTree
    y: PyTree
    carry: PyTree
    history: anderson.History | None
    pace: stall.Pace
    residual: Array
    close: Array  # the last residual met the tolerance, perhaps on an estimate
    converged: Array
    failed: Array
    steps: Array
    trace: Trace | None


def iterate(splitting: Splitting, z0: PyTree, settings: Settings) -> tuple[Solution, PyTree]:
    """Run the iteration. Returns the solution at the first prox, and the second prox."""
    assert settings.step is not None
    end = _loop(splitting, *lax.stop_gradient((z0, settings)))
    step = end.pace.factor * settings.step

    def both(z: PyTree) -> tuple[PyTree, PyTree]:
        x = splitting.prox_f(z, step)
        return x, splitting.reflected(z, x, step)

    z = implicit_zero(lambda z: trees.subtract(*both(z)), end.last)
    x, y = (
        trees.times(point, nan_unless(~end.failed, end.residual))
        for point in graft((end.x, end.y), both(z))
    )
    dual = trees.times(trees.subtract(z, x), 1 / step)
    state = trees.add_multiple(z, settings.relaxation, trees.subtract(y, x))
    if splitting.primal_part is not None:  # a resumed solve starts from the full step
        state = trees.add_multiple(state, settings.step - step, dual)
    return Solution(x, end.converged, end.steps, end.residual, dual, state, end.trace), y


def _loop(splitting: Splitting, z0: PyTree, settings: Settings) -> _State:
    assert settings.step is not None
    full_step = settings.step
    bar = Progress(settings.max_iter) if settings.progress else None

    def advance(state: _State) -> _State:
        step = state.pace.factor * full_step
        x, split, exact, carry = splitting.estimate(state.z, step, state.carry, state.close)
        x, y = lax.stop_gradient((x, splitting.reflected(state.z, x, step)))
        gap, count = trees.subtract(y, x), state.steps + 1
        residual, size = trees.length(gap), trees.length(x)
        tolerance = settings.atol + settings.rtol * size
        failed = ~jnp.isfinite(residual + tolerance + settings.relaxation)
        close = (residual <= tolerance) & ~failed
        z, history = trees.add_multiple(state.z, settings.relaxation, gap), state.history
        if history is not None:
            failed &= ~history.extrapolated
            # The last step, and one that is to confirm convergence, must not be a gamble.
            plain = close | (count + 1 >= settings.max_iter)
            z, history = anderson.advance(history, z, gap, residual, plain)
        pace = state.pace
        if splitting.primal_part is not None:
            moving = divide(trees.length(splitting.primal_part(gap)), residual)
            pace = stall.update(pace, count, residual, moving, tolerance, full_step)
            pace = select(close | (count >= settings.max_iter), state.pace, pace)
            cut = pace.factor / state.pace.factor
            z = select(cut < 1, trees.add_multiple(x, cut, trees.subtract(state.z, x)), z)
            history = None if history is None else anderson.forget(history, cut < 1)
        trace = state.trace
        if trace is not None:
            entry = Trace(residual, *split, exact)
            trace = jax.tree.map(lambda log, value: log.at[state.steps].set(value), trace, entry)
        if bar is not None:
            bar.report(count, divide(residual, size, jnp.inf))
        converged = close & exact
        return _State(
            z, state.z, x, y, carry, history, pace, residual, close, converged, failed, count, trace
        )

    zero = jnp.zeros_like(trees.length(z0))
    no, trace = zero > 0, None
    if settings.trace:
        unset = zero.astype(jnp.int32) - 1
        blank = Trace(zero - 1, unset, unset, unset, no)
        trace = jax.tree.map(lambda value: jnp.broadcast_to(value, settings.max_iter), blank)
    history = anderson.start(z0, zero) if settings.accelerate else None
    start = _State(
        z0,
        z0,
        z0,
        z0,
        splitting.carry,
        history,
        stall.start(zero),
        zero,
        no,
        no,
        no,
        zero.astype(jnp.int32),
        trace,
    )
    end = lax.while_loop(
        lambda s: ~s.converged & ~s.failed & (s.steps < settings.max_iter), advance, start
    )
    if bar is not None:
        bar.finish(end.steps)
    return end
