"""Standard normals for a bundle of paths at once. Each path has its own xoshiro256++ stream.

The method is Box and Muller's. A ziggurat does less arithmetic, but looks up tables, which vector
units do slowly: it took twice as long.
"""

from math import factorial, pi, sqrt
from typing import Any

import numpy as np

from flockopt_core.costs.compiled import LANES
from flockopt_core.jit import FUSED, kernel
from flockopt_core.jit.elementary import bits_of, from_bits, log, polynomial
from flockopt_core.jit.memory import on_stack, view
from flockopt_core.jit.simd import use_wide_vectors, xoshiro
from flockopt_core.support.arrays import Floats

_RUN = 8  # Pairs at a time.
_WORDS = 2 * _RUN * LANES
_SIN = tuple((-1) ** (k // 2) / factorial(k) for k in range(15, 0, -2))
_COS = tuple((-1) ** (k // 2) / factorial(k) for k in range(16, -1, -2))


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
            xoshiro(LANES, streams, words, pair)
            xoshiro(LANES, streams, words, _RUN + pair)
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
