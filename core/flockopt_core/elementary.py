"""Elementary functions in plain arithmetic, so that loops which call them become vector code.

Each is within a few ulps. None may be compiled with `reassoc`: it undoes the range reduction.
"""

from math import factorial, pi, sqrt
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from flockopt_core.arrays import Floats
from flockopt_core.jit import FUSED, VECTORISE, kernel

inline = kernel(fastmath=FUSED, inline=True)

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding this leaves the nearest integer in the low bits.
_EXP = tuple(1 / factorial(k) for k in range(13, -1, -1))
_ATANH = tuple(1 / k for k in range(21, 0, -2))
_SIN = tuple((-1) ** (k // 2) / factorial(k) for k in range(15, 0, -2))
_COS = tuple((-1) ** (k // 2) / factorial(k) for k in range(16, -1, -2))


def _reinterpretation(source: Any, target: Any, llvm_type: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], llvm_type)

    return intrinsic(lambda typing_context, value: (target(source), emit))


bits_of = _reinterpretation(types.float64, types.uint64, ir.IntType(64))
from_bits = _reinterpretation(types.uint64, types.float64, ir.DoubleType())


@intrinsic
def _polynomial(typing_context: Any, coefficients: Any, x: Any) -> Any:
    """Horner's rule, written out: a loop over a tuple would not unroll in time to vectorise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = builder.extract_value(args[0], 0)
        for k in range(1, len(coefficients)):
            product = builder.fmul(total, args[1], flags=["contract"])
            total = builder.fadd(product, builder.extract_value(args[0], k), flags=["contract"])
        return total

    return types.float64(coefficients, types.float64), emit


@inline
def exp(x: float) -> float:
    """Saturates at exp(-708) and exp(709), in place of zero and infinity."""
    x = 709.0 if x > 709.0 else x
    x = -708.0 if x < -708.0 else x
    shifted = x * 1.4426950408889634 + _ROUNDER
    k = shifted - _ROUNDER
    power = from_bits((bits_of(shifted) + np.uint64(1023)) << np.uint64(52))
    return power * _polynomial(_EXP, x - k * _LN2_HIGH - k * _LN2_LOW)


@inline
def log(x: float) -> float:
    """For positive, normal x. It is 2^k m with m near 1, and log m = 2 atanh((m - 1) / (m + 1))."""
    biased = (bits_of(x) + np.uint64(0x00095F619980C433)) >> np.uint64(52)
    m = from_bits(bits_of(x) - ((biased - np.uint64(1023)) << np.uint64(52)))
    k = from_bits(biased | np.uint64(0x4330000000000000)) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    return k * _LN2_HIGH + (2 * s * _polynomial(_ATANH, s * s) + k * _LN2_LOW)


@inline
def _unit(bits: Any) -> float:
    """A number in [1, 2) from the top 52 bits."""
    return from_bits((bits >> np.uint64(12)) | np.uint64(0x3FF0000000000000))


@inline
def normal_radius(word: Any) -> float:
    """The length of a pair of standard normals, from a random word: Box and Muller's method."""
    return sqrt(-2 * log(2 - _unit(word)))


@inline
def on_circle(radius: float, word: Any) -> tuple[float, float]:
    """A uniform point. The angle is within a quarter turn, and two spare bits pick the quarter."""
    angle = (_unit(word) - 1.5) * (pi / 2)
    sine = radius * angle * _polynomial(_SIN, angle * angle)
    cosine = radius * _polynomial(_COS, angle * angle)
    cosine = -cosine if word & np.uint64(1 << 11) else cosine
    return (sine, cosine) if word & np.uint64(1 << 10) else (cosine, sine)


@kernel(fastmath=VECTORISE, inline=True)
def all_finite(values: Floats) -> bool:
    total = 0.0
    for k in range(len(values)):
        total += 0.0 * values[k]
    return total == 0.0
