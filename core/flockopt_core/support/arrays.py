"""The arrays that the kernels take."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def aligned(shape: tuple[int, ...], make: Callable[[int], Floats] = np.zeros) -> Floats:
    """An array that starts on a cache line, so that its vectors straddle as few as they can."""
    padded = make(math.prod(shape) + 7)
    first = -padded.ctypes.data % 64 // 8
    return padded[first : first + len(padded) - 7].reshape(shape)
