"""Rows of factors as vector values, because Numba unrolls a short loop into scalar code.

Rows are padded to a multiple of `CHUNK` numbers. A kernel learns their width from the length of a
tuple, its `tag`, and so is compiled once for each width.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from flockopt_core.arrays import Floats
from flockopt_core.jit import FUSED, kernel

CHUNK = 4
_INDEX, _FLAGS = ir.IntType(32), list(FUSED)


class _Row(types.Type):
    """A row of factors as a value, which lives in vector registers."""

    def __init__(self, width: int) -> None:
        super().__init__(f"Row{width}")
        self.width = width


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Row) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


@intrinsic
def load(typing_context: Any, tag: Any, address: Any) -> Any:
    """The row at an address. Its width is the length of the tuple `tag`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        return builder.load(builder.inttoptr(args[1], pointer), align=8)

    return _Row(len(tag))(tag, address), emit


@intrinsic
def store(typing_context: Any, address: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(address, row), emit


@intrinsic
def plus(typing_context: Any, row: Any, factor: Any, other: Any) -> Any:
    """row + factor * other."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        single = builder.insert_element(args[2], args[1], _INDEX(0))
        factors = builder.shuffle_vector(single, single, ir.VectorType(_INDEX, row.width)(None))
        return builder.fadd(args[0], builder.fmul(factors, args[2], flags=_FLAGS), flags=_FLAGS)

    return row(row, types.float64, other), emit


@intrinsic
def dot(typing_context: Any, row: Any, other: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        products, lanes = builder.fmul(*args, flags=_FLAGS), ir.VectorType(_INDEX, CHUNK)
        total, *parts = (
            builder.shuffle_vector(products, products, lanes(list(range(first, first + CHUNK))))
            for first in range(0, row.width, CHUNK)
        )
        for part in parts:
            total = builder.fadd(total, part, flags=_FLAGS)
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), total.type])
        name = f"llvm.vector.reduce.fadd.v{CHUNK}f64"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [ir.DoubleType()(-0.0), total], fastmath=["reassoc"])

    return types.float64(row, other), emit


@kernel(inline=True)
def at(matrix: Floats, row: Any, tag: Any) -> Any:
    """The address of a row."""
    return matrix.ctypes.data + np.uint64(row) * np.uint64(8 * len(tag))
