"""Wrap a user's jitted per-agent function in a block function.

Only this small wrapper is compiled in each process; the solvers that call it stay cached. The
user's extra arguments travel in the data table and not in a closure, so new data of the same
types needs no new compilation.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from flockopt_core.costs.block import SIGNATURE, call
from flockopt_core.costs.handle import BlockFunction
from flockopt_core.memory import floats_at, integers_at, on_stack

_LONGEST_ON_STACK = 2048


class Shape(NamedTuple):
    dim: int
    width: int  # How many numbers the result has.
    inplace: bool
    finite: bool  # Whether a result that is not finite counts as a failure.


def _pack(value: Any, owners: list[np.ndarray]) -> Iterator[int]:
    """Table entries for an argument: the address, shape and strides of each array or number."""
    if isinstance(value, tuple):
        for item in value:
            yield from _pack(item, owners)
    else:
        array = np.asarray(value)
        owners.append(array)
        yield from (array.ctypes.data, *array.shape, *array.strides)


def _unpacker(arg_types: Any) -> Any:
    """An intrinsic that rebuilds the tuple of arguments from the entries that `_pack` wrote."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = builder.inttoptr(args[0], args[0].type.as_pointer())
        position = 1  # Entries 0 and 1 are the handle of the fallback.

        def entry() -> Any:
            nonlocal position
            position += 1
            return builder.load(builder.gep(table, [context.get_constant(types.intp, position)]))

        def build(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [build(item) for item in kind])
            dtype = getattr(kind, "dtype", kind)
            stored = context.get_data_type(dtype)
            address = builder.inttoptr(entry(), stored.as_pointer())
            if not isinstance(kind, types.Array):
                return context.unpack_value(builder, kind, address)
            array = context.make_array(kind)(context, builder)
            shape = [entry() for _ in range(kind.ndim)]
            strides = [entry() for _ in range(kind.ndim)]
            itemsize = context.get_abi_sizeof(stored)
            context.populate_array(
                array, data=address, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
            )
            return array._getvalue()

        return build(arg_types)

    return intrinsic(lambda typing_context, table: (arg_types(table), emit))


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
    unpack = _unpacker(arg_types)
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
        for c in range(width if finite else 0):
            good = good and math.isfinite(out[c])
        return good

    def block(data: int, start: int, stop: int, _: int, scale: float, x: int, out: int) -> int:
        fallback, args = integers_at(data, 2), unpack(data)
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

    return numba.cfunc(SIGNATURE)(block)


@lru_cache(maxsize=64)
def indexed(function: Any, leading: str) -> Any:
    """A jitted function of (i, x, ...), from one whose first arguments are `leading`."""
    if leading == "x":
        return numba.njit(lambda i, *rest: function(*rest))
    if leading == "x, step":  # The step comes at the end of x.
        return numba.njit(lambda i, x, *rest: function(x[:-1], x[-1], *rest))
    return function


def wrap(
    function: Any, args: tuple[Any, ...], shape: Shape, fallback: BlockFunction
) -> BlockFunction:
    """A block function for `function(i, x, *args)`, or `function(i, x, out, *args)` if `inplace`.

    `fallback` makes the same call through Python. `args` holds
    arrays, which are used where they are, numbers, and tuples of those.
    """
    compiled = _wrapper(function, numba.typeof(args), shape)
    arrays: list[np.ndarray] = []
    table = np.array([*fallback.handle, *_pack(args, arrays)], np.int64)
    return BlockFunction(compiled.address, table.ctypes.data, (compiled, table, arrays, fallback))
