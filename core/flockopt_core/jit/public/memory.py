"""Raw memory, through `numba.carray` and ctypes."""

from functools import cache
from itertools import count
from typing import Any

import numba
import numpy as np
from numba import types

from flockopt_core.jit.public import generic
from flockopt_core.jit.public.compiler import external


@numba.njit(types.voidptr(types.uintp), forceinline=True)
def _pointer(address: int) -> Any:
    return address


@generic
def _lengths(shape: Any) -> Any:
    """A shape as a tuple of int64, whichever integers it has."""
    if isinstance(shape, types.Integer):
        return lambda shape: (np.int64(shape),)
    if len(shape) == 0 or shape == types.UniTuple(types.int64, len(shape)):
        return lambda shape: shape
    return lambda shape: (np.int64(shape[0]),) + _lengths(shape[1:])  # noqa: RUF005


@generic
def array(address: Any, shape: Any, dtype: Any) -> Any:
    return lambda address, shape, dtype: numba.carray(
        _pointer(np.uintp(address)), _lengths(shape), dtype
    )


def array_at(dtype: Any) -> Any:
    return generic(lambda address, shape: lambda address, shape: array(address, shape, dtype))


def array_in_table(dtype: Any) -> Any:
    def in_table(table: Any, slot: Any, shape: Any) -> Any:
        return array(array(table, np.int64(slot) + 1, types.int64)[slot], shape, dtype)

    return generic(lambda table, slot, shape: in_table)


@generic
def view(source: Any, shape: Any) -> Any:
    dtype = source.dtype
    return lambda source, shape: array(source.ctypes.data, shape, dtype)


@generic
def on_stack(room: Any, shape: Any) -> Any:
    return lambda room, shape: np.empty(_lengths(shape))


def caller(prototype: Any) -> Any:
    @cache
    def relay() -> tuple[Any, Any]:
        # Numba calls a function pointer, and cannot make one from an integer. C does not tell the
        # two apart, so a C function that takes the one can be called with the other.
        pointer, result = numba.typeof(external("", 0, prototype)), prototype.return_type
        names = ", ".join(f"a{k}" for k in range(len(prototype.args)))
        owner = numba.cfunc(result(pointer, *prototype.args))(
            eval(f"lambda f, {names}: f({names})")
        )
        return external("", owner.address, result(types.int64, *prototype.args)), owner

    def call(address: Any, args: Any) -> Any:
        function, _ = relay()
        return lambda address, args: function(address, *args)

    return generic(call)


def unpacker(arg_types: Any, name: str) -> Any:
    # Written as one expression, because each function that Numba compiles takes a while.
    known: dict[str, Any] = {"array": array, "as_strided": np.lib.stride_tricks.as_strided}
    position = count()

    def constant(value: Any) -> str:
        known[label := f"c{len(known)}"] = value
        return label

    def entries(number: int) -> str:
        return "(" + "".join(f"table[{next(position)}], " for _ in range(number)) + ")"

    def source(kind: Any) -> str:
        if isinstance(kind, types.BaseTuple):
            maker = constant(kind.instance_class) if hasattr(kind, "fields") else ""
            return maker + "(" + "".join(f"{source(item)}, " for item in kind) + ")"
        address, dtype = f"table[{next(position)}]", constant(getattr(kind, "dtype", kind))
        if not isinstance(kind, types.Array):
            return f"array({address}, 1, {dtype})[0]"
        shape, strides = entries(kind.ndim), entries(kind.ndim)
        made = {
            "C": f"array({address}, {shape}, {dtype})",
            "F": f"array({address}, {shape}[::-1], {dtype}).T",
            "A": f"as_strided(array({address}, 1, {dtype}), {shape}, {strides})",
        }[kind.layout]
        return made if kind.mutable else f"{constant(numba.njit(kind(kind))(_same))}({made})"

    build = numba.njit(eval(f"lambda table: {source(arg_types)}", known), forceinline=True)
    length = next(position)

    def unpack(table: int) -> Any:
        return build(array(table, length, types.int64))

    unpack.__name__ = unpack.__qualname__ = name
    return numba.njit(unpack, forceinline=True)


def _same(value: Any) -> Any:
    return value
