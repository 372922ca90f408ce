"""Telling the rounding of float32 from what its numbers mean.

That rounding is relative to each entry. Beside the largest entry, a whole variable in small units
would pass for it, so it is judged after the units have been scaled away.
"""

import numpy as np

from flockopt_core.support.arrays import Floats

SINGLE = 1e-6  # The relative error of a number that has been through a few operations in float32.


def is_single(dtype: np.dtype) -> bool:
    return dtype.kind == "f" and dtype.itemsize < 8


def rank(matrix: Floats, singular_values: np.ndarray, given_as: np.dtype) -> int:
    """The number of singular values that the rounding of that type cannot explain."""
    count = (singular_values > max(matrix.shape) * np.finfo(float).eps * singular_values[0]).sum()
    if not is_single(given_as):
        return int(count)
    for axis in 0, 1:
        sizes = abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1.0)
    error = np.finfo(np.float32).eps * np.linalg.norm(matrix)
    return int(min(count, (np.linalg.svd(matrix, compute_uv=False) > error).sum()))
