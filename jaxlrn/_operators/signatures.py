"""Decorators that change nothing, but tell a type checker the type of a function's result."""

# The first overload that fits is the one meant.
# mypy: disable-error-code="overload-overlap"

from collections.abc import Callable
from typing import Any, Concatenate, Literal, Never, ParamSpec, Protocol, TypeVar, cast, overload

from jax import Array

from jaxlrn._numerics import PyTree, T
from jaxlrn._search.types import Split


class _HasArray(Protocol):
    """A JAX array, a NumPy array or a table, as opposed to a pytree of them."""

    def __array__(self) -> Any: ...


P = ParamSpec("P")
# As a plain type, mypy would find the overloads ambiguous for NumPy's arrays, which hold an Any.
AnyArray = TypeVar("AnyArray", bound=_HasArray)


class _Norm(Protocol[P]):
    __name__: str

    @overload  # only an x of type Any fits
    def __call__(self, x: Never, *args: Any, **kwargs: Any) -> Any: ...
    @overload
    def __call__(self, x: AnyArray, *args: P.args, **kwargs: P.kwargs) -> Array: ...
    @overload
    def __call__(self, x: T, *args: P.args, **kwargs: P.kwargs) -> T: ...


def typed_norm(function: Callable[Concatenate[Any, P], Any]) -> _Norm[P]:
    return cast(_Norm[P], function)


class _Operator(Protocol[P]):
    """No keyword may stand beside a ParamSpec, so `return_split` leaves the others unchecked."""

    __name__: str

    @overload  # only an x of type Any fits
    def __call__(self, x: Never, *args: Any, **kwargs: Any) -> Any: ...
    @overload
    def __call__(
        self, x: AnyArray, *args: Any, return_split: Literal[True], **kwargs: Any
    ) -> tuple[Array, Split]: ...
    @overload
    def __call__(
        self, x: T, *args: Any, return_split: Literal[True], **kwargs: Any
    ) -> tuple[T, PyTree]: ...
    @overload
    def __call__(
        self, x: AnyArray, *args: Any, return_split: Literal[False], **kwargs: Any
    ) -> Array: ...
    @overload
    def __call__(self, x: T, *args: Any, return_split: Literal[False], **kwargs: Any) -> T: ...
    @overload
    def __call__(self, x: T, *args: Any, return_split: bool, **kwargs: Any) -> Any: ...
    @overload
    def __call__(self, x: AnyArray, *args: P.args, **kwargs: P.kwargs) -> Array: ...
    @overload
    def __call__(self, x: T, *args: P.args, **kwargs: P.kwargs) -> T: ...


def typed_operator(function: Callable[Concatenate[Any, P], Any]) -> _Operator[P]:
    return cast(_Operator[P], function)


class _Epigraph(Protocol[P]):
    __name__: str

    @overload
    def __call__(
        self, *args: Any, return_split: Literal[True], **kwargs: Any
    ) -> tuple[Array, Array, Split]: ...
    @overload
    def __call__(
        self, *args: Any, return_split: Literal[False], **kwargs: Any
    ) -> tuple[Array, Array]: ...
    @overload
    def __call__(self, *args: Any, return_split: bool, **kwargs: Any) -> tuple[Any, ...]: ...
    @overload
    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> tuple[Array, Array]: ...


def typed_epigraph(function: Callable[P, Any]) -> _Epigraph[P]:
    return cast(_Epigraph[P], function)
