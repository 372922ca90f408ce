"""A set for each run of coordinates."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt.sets._set import ConvexSet
from flockopt_core.sets.projections import Kind


class Product(ConvexSet):
    """Consecutive runs of coordinates, each in its own simple set."""

    _kind = Kind.PRODUCT

    def __init__(self, parts: list[tuple[ConvexSet, int]]) -> None:
        self._parts, self._dim = parts, sum(dim for _, dim in parts)

    def _parameters(self, dim: int) -> list[ArrayLike]:
        return [np.r_[size, part._encode(size)] for part, size in self._parts]
