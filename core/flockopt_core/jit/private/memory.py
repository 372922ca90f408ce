"""Raw memory, as intrinsics.

Numba takes about a tenth of a second over every function that it compiles, however short, and would
compile each of these for every shape.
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


def array_at(dtype: Any) -> Any:
    def at(typing_context: Any, address: Any, shape: Any) -> Any:
        result, emit = _array(dtype, shape, lambda context, builder, signature, args: args[0])
        return result(types.int64, shape), emit

    return intrinsic(at)


def array_in_table(dtype: Any) -> Any:
    def locate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.gep(builder.inttoptr(args[0], _WORD.as_pointer()), [args[1]]))

    def in_table(typing_context: Any, table: Any, slot: Any, shape: Any) -> Any:
        result, emit = _array(dtype, shape, locate)
        return result(types.int64, types.int64, shape), emit

    return intrinsic(in_table)


@intrinsic
def view(typing_context: Any, array: Any, shape: Any) -> Any:
    def locate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, args[0]).data, _WORD)

    result, emit = _array(array.dtype, shape, locate)
    return result(array, shape), emit


@intrinsic(prefer_literal=True)
def on_stack(typing_context: Any, room: Any, shape: Any) -> Any:
    if not isinstance(room, types.IntegerLiteral):
        return None

    def locate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block = cgutils.alloca_once(builder, ir.DoubleType(), size=room.literal_value)
        block.align = 64
        return builder.ptrtoint(block, _WORD)

    result, emit = _array(types.float64, shape, locate)
    return result(room, shape), emit


def caller(prototype: Any) -> Any:
    def call(typing_context: Any, address: Any, args: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = [
                context.cast(builder, builder.extract_value(values[1], k), given, wanted)
                for k, (given, wanted) in enumerate(zip(args, prototype.args, strict=True))
            ]
            result = context.get_value_type(prototype.return_type)
            kind = ir.FunctionType(result, [value.type for value in arguments])
            return builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

        return prototype.return_type(types.int64, args), emit

    return intrinsic(call)


def unpacker(arg_types: Any, name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        table = builder.inttoptr(args[0], args[0].type.as_pointer())
        position = -1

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

    def unpack(typing_context: Any, table: Any) -> Any:
        return arg_types(types.int64), emit

    unpack.__name__ = name
    return intrinsic(unpack)
