"""J.T @ J for a panel of rows, in tiles that stay in the host's vector registers.

BLAS spends a third of its time on packing so thin a matrix, and does not fetch the next panel
meanwhile.
"""

from functools import cache
from typing import Any

from numba import types

from flockopt_core.costs.builtin import add, inline
from flockopt_core.jit import c_function, specialised
from flockopt_core.jit.memory import floats_at
from flockopt_core.jit.simd import full, load, native_width, prefetch, use_wide_vectors

_ROWS = 8  # Of a tile, and the numbers in a cache line.
_LINE = (0,) * _ROWS

# `specialised` puts the widths of a tile here: the usual one, and one for what is left of a row.
_WIDE: Any = None
_NARROW: Any = None


@inline
def _add_tile(
    lanes: Any, J: int, count: int, width: int, G: int, i: int, j: int, ahead: int
) -> None:
    """G[i : i + 8, j : j + lanes] += J[:, i : i + 8].T @ J[:, j : j + lanes]."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = full(lanes, 0.0)
    for k in range(count):
        prefetch(_LINE, floats_at(ahead, 0), k)
        left = floats_at(J + 8 * (k * width + i), _ROWS)
        right = load(lanes, floats_at(J + 8 * (k * width + j), 0), 0)
        s0 += left[0] * right
        s1 += left[1] * right
        s2 += left[2] * right
        s3 += left[3] * right
        s4 += left[4] * right
        s5 += left[5] * right
        s6 += left[6] * right
        s7 += left[7] * right
    corner, row = G + 8 * (i * width + j), 8 * width
    add(lanes, corner, 0, s0)
    add(lanes, corner + row, 0, s1)
    add(lanes, corner + 2 * row, 0, s2)
    add(lanes, corner + 3 * row, 0, s3)
    add(lanes, corner + 4 * row, 0, s4)
    add(lanes, corner + 5 * row, 0, s5)
    add(lanes, corner + 6 * row, 0, s6)
    add(lanes, corner + 7 * row, 0, s7)


def _add_gram(J: int, count: int, dim: int, width: int, G: int, ahead: int) -> None:
    """Add at least the upper triangle. Rows of J and G are `width` apart, a multiple of 8.

    The next panel's numbers, which begin at `ahead`, are fetched on the way.
    """
    use_wide_vectors()
    last = ahead + 8 * count * dim
    for i in range(0, dim, _ROWS):
        j = i
        while j < dim:
            if j + len(_WIDE) - len(_NARROW) < dim:
                _add_tile(_WIDE, J, count, width, G, i, j, ahead)
                j += len(_WIDE)
            else:
                _add_tile(_NARROW, J, count, width, G, i, j, ahead)
                j += len(_NARROW)
            if ahead + 64 * count < last:
                ahead += 64 * count


@cache
def tiled_gram() -> int:
    """The address of that function, or 0 where BLAS is the faster."""
    if (lanes := native_width()) < 4:
        return 0
    # Processors with 8 lanes have 32 registers, enough for tiles that are two vectors wide.
    wide = 2 * lanes if lanes == 8 else lanes
    function = specialised(_add_gram, _WIDE=(0,) * wide, _NARROW=(0,) * lanes)
    return c_function(function, types.void(*[types.int64] * 6)).address
