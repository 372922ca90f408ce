"""A method's jitted `send` or `receive` as a C function of a table that holds its arguments."""

from functools import cache
from typing import Any

import numba
from numba import types
from numba.extending import overload_method

from flockopt_core.jit import c_function, from_cython, specialised
from flockopt_core.jit.arguments import unpacker

_SIGNATURE = types.int64(types.int64)
_OPERATION = types.void(*[types.intp] * 5)
_gradient = from_cython("flockopt_core.decentralized.rounds", "gradient", _OPERATION)
_prox = from_cython("flockopt_core.decentralized.rounds", "prox", _OPERATION)

half: Any = None  # `specialised` puts a built-in method's here.
unpack: Any = None


def _suit(agents: Any, written: Any, read: Any) -> bool:
    def is_plain(array: Any) -> bool:
        return isinstance(array, types.Array) and (array.dtype, array.layout) == (
            types.float64,
            "C",
        )

    return "context" in agents.fields and is_plain(read) and is_plain(written) and written.mutable


@overload_method(types.NamedTuple, "gradient")
def _gradient_of(agents, at, out):  # type: ignore[no-untyped-def]  # Numba compares annotations.
    if _suit(agents, out, at):
        return lambda agents, at, out: _gradient(
            agents.context, at.ctypes.data, at.size, out.ctypes.data, out.size
        )


@overload_method(types.NamedTuple, "prox")
def _prox_of(agents, x, steps):  # type: ignore[no-untyped-def]
    if _suit(agents, x, steps):
        return lambda agents, x, steps: _prox(
            agents.context, x.ctypes.data, x.size, steps.ctypes.data, steps.size
        )


def _built_in(table: int) -> int:
    half(*unpack(table))
    return 0


def _type_of(example: Any) -> Any:
    if isinstance(example, tuple):
        kind = type(example) if hasattr(example, "_fields") else None
        return types.BaseTuple.from_types([_type_of(item) for item in example], kind)
    return numba.typeof(example) if example.ndim else numba.from_dtype(example.dtype)


def compiled(function: Any, arguments: tuple[Any, ...]) -> int:
    """The address of a function that returns 1 if `function` raised. 0-d arrays are numbers."""
    return _compiled(function, _type_of(arguments)).address


@cache
def _compiled(function: Any, kinds: Any) -> Any:
    unpack = unpacker(kinds)
    if function.__module__.startswith("flockopt_core."):  # Only ours are known not to change.
        return c_function(specialised(_built_in, half=function, unpack=unpack), _SIGNATURE)

    @numba.njit
    def guarded(table: int) -> int:
        try:
            function(*unpack(table))
        except Exception:
            return 1
        return 0

    return numba.cfunc(_SIGNATURE)(lambda table: guarded(table))
