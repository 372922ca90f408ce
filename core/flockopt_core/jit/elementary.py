"""Elementary functions in plain arithmetic, so that loops which call them become vector code.

Each is within a few ulps. None may be compiled with `reassoc`: it undoes the range reduction.
"""

from functools import reduce
from math import factorial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from flockopt_core.arrays import Floats
from flockopt_core.jit import FUSED, VECTORISE, kernel

_WORD = ir.IntType(64)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding this leaves the nearest integer in the low bits.
_EXP = tuple(1 / factorial(k) for k in range(13, -1, -1))
_ATANH = tuple(1 / k for k in range(21, 0, -2))


def _reinterpretation(target: Any, llvm_type: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], llvm_type)

    return intrinsic(lambda typing_context, value: (target(value), emit))


bits_of = _reinterpretation(types.uint64, _WORD)
from_bits = _reinterpretation(types.float64, ir.DoubleType())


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
    """Of a float or a vector. It saturates at exp(-708) and exp(709), in place of 0 and infinity.

    With k the integer nearest to x / log 2, it is 2^k exp(x - k log 2).
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (x,), real = args, args[0].type
        whole = ir.VectorType(_WORD, real.count) if isinstance(real, ir.VectorType) else _WORD
        for beyond, limit in (">", real(709.0)), ("<", real(-708.0)):
            x = builder.select(builder.fcmp_ordered(beyond, x, limit), limit, x)
        shifted = _multiply_add(builder, x, real(1.4426950408889634), real(_ROUNDER))
        k = builder.fsub(shifted, real(_ROUNDER), flags=["contract"])
        for part in _LN2_HIGH, _LN2_LOW:
            x = _multiply_add(builder, k, real(-part), x)
        power = builder.shl(builder.add(builder.bitcast(shifted, whole), whole(1023)), whole(52))
        series = _horner(builder, [real(term) for term in _EXP], x)
        return builder.fmul(builder.bitcast(power, real), series, flags=["contract"])

    return x(x), emit


@kernel(fastmath=FUSED, inline=True)
def log(x: float) -> float:
    """For positive, normal x. It is 2^k m with m near 1, and log m = 2 atanh((m - 1) / (m + 1))."""
    biased = (bits_of(x) + np.uint64(0x00095F619980C433)) >> np.uint64(52)
    m = from_bits(bits_of(x) - ((biased - np.uint64(1023)) << np.uint64(52)))
    k = from_bits(biased | np.uint64(0x4330000000000000)) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    return k * _LN2_HIGH + (2 * s * polynomial(_ATANH, s * s) + k * _LN2_LOW)


@kernel(fastmath=FUSED, inline=True)
def log1p(x: float) -> float:
    """For x above -1. The second term makes up for the rounding in 1 + x."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@kernel(fastmath=VECTORISE, inline=True)
def all_finite(values: Floats) -> bool:
    total = 0.0
    for k in range(len(values)):
        total += 0.0 * values[k]
    return total == 0.0
