"""What a sweep adds up: the value, gradient and curvature of the agents' costs at one point."""

import numpy as np

from flockopt_core.linalg.vectors cimport all_finite
from flockopt_core.support.memory cimport data_of

cdef object zeros = np.zeros


def merged_factor(factors):
    """A triangular R with R.T @ R equal to the sum of F.T @ F, by a QR of the stacked factors."""
    return np.linalg.qr(np.vstack(factors), mode="r")


cdef class Sums:
    """`order` says how much of the Hessian is wanted.

    With GRAM it is the upper triangle of `hessian`. With FACTOR, rows of data go into the
    triangular `factor` instead, and the Hessian is ``factor.T @ factor`` plus that. With a `stride`
    above 1, a cost on rows may estimate its sums from one row in so many.

    The rest is for sizing steps and errors. `misfit` is the sum of the squared residuals, or what a
    loss has in their place. A cost with no residuals adds its agents' squared gradients to
    `scatter`. One with linear pieces adds to `secant` their slopes over their distances from the
    bend: a curvature to use where there is no other.
    """

    def __cinit__(self, Py_ssize_t dim, Order order, Py_ssize_t stride=1):
        self.dim, self.order, self.stride = dim, order, stride
        self.size = N_SCALARS + N_VECTORS * dim
        if order != GRADIENT:
            self.size += dim if order == DIAGONAL else dim * dim
        self.numbers = zeros(self.size)  # All that is simply added.
        self.data = <double*>data_of(self.numbers)
        self.g, self.H = self.data + N_SCALARS, self.data + N_SCALARS + N_VECTORS * dim
        if order == FACTOR:
            self.factor = zeros((dim, dim), order="F")

    @property
    def value(self):
        return self.data[<int>VALUE]

    @property
    def misfit(self):
        return self.data[<int>MISFIT]

    @property
    def first_order(self):
        return self.numbers[:self.H - self.data]

    @property
    def gradient(self):
        return self.numbers[N_SCALARS:N_SCALARS + self.dim]

    @property
    def scatter(self):
        return self.numbers[N_SCALARS + self.dim:N_SCALARS + 2 * self.dim]

    @property
    def secant(self):
        return self.numbers[N_SCALARS + 2 * self.dim:N_SCALARS + 3 * self.dim]

    @property
    def curvature(self):
        return self.numbers[self.H - self.data:]

    @property
    def hessian(self):
        return self.curvature.reshape(self.dim, self.dim).T

    cpdef bint is_finite(self) noexcept:
        return all_finite(self.data, self.size)

    cpdef Py_ssize_t message_size(self) noexcept:
        """The numbers to send, apart from the scatter and the secant. A matrix is a triangle."""
        if self.order >= GRAM:
            return N_SCALARS + self.dim + self.dim * (self.dim + 1) // 2
        return N_SCALARS + self.dim * (2 if self.order == DIAGONAL else 1)

    def add_value(self, double value, *, double misfit=0.0):
        self.data[<int>VALUE] += value
        self.data[<int>MISFIT] += misfit

    def add_diagonal(self, diagonal):
        self.curvature[::1 if self.order == DIAGONAL else self.dim + 1] += diagonal

    def add_hessian(self, hessian):
        self.curvature[:] += hessian.diagonal() if self.order == DIAGONAL else hessian.T.ravel()

    def add_gram(self, rows):
        """The Hessian ``rows.T @ rows``."""
        if self.order == DIAGONAL:
            self.add_diagonal(np.einsum("kj,kj->j", rows, rows))
        elif self.factor is None:
            self.add_hessian(rows.T @ rows)
        else:
            self.factor[:] = merged_factor([self.factor, rows])

    def add_ridge(self, const double[::1] weights, const double[::1] x):
        """The cost sum(weights * x ** 2) / 2."""
        self.add_ridge_at(&weights[0], 1, &x[0])

    cdef void add_ridge_at(self, const double* weights, Py_ssize_t step, const double* x) noexcept:
        # With a step of 0, one weight serves for all.
        cdef Py_ssize_t j
        cdef double weight, squares = 0.0
        for j in range(self.dim):
            weight = weights[j * step]
            self.g[j] += weight * x[j]
            squares += weight * x[j] * x[j]
            if self.order != GRADIENT:
                self.H[j if self.order == DIAGONAL else j * (self.dim + 1)] += weight
        self.data[<int>VALUE] += squares / 2
        self.data[<int>MISFIT] += squares

    def add_leading(self, Sums other):
        """Add those of a cost of the first variables alone."""
        dim = other.dim
        self.add_value(other.value, misfit=other.misfit)
        for name in "gradient", "scatter", "secant":
            getattr(self, name)[:dim] += getattr(other, name)
        if self.order == DIAGONAL:
            self.curvature[:dim] += other.curvature
        elif self.order != GRADIENT:
            self.hessian[:dim, :dim] += other.hessian
        if other.factor is not None:
            self.add_gram(np.pad(other.factor, [(0, 0), (0, self.dim - dim)]))
