"""What makes a stepper an argument of a nopython function. Each family declares its methods.

On entry Numba calls the stepper's `_lend`, and on exit it drops the loan. In between, the stepper
is the address of the loan's slot, its ticket and its sizes; the core's `support/loans.pxd` has
these. No address is compiled in, so the user's function may be cached.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import TypingError, njit, types
from numba.extending import overload, overload_attribute, overload_method

from flockopt import __version__
from flockopt_core.jit.private.loans import Borrowed, call

_LAYOUT = 1  # Raise it when a slot or an action changes, so that users' caches are not used.
_INLINED: Any = {"forceinline": True}  # Numba can then drop most of its reference counting.


class StepperType(Borrowed):
    """A subclass stands for one class of stepper. `ndim` is that of its values, if that varies."""

    def __init__(self, ndim: int = 0) -> None:
        self.ndim = ndim
        super().__init__(f"flockopt.{type(self).__name__}[{ndim}] {__version__}.{_LAYOUT}")


@njit(**_INLINED)
def act(stepper: Any, action: int, arguments: tuple[Any, ...]) -> int:
    """Do one of the kernel's actions, and return its `Outcome`. A result goes to argument 0."""
    outcome = call(stepper, np.int64(action), arguments)
    if outcome < 0:
        raise RuntimeError(
            "this stepper is in use by another thread, or was kept beyond the call that received it"
        )
    return outcome


def _is_absent(kind: Any) -> bool:
    return kind is None or isinstance(kind, types.NoneType | types.Omitted)


def shaped(array: Any, shape: tuple[int, ...], dtype: Any, complaint: str) -> Any:
    """In nopython code: the array as a kernel takes it, copied only if need be, or None."""


@overload(shaped, jit_options=_INLINED)
def _shaped(array, shape, dtype, complaint):  # type: ignore[no-untyped-def]
    if _is_absent(array):
        return lambda array, shape, dtype, complaint: None
    wanted = dtype.dtype
    if not isinstance(array, types.Array) or array.ndim != len(shape):
        raise TypingError(f"flockopt needs an array with {len(shape)} axes here, got {array}")
    numbers = (types.Boolean,) if wanted == types.boolean else (types.Integer, types.Float)
    if not isinstance(array.dtype, numbers):
        raise TypingError(f"flockopt needs an array of {wanted} here, got {array}")
    is_ready = array.dtype == wanted and array.layout == "C"

    def checked(array, shape, dtype, complaint):  # type: ignore[no-untyped-def]
        if array.shape != shape:
            raise ValueError(complaint)
        return array

    def converted(array, shape, dtype, complaint):  # type: ignore[no-untyped-def]
        if array.shape != shape:
            raise ValueError(complaint)
        return np.ascontiguousarray(array.astype(dtype))

    return checked if is_ready else converted


def stacked(array: Any, shape: tuple[int, ...], complaint: str) -> Any:
    """In nopython code: (array, stride), for a matrix for each item or one matrix for all."""


@overload(stacked, jit_options=_INLINED)
def _stacked(array, shape, complaint):  # type: ignore[no-untyped-def]
    if _is_absent(array):
        return lambda array, shape, complaint: (None, 0)
    if getattr(array, "ndim", None) == 2:
        return lambda array, shape, complaint: (shaped(array, shape[-2:], np.float64, complaint), 0)
    return lambda array, shape, complaint: (
        shaped(array, shape, np.float64, complaint),
        shape[-2] * shape[-1],
    )


def output(out: Any, shape: tuple[int, ...]) -> Any:
    """In nopython code: `out`, or a new array if that is None."""


@overload(output, jit_options=_INLINED)
def _output(out, shape):  # type: ignore[no-untyped-def]
    if _is_absent(out):
        return lambda out, shape: np.empty(shape)
    if out != types.Array(types.float64, len(shape), "C"):
        raise TypingError(f"out must be a writable, C-ordered array of float64, got {out}")
    return lambda out, shape: shaped(out, shape, np.float64, "out must be shaped like the result")


def method(kind: type[StepperType]) -> Callable[[Any], Any]:
    """Make a nopython function a method of that kind of stepper."""

    def register(function: Any) -> Any:
        def typer(*args: Any, **kwargs: Any) -> Any:
            return function

        typer.__wrapped__ = function  # type: ignore[attr-defined]  # Numba compares signatures.
        overload_method(kind, function.__name__, jit_options=_INLINED)(typer)
        return function

    return register


def attribute(kind: type[StepperType]) -> Callable[[Any], Any]:
    """The same for an attribute that cannot be set."""

    def register(function: Any) -> Any:
        overload_attribute(kind, function.__name__, strict=False)(lambda self: function)
        return function

    return register


@njit
def read(stepper: Any, action: int, out: Any) -> Any:
    act(stepper, action, (out, 0))
    return out


@njit
def count(stepper: Any, action: int) -> int:
    return read(stepper, action, np.empty(1, np.int64))[0]
