"""What every regulariser can do, and its operator together with a constraint."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._stored import Labelled
from flockopt.sets._faces import Faces
from flockopt.sets._set import ConvexSet, Projector, projection_error
from flockopt_core.regularizers.proximal import Penalty, prox_in_place
from flockopt_core.support.arrays import Floats

_FAR = 1e100


class Regularizer(Labelled, ABC):
    """What all regularisers can do. They see a matrix as its rows end to end.

    Examples
    --------
    >>> import flockopt as fo
    >>> lasso = fo.regularizers.L1(2.0)
    >>> lasso.value([3, -0.5]), lasso.prox([3, -0.5], step_size=0.5)
    (7.0, array([2., 0.]))
    """

    _needs_python = False  # Whether its operator calls back into the interpreter.
    _penalty = Penalty.FUNCTION
    _dim: int | None = None
    _separable = False  # Whether it is a sum over the coordinates.
    _round = False  # Whether it is a multiple of the squared length.
    _has_value = True

    @property
    def dim(self) -> int | None:
        """The number of variables, or None for a regulariser that fits any."""
        return self._dim

    @abstractmethod
    def _parameters(self, dim: int) -> tuple[ArrayLike, object]:
        """What the core's `regularizers/proximal.pxd` lists for this penalty, and what owns it."""

    @abstractmethod
    def _values(self, points: Floats) -> Floats:
        """The value at each row."""

    def _split(self, dim: int) -> "tuple[Floats | None, Regularizer | None]":
        """The weights of its part sum(weights * x ** 2) / 2, and the rest."""
        return None, self

    def _far_slope(self, direction: Floats) -> float:
        """Its slope far along a ray, which is infinite if it grows faster or is not known."""
        if not self._has_value:
            return math.inf
        distance = _FAR / abs(direction).max()
        try:
            near, far = self._values(np.outer([distance, 2 * distance], direction))
        except (ArithmeticError, ValueError):  # A user's function need not work so far out.
            return math.inf
        return float((far - near) / distance) if math.isfinite(far) else math.inf

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse an array of the right size that is laid out wrongly."""
        return

    def _flat(self, x: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
        point = checks.floats("x", labels.matched_from_end("x", x, self._axes) if self._axes else x)
        if point.size == 0 or self._dim not in (None, point.size):
            raise ValueError(f"x must have {self._dim or 'some'} entries, got shape {point.shape}")
        self._check_shape("x", point.shape)
        return point.reshape(1, -1), point.shape

    def value(self, x: ArrayLike) -> float:
        """The penalty at one point."""
        if not self._has_value:
            raise ValueError("this regularizer has no value: pass value= to regularizers.Custom")
        return float(self._values(self._flat(x)[0])[0])

    def prox(self, x: ArrayLike, step_size: float = 1.0) -> Floats:
        """The y that minimises ``step_size * value(y) + sum((y - x) ** 2) / 2``."""
        point, shape = self._flat(x)
        step = checks.positive("step_size", step_size)
        return Proximal(self, None, point.size)(point, step).reshape(shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self._dim})"


def checked_regularizer(
    value: object, dim: int, columns: labels.Labels = None
) -> Regularizer | None:
    """A solver's `regularizer` argument."""
    if value is None:
        return None
    value = checks.instance("regularizer", value, Regularizer, "from flockopt.regularizers")
    if value.dim not in (None, dim):
        raise ValueError(f"regularizer has dim {value.dim}, but the problem has {dim}")
    return value._in_columns("regularizer", columns)


class Proximal:
    """The operator of `share` times a regulariser on a constraint, encoded, with its scratch."""

    def __init__(
        self,
        regularizer: Regularizer | None,
        constraint: ConvexSet | None,
        dim: int,
        share: float = 1.0,
    ) -> None:
        self.regularizer, self.constraint, self.dim = regularizer, constraint, dim
        self.projector = None if constraint is None else Projector(constraint, dim)
        self.separable = all(part._separable for part in (regularizer, constraint) if part)
        parameters, self._owner = regularizer._parameters(dim) if regularizer else ((), None)
        alternate = bool(regularizer and constraint and not (self.separable or regularizer._round))
        penalty = regularizer._penalty if regularizer else Penalty.NONE
        addresses = self.projector.handle if self.projector else (0, 0)
        self._spec = np.concatenate(
            [[penalty, alternate, *addresses, share], parameters], axis=None
        )
        self._work = np.empty(6 * dim + 2)

    @property
    def handle(self) -> tuple[int, int]:
        return self._spec.ctypes.data, self._work.ctypes.data

    def kinks(self) -> tuple[Floats, Floats, Floats]:
        """Of a separable one: the weights on abs(x), and the lower and upper bounds."""
        parts: tuple[Any, Any] = self.regularizer, self.constraint
        l1 = parts[0]._l1 if parts[0] else 0.0
        lower, upper = parts[1]._bounds if parts[1] else (-np.inf, np.inf)
        return np.full(self.dim, l1), np.full(self.dim, lower), np.full(self.dim, upper)

    def as_polyhedron(self) -> tuple[Faces, Floats] | None:
        """The constraint's faces and the weights on abs(x), if that is all that there is to it."""
        regularizer: Any = self.regularizer
        faces = self.constraint._faces(self.dim) if self.constraint else None
        if faces is None or (regularizer and not regularizer._separable):
            return None
        return faces, np.full(self.dim, regularizer._l1 if regularizer else 0.0)

    def __call__(self, points: Floats, steps: Floats | float) -> Floats:
        """Apply it to C-ordered points in place."""
        rows, each = points.reshape(-1, self.dim), np.full(self.dim, steps)
        batch = max(1, 2**12 // self.dim)
        for start in range(0, len(rows), batch):  # Ctrl-C is heard between batches.
            if not prox_in_place(self._spec, rows[start : start + batch], each, self._work):
                raise projection_error()
        return points
