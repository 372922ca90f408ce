"""Arrays over raw memory, for Numba kernels. They own nothing, so no reference is counted.

These are intrinsics because Numba takes about a tenth of a second over every function that it
compiles, however short, and would compile each of these for every shape.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WORD = ir.IntType(64)


def make_array(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    """For intrinsics: the C-ordered array at an address."""
    size = kind.dtype.bitwidth // 8
    strides = [_WORD(size)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


def _array(dtype: Any, shape_type: Any, locate: Callable[..., Any]) -> tuple[Any, Any]:
    """The type and the emitter of an intrinsic that makes an array.

    Its last argument is the shape, and `locate` turns the others into an address.
    """
    single = isinstance(shape_type, types.Integer)
    kinds = [shape_type] if single else list(shape_type)
    result = types.Array(dtype, len(kinds), "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = [args[-1]] if single else cgutils.unpack_tuple(builder, args[-1])
        lengths = zip(given, kinds, strict=True)
        shape = [context.cast(builder, value, kind, types.intp) for value, kind in lengths]
        address = locate(context, builder, signature, args)
        return make_array(context, builder, result, address, shape)

    return result, emit


def _at(dtype: Any) -> Any:
    def array_at(typing_context: Any, address: Any, shape: Any) -> Any:
        result, emit = _array(dtype, shape, lambda context, builder, signature, args: args[0])
        return result(types.int64, shape), emit

    return intrinsic(array_at)


def _in_table(dtype: Any) -> Any:
    def locate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.gep(builder.inttoptr(args[0], _WORD.as_pointer()), [args[1]]))

    def array_in_table(typing_context: Any, table: Any, slot: Any, shape: Any) -> Any:
        result, emit = _array(dtype, shape, locate)
        return result(types.int64, types.int64, shape), emit

    return intrinsic(array_in_table)


# (address, shape): the float64 or int64 array there.
floats_at, integers_at = _at(types.float64), _at(types.int64)

# (table, slot, shape): the same, for the address in a slot of the int64 array at `table`.
floats, integers = _in_table(types.float64), _in_table(types.int64)
indices = _in_table(types.int32)


@intrinsic
def view(typing_context: Any, array: Any, shape: Any) -> Any:
    """A C-ordered array under another shape."""

    def locate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, args[0]).data, _WORD)

    result, emit = _array(array.dtype, shape, locate)
    return result(array, shape), emit


@intrinsic(prefer_literal=True)
def on_stack(typing_context: Any, room: Any, shape: Any) -> Any:
    """A float64 array in the calling kernel's frame. `room`, a constant, is at least its size."""
    if not isinstance(room, types.IntegerLiteral):
        return None

    def locate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block = cgutils.alloca_once(builder, ir.DoubleType(), size=room.literal_value)
        block.align = 64
        return builder.ptrtoint(block, _WORD)

    result, emit = _array(types.float64, shape, locate)
    return result(room, shape), emit
