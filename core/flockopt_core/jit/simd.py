"""Vectors as values in Numba kernels, which would unroll a short loop into scalar code.

A vector has a constant width and lives in registers. LLVM splits it to suit the host's vector
units. It supports +, -, * and /, with another vector or a float. A vector of width 1 is a float, so
one source serves for one point and for many.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

CHUNK = 4  # `total` needs a width that is a multiple of this.
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Vector{width}")
        self.width = width


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        # Between the turns of a loop, LLVM keeps a vector of any other length as single numbers.
        power_of_two = 1 << (kind.width - 1).bit_length()
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), power_of_two))


def _as_wide_as(tag: Any) -> Any:
    if not isinstance(tag, types.IntegerLiteral | types.BaseTuple):
        return None
    width = len(tag) if isinstance(tag, types.BaseTuple) else tag.literal_value
    return _Vector(width) if width > 1 else types.float64


def row_pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any, vector: Any) -> Any:
    """For intrinsics: where a C-ordered array has its `row`th vector of the LLVM type `vector`."""
    data = context.make_array(kind)(context, builder, array).data
    start = builder.gep(data, [builder.mul(row, row.type(getattr(vector, "count", 1)))])
    return builder.bitcast(start, vector.as_pointer())


def _in_memory(kind: Any) -> Any:
    number = ir.DoubleType()
    return ir.VectorType(number, kind.width) if isinstance(kind, _Vector) else number


def _resized(builder: Any, value: Any, kind: Any) -> Any:
    """Cut short, or padded with zeros."""
    if value.type == kind:
        return value
    lanes = [min(lane, value.type.count) for lane in range(kind.count)]
    return builder.shuffle_vector(value, value.type(None), ir.VectorType(_INDEX, kind.count)(lanes))


def _spread(builder: Any, value: Any, kind: Any) -> Any:
    if value.type == kind:
        return value
    first = builder.insert_element(kind(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, kind.count)(None))


@intrinsic(prefer_literal=True)
def full(typing_context: Any, tag: Any, value: Any) -> Any:
    """A vector of one value. Its width is the constant `tag`, or the length of the tuple `tag`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(builder, args[1], context.get_value_type(signature.return_type))

    return (result := _as_wide_as(tag)) and (result(tag, types.float64), emit)


@intrinsic(prefer_literal=True)
def load(typing_context: Any, tag: Any, array: Any, row: Any) -> Any:
    """array.reshape(-1, width)[row], with the width as for `full`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = row_pointer(context, builder, array, args[1], args[2], _in_memory(result))
        return _resized(builder, builder.load(pointer, align=8), context.get_value_type(result))

    return (result := _as_wide_as(tag)) and (result(tag, array, types.int64), emit)


@intrinsic
def store(typing_context: Any, array: Any, row: Any, vector: Any) -> Any:
    """array.reshape(-1, width)[row] = vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _resized(builder, args[2], _in_memory(vector))
        builder.store(
            value, row_pointer(context, builder, array, args[0], args[1], value.type), align=8
        )
        return context.get_dummy_value()

    return types.void(array, types.int64, vector), emit


@intrinsic
def prefetch(typing_context: Any, tag: Any, array: Any, row: Any) -> Any:
    """Start to bring into the cache what `load` would read, for a tuple `tag`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = row_pointer(context, builder, array, args[1], args[2], _in_memory(_as_wide_as(tag)))
        byte = ir.IntType(8).as_pointer()
        start = builder.bitcast(first, byte)
        kind = ir.FunctionType(ir.VoidType(), [byte, _INDEX, _INDEX, _INDEX])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in range(0, min(8 * len(tag), 256), 64):  # The hardware follows a longer row.
            builder.call(fetch, [builder.gep(start, [_INDEX(offset)]), *map(_INDEX, (0, 3, 1))])
        return context.get_dummy_value()

    return types.void(tag, array, types.int64), emit


@intrinsic
def total(typing_context: Any, vector: Any) -> Any:
    """vector.sum()."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.VectorType(_INDEX, CHUNK)
        folded, *parts = (
            builder.shuffle_vector(args[0], args[0], lanes(list(range(first, first + CHUNK))))
            for first in range(0, vector.width, CHUNK)
        )
        for part in parts:
            folded = builder.fadd(folded, part, flags=["contract"])
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), folded.type])
        name = f"llvm.vector.reduce.fadd.v{CHUNK}f64"
        reduce = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(reduce, [ir.DoubleType()(-0.0), folded], fastmath=["reassoc"])

    return types.float64(vector), emit


def _choice(comparison: str) -> Any:
    def choose(typing_context: Any, vector: Any, bound: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, other = args[0], _spread(builder, args[1], args[0].type)
            return builder.select(builder.fcmp_ordered(comparison, value, other), other, value)

        return vector(vector, bound), emit

    return intrinsic(choose)


# (vector, bound): the greater or the lesser in each lane. A NaN in `vector` stays.
at_least, at_most = _choice("<"), _choice(">")


@intrinsic
def use_wide_vectors(typing_context: Any) -> Any:
    """Let the calling kernel use 512-bit vectors where there are any. LLVM's default is 256."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # llvmlite's own `add` accepts only a fixed list of attributes.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), emit


def _define(instruction: str, *operators: Any) -> None:
    def typer(left: Any, right: Any) -> Any:
        kinds = {left, right} - {types.float64}
        return kind if len(kinds) == 1 and isinstance(kind := kinds.pop(), _Vector) else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        operands = [_spread(builder, value, kind) for value in args]
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for each in operators:
        type_callable(each)(lambda context: typer)
        for pair in (_Vector, _Vector), (types.Float, _Vector), (_Vector, types.Float):
            lower_builtin(each, *pair)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
