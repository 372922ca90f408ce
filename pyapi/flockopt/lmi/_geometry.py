"""The metric in which steps are taken, and the simple set that they are projected onto."""

import numpy as np

from flockopt.lmi._constraints import Constraints
from flockopt.sets import Affine
from flockopt.sets._set import ConvexSet, Projector
from flockopt_core.arrays import Floats

_DENSE_UP_TO = 400


class Geometry:
    """Steps are Euclidean in the variables w of ``z = origin + basis @ w``.

    When preconditioned, the basis whitens the constraints' coefficients as far as the simple set
    allows, since the projection onto it must stay exact: fully with no set or an affine one,
    coordinate by coordinate with a box, and not at all otherwise. A diagonal basis is a vector.
    """

    def __init__(
        self, constraints: Constraints, convex_set: ConvexSet | None, precondition: bool
    ) -> None:
        dim = constraints.dim
        self.set = convex_set
        self.projector = None if convex_set is None else Projector(convex_set, dim)
        factors = constraints.scales[1]
        self._units = np.where(factors > 0, factors, factors.max() or 1.0)
        flat = convex_set is None or isinstance(convex_set, Affine)
        if precondition and flat and dim <= _DENSE_UP_TO:
            matrix = constraints.balanced()
            gram = matrix.T @ matrix
            gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
            normals = (
                convex_set._planes[:, 1:] if isinstance(convex_set, Affine) else np.empty((0, dim))
            )
            basis, back = _whitener(gram, normals * self._units)
            self.basis, self._back = self._units[:, None] * basis, back / self._units
        else:
            separable = convex_set is None or convex_set._separable
            self.basis = self._units if precondition and separable else np.ones(dim)
            self._back = 1 / self.basis
        self.inverse = self.basis**2 if self.basis.ndim == 1 else self.basis @ self.basis.T

    @property
    def unit_length(self) -> float:
        """About the length in w of a move of every variable by its own factor."""
        return float(norms((self._back * self._units).ravel()))

    @property
    def handle(self) -> tuple[int, int]:
        return self.projector.handle if self.projector else (0, 0)

    def project(self, z: Floats) -> Floats:
        return self.projector(z) if self.projector else z

    def slopes(self, gradients: Floats) -> Floats:
        """Gradients in z, as gradients in w."""
        return gradients * self.basis if self.basis.ndim == 1 else gradients @ self.basis

    def slope_sizes(self, gradients: Floats) -> Floats:
        """What `slopes` would give with no cancellation."""
        sizes = abs(gradients)
        return sizes * self.basis if self.basis.ndim == 1 else (sizes @ norms(self.basis))[:, None]

    def move(self, w: Floats) -> Floats:
        """A move in w, as a move in z."""
        return self.basis * w if self.basis.ndim == 1 else self.basis @ w

    def length(self, moves: Floats) -> float:
        """The greatest length in w of some moves in z."""
        w = moves * self._back if self.basis.ndim == 1 else moves @ self._back.T
        return float(norms(w).max())


def norms(rows: Floats) -> Floats:
    return np.hypot.reduce(rows, axis=-1, initial=0.0)


def _whitener(gram: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """A basis of the moves along some planes that makes `gram` the identity; its left inverse."""
    along = np.linalg.qr(normals.T, "complete")[0][:, len(normals) :]
    values, vectors = np.linalg.eigh(along.T @ gram @ along)
    top = values.max(initial=0.0)
    roots = np.sqrt(np.where(values > 1e-14 * top, values, top or 1.0))
    return along @ vectors / roots, (along @ vectors * roots).T
