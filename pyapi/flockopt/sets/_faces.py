"""A set with flat faces, as its bounds, equations and inequalities."""

from typing import NamedTuple

import numpy as np

from flockopt_core.support.arrays import Floats

_CANCELLED = 1e-9


class Faces(NamedTuple):
    """A row of the last two is (b, a), for a @ x == b or a @ x <= b."""

    lower: Floats
    upper: Floats
    equations: Floats
    inequalities: Floats

    @classmethod
    def none(cls, dim: int) -> "Faces":
        return cls(np.full(dim, -np.inf), np.full(dim, np.inf), *np.empty((2, 0, dim + 1)))

    def meeting(self, other: "Faces") -> "Faces":
        return Faces(
            np.maximum(self.lower, other.lower),
            np.minimum(self.upper, other.upper),
            np.vstack([self.equations, other.equations]),
            np.vstack([self.inequalities, other.inequalities]),
        )

    def allow(self, direction: Floats) -> bool:
        """Whether a ray in that direction stays within them."""
        if np.isfinite(np.where(direction > 0, self.upper, self.lower)[direction != 0]).any():
            return False
        normals = np.vstack([self.equations, -self.equations, self.inequalities])[:, 1:]
        return bool((normals @ direction <= _CANCELLED * (abs(normals) @ abs(direction))).all())
