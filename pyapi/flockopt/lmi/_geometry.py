"""The metric in which steps are taken, and the simple set that they are projected onto."""

import numpy as np

from flockopt.lmi._constraints import Constraints
from flockopt.sets import Affine
from flockopt.sets._set import ConvexSet, Projector
from flockopt_core.support.arrays import Floats

_DENSE_UP_TO = 400  # With more variables, a dense metric would be most of a step's cost.
_SINGULAR = 1e-14  # An eigenvalue below this share of the largest is rounding error.


class Geometry:
    """Steps are Euclidean in the variables w of ``z = origin + basis @ w``.

    `left_inverse` is that of the basis. Where they are diagonal, both are vectors. `units`
    holds a natural unit for each variable.
    """

    def __init__(
        self, convex_set: ConvexSet | None, basis: Floats, left_inverse: Floats, units: Floats
    ) -> None:
        self.set, self.basis, self.left_inverse, self.units = convex_set, basis, left_inverse, units
        self.projector = None if convex_set is None else Projector(convex_set, len(units))
        self.inverse = basis**2 if basis.ndim == 1 else basis @ basis.T

    @classmethod
    def fitted(
        cls, constraints: Constraints, convex_set: ConvexSet | None, precondition: bool
    ) -> "Geometry":
        """Whiten the coefficients as far as leaves the projection onto the set exact.

        That is fully with no set or an affine one, coordinate by coordinate with a box, and not at
        all otherwise.
        """
        dim, factors = constraints.dim, constraints.scales[1]
        units = np.where(factors > 0, factors, factors.max() or 1.0)
        flat = convex_set is None or isinstance(convex_set, Affine)
        if precondition and flat and dim <= _DENSE_UP_TO:
            normals = (
                convex_set._planes[:, 1:] if isinstance(convex_set, Affine) else np.empty((0, dim))
            )
            basis, to_w = _whitener(constraints.gram(), normals * units)
            return cls(convex_set, units[:, None] * basis, to_w / units, units)
        return cls.diagonal(convex_set, units, precondition)

    @classmethod
    def diagonal(
        cls, convex_set: ConvexSet | None, units: Floats, precondition: bool = True
    ) -> "Geometry":
        separable = convex_set is None or convex_set._separable
        basis = units if precondition and separable else np.ones(len(units))
        return cls(convex_set, basis, 1 / basis, units)

    @property
    def unit_length(self) -> float:
        """About the length in w of a move of every variable by its own factor."""
        return float(norms((self.left_inverse * self.units).ravel()))

    @property
    def handle(self) -> tuple[int, int]:
        return self.projector.handle if self.projector else (0, 0)

    def project(self, z: Floats) -> Floats:
        return self.projector(z) if self.projector else z

    def slopes(self, gradients: Floats) -> Floats:
        """Gradients in z, as gradients in w."""
        return gradients * self.basis if self.basis.ndim == 1 else gradients @ self.basis

    def move(self, w: Floats) -> Floats:
        """A move in w, as a move in z."""
        return self.basis * w if self.basis.ndim == 1 else self.basis @ w

    def length(self, moves: Floats) -> float:
        """The greatest length in w of some moves in z."""
        w = moves * self.left_inverse if self.basis.ndim == 1 else moves @ self.left_inverse.T
        return float(norms(w).max())

    def distance(self, constraints: Constraints, z: Floats) -> float:
        """The longest Polyak step from z, among the worst few constraints."""
        excess, gradients = constraints.worst(z, 16)
        slopes = norms(self.slopes(gradients))
        return float((excess[slopes > 0] / slopes[slopes > 0]).max(initial=0.0))

    def feasible_near(self, constraints: Constraints, z: Floats, allowed: float) -> Floats | None:
        """z if it is feasible; else the end of a few Polyak steps from it, if that is."""
        if constraints.violation(z) <= allowed:
            return z
        every, distance = np.arange(constraints.count), self.distance(constraints, z)
        for relaxation, margin, passes in (1.0, 0.01, 3), (1.8, 0.2, 30):
            point, rule = z.copy(), (self.inverse, relaxation, margin * distance, self.handle)
            clean = constraints.system.sweep(point, every, *rule, passes)
            if clean or constraints.violation(point) <= allowed:
                return point
        return None


def norms(rows: Floats) -> Floats:
    return np.hypot.reduce(rows, axis=-1, initial=0.0)


def _whitener(gram: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """A basis of the moves along some planes that makes `gram` the identity; its left inverse."""
    along = np.linalg.qr(normals.T, "complete")[0][:, len(normals) :]
    values, vectors = np.linalg.eigh(along.T @ gram @ along)
    top = values.max(initial=0.0)
    roots = np.sqrt(np.where(values > _SINGULAR * top, values, top or 1.0))
    return along @ vectors / roots, (along @ vectors * roots).T
