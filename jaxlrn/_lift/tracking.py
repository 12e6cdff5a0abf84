"""An operator on a slowly changing matrix, from the subspace that the last one left."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlrn._backend.control import anywhere, branch
from jaxlrn._lift import decompose, subspace
from jaxlrn._lift.routes import OnValues, leading
from jaxlrn._numerics import adjoint, hermitian_part, matmul, scaled
from jaxlrn._search.types import Shrunk, Split

_MARGIN = 2  # this many of the subspace's values must lie in the tail
_PATIENCE = 8  # a rank that outgrows the subspace often falls back within this many iterations
_PATIENCE_IF_PROMISED = 200
# Subspace iteration is slow unless the kept values stand clear of the subspace's edge.
_CLEAR, _SWEEPS_IF_CLOSE = 0.8, 3


class Tracker(NamedTuple):
    """What is fixed before the program runs."""

    width: int  # of the subspace; 0 decomposes every matrix in full
    hermitian: bool = False
    psd: bool = False  # act on the positive eigenvalues, and drop the others
    max_rank: int | None = None  # then there is no full decomposition to fall back on


class Subspace(NamedTuple):
    basis: Array  # spans the leading right singular vectors of the last matrix
    overflows: Array  # estimates in a row whose rank was too high for it
    sweeps: Array  # for the next estimate


class Tracked(NamedTuple):
    x: Array
    split: Split
    exact: Array  # x is proven right, not an estimate
    broken: Array  # under `max_rank`, the subspace cannot hold the result
    subspace: Subspace | None


class _Action(NamedTuple):
    shrunk: Shrunk
    rotation: Array | None  # from the subspace's singular vectors to its eigenvectors

    @property
    def threshold(self) -> Array:
        return self.shrunk.threshold


def first_subspace(z: Any, tracker: Tracker) -> Subspace | None:
    if not tracker.width:
        return None
    basis = subspace.cold(z, tracker.width).v
    return Subspace(basis, overflows=jnp.int32(0), sweeps=jnp.int32(_SWEEPS_IF_CLOSE + 1))


def track(
    z: Array, last: Subspace | None, operator: OnValues, tracker: Tracker, *, exact: Array
) -> Tracked:
    """The operator at a finite z near 1.

    A few sweeps cannot see a singular value that grows outside the subspace. So the result
    is an estimate, unless it is asked to be `exact`.
    """
    z = hermitian_part(z) if tracker.hermitian else z
    if last is None:
        result = _in_full(z, operator, tracker)
    else:
        result = _from_subspace(z, last, operator, tracker, anywhere(exact))
    return result._replace(x=hermitian_part(result.x)) if tracker.hermitian else result


def _in_full(z: Array, operator: OnValues, tracker: Tracker) -> Tracked:
    u, sigma, v = decompose.full(z, hermitian=tracker.hermitian, psd=tracker.psd)
    shrunk, following, width = operator(sigma), None, tracker.width
    if width:
        following = _following(v[:, :width], sigma[:width], shrunk, jnp.int32(_PATIENCE))
    x = matmul(scaled(u, shrunk.kept), adjoint(v))
    return Tracked(x, shrunk.split, jnp.array(True), jnp.array(False), following)


def _from_subspace(
    z: Array, last: Subspace, operator: OnValues, tracker: Tracker, exact: Array
) -> Tracked:
    promised = tracker.max_rank is not None
    overflowed = anywhere(last.overflows >= _PATIENCE) & (not promised)
    most = leading.MOST_SWEEPS if promised else leading.affordable_sweeps(z)
    sweeps = jnp.where(anywhere(last.sweeps > 1), jnp.int32(_SWEEPS_IF_CLOSE), 1)
    sweeps += anywhere(last.sweeps > _SWEEPS_IF_CLOSE).astype(sweeps.dtype)
    sweeps = jnp.where(overflowed, 0, jnp.where(exact, most, sweeps))
    size = min(*z.shape, tracker.width + 1)

    def on_subspace(ritz: subspace.Ritz) -> _Action:
        if not tracker.psd:
            return _Action(operator(leading.padded(ritz.sigma, size)), None)
        # Singular values have lost the eigenvalues' signs, so diagonalise within the subspace.
        inner = hermitian_part(matmul(adjoint(ritz.u), ritz.image))
        _, values, rotation = decompose.full(inner, psd=True)
        return _Action(operator(leading.padded(values, size)), rotation)

    settled = leading.by_sweeps(z, on_subspace, subspace.warm(z, last.basis), sweeps, exact)
    ritz, (shrunk, rotation) = settled.ritz, settled.outcome

    def from_the_subspace() -> Tracked:
        kept = shrunk.kept[: tracker.width]
        if rotation is None:
            x = subspace.low_rank(ritz, kept)
        else:
            vectors = matmul(ritz.u, rotation)
            x = matmul(scaled(vectors, kept), adjoint(vectors))
        following = _following(subspace.next_basis(ritz), ritz.sigma, shrunk, last.overflows)
        broken = (exact & ~settled.trusted) | (following.overflows > _PATIENCE_IF_PROMISED)
        return Tracked(x, shrunk.split, settled.trusted, broken & promised, following)

    if promised:
        return from_the_subspace()
    needed = overflowed | (exact & ~settled.trusted)
    return branch(needed, lambda: _in_full(z, operator, tracker), from_the_subspace)


def _following(basis: Array, sigma: Array, shrunk: Shrunk, overflows: Array) -> Subspace:
    edge = sigma[max(sigma.size - _MARGIN, 0)]
    suffices = (edge < shrunk.threshold) | (edge <= subspace.floor(sigma))
    suffices |= sigma.size == shrunk.kept.size
    close = jnp.any((shrunk.kept[: sigma.size] > 0) & (_CLEAR * sigma < edge))
    return Subspace(
        basis=basis,
        overflows=jnp.where(suffices, 0, overflows + 1),
        sweeps=jnp.where(close, jnp.int32(_SWEEPS_IF_CLOSE), 1),
    )
