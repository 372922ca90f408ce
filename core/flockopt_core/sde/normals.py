"""Standard normals for a bundle of paths at once. Each path has its own xoshiro256++ stream.

The method is Box and Muller's. A ziggurat does less arithmetic, but looks up tables, which vector
units do slowly: it took twice as long.
"""

from math import factorial, pi, sqrt
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from flockopt_core.arrays import Floats
from flockopt_core.costs.compiled import LANES
from flockopt_core.jit import FUSED, kernel
from flockopt_core.jit.elementary import bits_of, from_bits, log, polynomial
from flockopt_core.jit.memory import on_stack, view
from flockopt_core.jit.simd import row_pointer, use_wide_vectors

_RUN = 8  # Pairs at a time.
_WORDS = 2 * _RUN * LANES
_SIN = tuple((-1) ** (k // 2) / factorial(k) for k in range(15, 0, -2))
_COS = tuple((-1) ** (k // 2) / factorial(k) for k in range(16, -1, -2))


@intrinsic
def _draw(typing_context: Any, state: Any, out: Any, row: Any) -> Any:
    """One step of xoshiro256++ in every lane of `state`, into a row of `out`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(64), LANES)

        def rotate(words: Any, k: int) -> Any:
            return builder.or_(builder.shl(words, vector(k)), builder.lshr(words, vector(64 - k)))

        rows = map(vector.element, range(4))
        slots = [row_pointer(context, builder, state, args[0], k, vector) for k in rows]
        a, b, c, d = (builder.load(slot, align=8) for slot in slots)
        result = builder.add(rotate(builder.add(a, d), 23), a)
        c, d = builder.xor(c, a), builder.xor(d, b)
        shifted = builder.shl(b, vector(17))
        after = builder.xor(a, d), builder.xor(b, c), builder.xor(c, shifted), rotate(d, 45)
        slots.append(row_pointer(context, builder, out, args[1], args[2], vector))
        for slot, words in zip(slots, (*after, result), strict=True):
            builder.store(words, slot, align=8)
        return context.get_dummy_value()

    return types.void(state, out, types.int64), emit


@kernel(inline=True)
def _unit(word: Any) -> float:
    """A number in [1, 2) from the top 52 bits."""
    return from_bits((word >> np.uint64(12)) | np.uint64(0x3FF0000000000000))


@kernel(fastmath=FUSED)
def fill(streams: Floats, out: Floats) -> None:
    """Fill `out`, of shape (2, pairs, LANES). `streams` is (4, LANES) words, stored as doubles."""
    use_wide_vectors()
    words, total = on_stack(_WORDS, (2, _RUN * LANES)), out.shape[1]
    pairs = view(out, (2, total * LANES))
    for first in range(0, total, _RUN):
        count = total - first if total - first < _RUN else _RUN
        for pair in range(count):
            _draw(streams, words, pair)
            _draw(streams, words, _RUN + pair)
        # The divider is the bottleneck, so each loop gets one use of it: the logarithm's quotient,
        # or the square root.
        for k in range(count * LANES):
            words[0, k] = -2 * log(2 - _unit(bits_of(words[0, k])))
        for k in range(count * LANES):
            # The angle is within a quarter turn, and two spare bits pick the quarter.
            word, radius = bits_of(words[1, k]), sqrt(words[0, k])
            angle = (_unit(word) - 1.5) * (pi / 2)
            sine, cosine = angle * polynomial(_SIN, angle * angle), polynomial(_COS, angle * angle)
            cosine = -cosine if word & np.uint64(1 << 11) else cosine
            left, right = (sine, cosine) if word & np.uint64(1 << 10) else (cosine, sine)
            at = np.uint64(first * LANES + k)
            pairs[0, at], pairs[1, at] = radius * left, radius * right
