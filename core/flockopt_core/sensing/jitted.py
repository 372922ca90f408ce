"""The loop around a user's sensor model."""

from functools import lru_cache
from typing import Any

import numpy as np


@lru_cache(maxsize=32)
def looped(function: Any, compiled: bool) -> Any:
    """A function that sets out[s, i] = function(positions[s], points[s, i], *args).

    It skips NaN points, and returns False at a result of the wrong shape.
    """

    def loop(positions: Any, points: Any, args: Any, out: Any) -> bool:
        for s in range(len(positions)):
            for i in range(points.shape[1]):
                point = points[s if len(points) > 1 else 0, i]
                if not np.isnan(point[0]):
                    result = np.asarray(function(positions[s].copy(), point.copy(), *args))
                    if result.shape != out.shape[2:]:
                        return False
                    # Numba takes seconds to compile the assignment of a whole array.
                    target = out[s, i].flat
                    for k, entry in enumerate(result.flat):
                        target[k] = entry
        return True

    if not compiled:
        return loop
    import numba

    return numba.njit(loop)
