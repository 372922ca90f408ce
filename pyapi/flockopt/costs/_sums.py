"""What a sweep adds up: the value, gradient and curvature of the agents' costs at one point."""

from enum import IntEnum

import numpy as np

from flockopt_core.support.arrays import Floats

_N_SCALARS, _N_VECTORS = 2, 3  # The value and the misfit; the gradient, scatter and secant.


class Order(IntEnum):
    """The values are those of `flockopt_core/costs/sums.pyx`."""

    GRADIENT = 0
    DIAGONAL = 1
    GRAM = 2
    FACTOR = 3


def merged_factor(factors: list[Floats]) -> Floats:
    """A triangular R with R.T @ R equal to the sum of F.T @ F, by a QR of the stacked factors."""
    return np.asarray(np.linalg.qr(np.vstack(factors), mode="r"))


class Sums:
    """`order` says how much of the Hessian is wanted.

    With GRAM it is the upper triangle of `hessian`. With FACTOR, rows of data go into the
    triangular `factor` instead, and the Hessian is ``factor.T @ factor`` plus that.

    The rest is for sizing steps and errors. `misfit` is the sum of the squared residuals, or what a
    loss has in their place. A cost with no residuals adds its agents' squared gradients to
    `scatter`. One with linear pieces adds to `secant` their slopes over their distances from the
    bend: a curvature to use where there is no other.
    """

    def __init__(self, dim: int, order: Order) -> None:
        self.dim, self.order = dim, order
        size = dim if order == Order.DIAGONAL else dim * dim if order > Order.DIAGONAL else 0
        end = _N_SCALARS + _N_VECTORS * dim
        self.numbers = numbers = np.zeros(end + size)  # All that is simply added.
        self.first_order, self.curvature = numbers[:end], numbers[end:]
        self.gradient, self.scatter, self.secant = numbers[_N_SCALARS:end].reshape(_N_VECTORS, dim)
        self.factor = np.zeros((dim, dim), order="F") if order == Order.FACTOR else None

    @property
    def value(self) -> float:
        return self.numbers.item(0)

    @property
    def misfit(self) -> float:
        return self.numbers.item(1)

    @property
    def hessian(self) -> Floats:
        return self.curvature.reshape(self.dim, self.dim).T

    @property
    def message_size(self) -> int:
        """The numbers to send, apart from the scatter and the secant. A matrix is a triangle."""
        triangle = self.dim * (self.dim + 1) // 2
        curvature = triangle if self.order >= Order.GRAM else len(self.curvature)
        return _N_SCALARS + self.dim + curvature

    def add_value(self, value: float, *, misfit: float = 0.0) -> None:
        self.numbers[0] += value
        self.numbers[1] += misfit

    def add_diagonal(self, diagonal: Floats | float) -> None:
        self.curvature[:: 1 if self.order == Order.DIAGONAL else self.dim + 1] += diagonal

    def add_hessian(self, hessian: Floats) -> None:
        self.curvature += hessian.diagonal() if self.order == Order.DIAGONAL else hessian.T.ravel()

    def add_gram(self, rows: Floats) -> None:
        """The Hessian ``rows.T @ rows``."""
        if self.order == Order.DIAGONAL:
            self.curvature += np.einsum("kj,kj->j", rows, rows)
        elif self.factor is None:
            self.add_hessian(rows.T @ rows)
        else:
            self.factor[:] = merged_factor([self.factor, rows])

    def add_ridge(self, weights: Floats | float, x: Floats) -> None:
        """The cost sum(weights * x ** 2) / 2."""
        pull = weights * x
        self.gradient += pull
        self.add_value((squares := float(pull @ x)) / 2, misfit=squares)
        if self.order:
            self.add_diagonal(weights)

    def add_leading(self, other: "Sums") -> None:
        """Add those of a cost of the first variables alone."""
        dim = other.dim
        self.add_value(other.value, misfit=other.misfit)
        for name in "gradient", "scatter", "secant":
            getattr(self, name)[:dim] += getattr(other, name)
        if self.order == Order.DIAGONAL:
            self.curvature[:dim] += other.curvature
        elif self.order:
            self.hessian[:dim, :dim] += other.hessian
        if other.factor is not None:
            self.add_gram(np.pad(other.factor, [(0, 0), (0, self.dim - dim)]))
