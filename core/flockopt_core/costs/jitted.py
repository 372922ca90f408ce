"""Wrap a user's jitted per-agent function in a C function.

Only this small wrapper is compiled in each process; the solvers that call it stay cached. The
user's extra arguments travel in the data table and not in a closure, so new data of the same
types needs no new compilation.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import overload

from flockopt_core.costs.compiled import SIGNATURE, call
from flockopt_core.costs.handle import CFunction
from flockopt_core.jit.arguments import pack, unpacker
from flockopt_core.jit.memory import floats_at, integers_at, on_stack

_LONGEST_ON_STACK = 2048


class Shape(NamedTuple):
    dim: int
    width: int  # How many numbers the result has.
    inplace: bool
    finite: bool  # Whether a result that is not finite counts as a failure.


def _accumulate(out: Any, scale: float, result: Any) -> Any:
    """out += scale * result, unless the lengths differ; returns whether they agree."""


@overload(_accumulate, strict=False)
def _accumulate_for(out: Any, scale: Any, result: Any) -> Any:
    def from_number(out: Any, scale: Any, result: Any) -> bool:
        out[0] += scale * result
        return len(out) == 1

    def from_sequence(out: Any, scale: Any, result: Any) -> bool:
        if len(result) != len(out):
            return False
        for c in range(len(out)):
            out[c] += scale * result[c]
        return True

    return from_number if isinstance(result, types.Number) else from_sequence


def _is_out(returned: Any, out: Any) -> Any:
    """Whether an in-place function returned nothing, or what it wrote."""


@overload(_is_out, strict=False)
def _is_out_for(returned: Any, out: Any) -> Any:
    if isinstance(returned, types.Array):
        return lambda returned, out: returned.ctypes.data == out.ctypes.data
    nothing = isinstance(returned, types.NoneType)
    return lambda returned, out: nothing


@lru_cache(maxsize=64)
def _wrapper(function: Any, arg_types: Any, shape: Shape) -> Any:
    dim, width, inplace, finite = shape
    unpack = unpacker(arg_types)
    length = 2 * dim

    if inplace:

        @numba.njit(forceinline=True)
        def one_agent(i: int, x: Any, scratch: Any, args: Any) -> Any:
            for c in range(dim):
                scratch[c] = 0.0
            if not _is_out(function(i, x, scratch, *args), scratch):
                raise ValueError
            return scratch
    else:

        @numba.njit(forceinline=True)
        def one_agent(i: int, x: Any, scratch: Any, args: Any) -> Any:
            return function(i, x, *args)

    @numba.njit(forceinline=True)
    def succeeds(i: int, x: Any, scratch: Any, args: Any, scale: float, out: Any) -> bool:
        try:
            good = _accumulate(out, scale, one_agent(i, x, scratch, args))
        except Exception:
            return False
        if finite:
            for c in range(width):
                good = good and math.isfinite(out[c])
        return good

    def every_agent(
        data: int, start: int, stop: int, _: int, scale: float, x: int, out: int
    ) -> int:
        fallback, args = integers_at(data, 2), unpack(data + 16)
        buffer = np.empty(length) if length > _LONGEST_ON_STACK else on_stack(length, length)
        point, scratch = buffer[:dim], buffer[dim:]
        for i in range(start, stop):
            source, target = x + 8 * dim * (i - start), out + 8 * dim * (i - start)
            for c in range(dim):  # A copy, which the function may change.
                point[c] = floats_at(source, dim)[c]
            if not succeeds(i, point, scratch, args, scale, floats_at(target, width)):
                # An exception cannot cross a C call. Repeating the call through Python raises it.
                return call(fallback[0], (fallback[1], i, stop, dim, scale, source, target))
        return 0

    return numba.cfunc(SIGNATURE)(every_agent)


@lru_cache(maxsize=64)
def indexed(function: Any, leading: str) -> Any:
    """A jitted function of (i, x, ...), from one whose first arguments are `leading`."""
    if leading == "x":
        return numba.njit(lambda i, *rest: function(*rest))
    if leading == "x, step":  # The step comes at the end of x.
        return numba.njit(lambda i, x, *rest: function(x[:-1], x[-1], *rest))
    return function


def wrap(function: Any, args: tuple[Any, ...], shape: Shape, fallback: CFunction) -> CFunction:
    """A C function for `function(i, x, *args)`, or `function(i, x, out, *args)` if `inplace`.

    `fallback` makes the same call through Python. `args` holds
    arrays, which are used where they are, numbers, and tuples of those.
    """
    compiled = _wrapper(function, numba.typeof(args), shape)
    arrays: list[np.ndarray] = []
    table = np.array([*fallback.handle, *pack(args, arrays)], np.int64)
    return CFunction(compiled.address, table.ctypes.data, (compiled, table, arrays, fallback))
