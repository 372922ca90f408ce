"""Elementary functions in plain arithmetic, so that loops which call them become vector code.

Each is within a few ulps. None may be compiled with `reassoc`: it undoes the range reduction.
"""

import numpy as np

from flockopt_core.jit import FUSED, VECTORISE, kernel
from flockopt_core.jit.choice import part
from flockopt_core.jit.constants import LN2_HIGH, LN2_LOW
from flockopt_core.support.arrays import Floats

_ATANH = tuple(1 / k for k in range(21, 0, -2))
_vectors = part("vectors")

# A float as the uint64 with the same bits, and back.
bits_of, from_bits = _vectors.bits_of, _vectors.from_bits

# (coefficients, x): for a tuple that starts with the highest power's.
polynomial = _vectors.polynomial

# Of a float or a vector. It saturates at the ends of `EXP_RANGE`, in place of 0 and infinity.
exp = _vectors.exp


@kernel(fastmath=FUSED, inline=True)
def log(x: float) -> float:
    """For positive, normal x. It is 2^k m with m near 1, and log m = 2 atanh((m - 1) / (m + 1))."""
    biased = (bits_of(x) + np.uint64(0x00095F619980C433)) >> np.uint64(52)
    m = from_bits(bits_of(x) - ((biased - np.uint64(1023)) << np.uint64(52)))
    k = from_bits(biased | np.uint64(0x4330000000000000)) - (2.0**52 + 1023)
    s = (m - 1) / (m + 1)
    return k * LN2_HIGH + (2 * s * polynomial(_ATANH, s * s) + k * LN2_LOW)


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
