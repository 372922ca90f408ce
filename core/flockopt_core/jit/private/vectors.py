"""Vectors as LLVM's own, which live in registers. It splits them to suit the host."""

import operator
from functools import reduce
from math import factorial
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from flockopt_core.jit.constants import CHUNK, EXP_RANGE, LN2_HIGH, LN2_LOW

_INDEX, _WORD = ir.IntType(32), ir.IntType(64)
_ROUNDER = 1.5 * 2.0**52  # Adding this leaves the nearest integer in the low bits.
_EXP = tuple(1 / factorial(k) for k in range(13, -1, -1))


def native_width() -> int:
    """Only x86-64 with fused multiply-adds counts, since no other has been measured."""
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    present = features.split(",")
    if "+fma" not in present or not config.ENABLE_AVX:
        return 1
    return 8 if "+avx512f" in present else 4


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


def _row_pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any, vector: Any) -> Any:
    """Where a C-ordered array has its `row`th vector of the LLVM type `vector`."""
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
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(builder, args[1], context.get_value_type(signature.return_type))

    return (result := _as_wide_as(tag)) and (result(tag, types.float64), emit)


@intrinsic(prefer_literal=True)
def load(typing_context: Any, tag: Any, array: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _row_pointer(context, builder, array, args[1], args[2], _in_memory(result))
        return _resized(builder, builder.load(pointer, align=8), context.get_value_type(result))

    return (result := _as_wide_as(tag)) and (result(tag, array, types.int64), emit)


@intrinsic
def store(typing_context: Any, array: Any, row: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _resized(builder, args[2], _in_memory(vector))
        builder.store(
            value, _row_pointer(context, builder, array, args[0], args[1], value.type), align=8
        )
        return context.get_dummy_value()

    return types.void(array, types.int64, vector), emit


@intrinsic
def total(typing_context: Any, vector: Any) -> Any:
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
        add_up = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(add_up, [ir.DoubleType()(-0.0), folded], fastmath=["reassoc"])

    return types.float64(vector), emit


def _choice(comparison: str) -> Any:
    def choose(typing_context: Any, vector: Any, bound: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, other = args[0], _spread(builder, args[1], args[0].type)
            return builder.select(builder.fcmp_ordered(comparison, value, other), other, value)

        return vector(vector, bound), emit

    return intrinsic(choose)


at_least, at_most = _choice("<"), _choice(">")


def _reinterpretation(dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return intrinsic(lambda typing_context, value: (dtype(value), emit))


bits_of, from_bits = _reinterpretation(types.uint64), _reinterpretation(types.float64)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    # An instruction with a flag does not inherit its kernel's, such as `reassoc`.
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _horner(builder: Any, coefficients: list[Any], x: Any) -> Any:
    return reduce(lambda total, next_: _multiply_add(builder, total, x, next_), coefficients)


@intrinsic
def polynomial(typing_context: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule, written out: a loop over a tuple would not unroll in time to vectorise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _horner(builder, cgutils.unpack_tuple(builder, args[0]), args[1])

    return types.float64(coefficients, types.float64), emit


@intrinsic
def exp(typing_context: Any, x: Any) -> Any:
    """With k the integer nearest to x / log 2, it is 2^k exp(x - k log 2)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (x,), real = args, args[0].type
        whole = ir.VectorType(_WORD, real.count) if isinstance(real, ir.VectorType) else _WORD
        for beyond, limit in zip("<>", map(real, EXP_RANGE), strict=True):
            x = builder.select(builder.fcmp_ordered(beyond, x, limit), limit, x)
        shifted = _multiply_add(builder, x, real(1.4426950408889634), real(_ROUNDER))
        k = builder.fsub(shifted, real(_ROUNDER), flags=["contract"])
        for part in LN2_HIGH, LN2_LOW:
            x = _multiply_add(builder, k, real(-part), x)
        power = builder.shl(builder.add(builder.bitcast(shifted, whole), whole(1023)), whole(52))
        series = _horner(builder, [real(term) for term in _EXP], x)
        return builder.fmul(builder.bitcast(power, real), series, flags=["contract"])

    return x(x), emit


@intrinsic(prefer_literal=True)
def xoshiro(typing_context: Any, tag: Any, state: Any, out: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(_WORD, tag.literal_value)

        def rotate(words: Any, k: int) -> Any:
            return builder.or_(builder.shl(words, vector(k)), builder.lshr(words, vector(64 - k)))

        rows = map(vector.element, range(4))
        slots = [_row_pointer(context, builder, state, args[1], k, vector) for k in rows]
        a, b, c, d = (builder.load(slot, align=8) for slot in slots)
        result = builder.add(rotate(builder.add(a, d), 23), a)
        c, d = builder.xor(c, a), builder.xor(d, b)
        shifted = builder.shl(b, vector(17))
        after = builder.xor(a, d), builder.xor(b, c), builder.xor(c, shifted), rotate(d, 45)
        slots.append(_row_pointer(context, builder, out, args[2], args[3], vector))
        for slot, words in zip(slots, (*after, result), strict=True):
            builder.store(words, slot, align=8)
        return context.get_dummy_value()

    return _as_wide_as(tag) and (types.void(tag, state, out, types.int64), emit)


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
