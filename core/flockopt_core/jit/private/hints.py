"""Hints to the processor and to LLVM, which change no result."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LINE, _MOST = 64, 256  # Bytes. The hardware follows a longer row by itself.


@intrinsic
def prefetch(typing_context: Any, tag: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte, flag, size = ir.IntType(8).as_pointer(), ir.IntType(32), 8 * len(tag)
        data = builder.bitcast(context.make_array(array)(context, builder, args[1]).data, byte)
        start = builder.gep(data, [builder.mul(args[2], args[2].type(size))])
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, min(size, _MOST), _LINE):
            builder.call(fetch, [builder.gep(start, [flag(offset)]), *map(flag, (0, 3, 1))])
        return context.get_dummy_value()

    return types.void(tag, array, types.int64), emit


@intrinsic
def use_wide_vectors(typing_context: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # llvmlite's own `add` accepts only a fixed list of attributes.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), emit
