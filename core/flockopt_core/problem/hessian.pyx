"""A Hessian as a triangular factor, with its inverse and the directions in which it is flat."""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri

from flockopt_core.linalg.vectors cimport add_scaled, dot
from flockopt_core.support.memory cimport data_of

# A variance inflation factor is a diagonal entry of the inverse Hessian times that of the Hessian.
# Below this, a Hessian that was summed still gives a step to eight digits. Above it, rows of data
# are merged by QR, which loses only half as many digits.
cdef double MOST_INFLATION = 1e7
cdef double FLAT = 1e-13  # A singular value of the scaled factor below this is taken for zero.
cdef double NEARLY_FLAT = 1e3 * FLAT

cdef object zeros = np.zeros


cdef class Hessian:
    """From an upper triangular `factor` with factor.T @ factor = H.

    All else is in the variables scale * x, in which H has a unit diagonal, but for the `linear`
    variables, which have no curvature. There it is root.T @ root, its pseudo-inverse is
    inverse @ inverse.T, and the rows of `flat` span the rest of its null space. It `is_regular`
    if it has no null space at all.
    """

    def __init__(self, factor):
        self.allocate(factor.shape[1])
        self.factor[:] = factor
        if self.invert():
            return
        curved = self.scale > 0
        _, values, axes = np.linalg.svd(factor[:, curved] / self.scale[curved])
        rows = zeros((len(axes), self.dim))
        rows[:, curved], self.rank = axes, np.count_nonzero(values > FLAT)
        values, kept = values[:self.rank, None], rows[:self.rank]
        self.singular_parts = values * kept, rows[self.rank:]
        self.inverse[:] = (kept / values).T
        self.inflation[:] = np.maximum(np.square(self.inverse).sum(axis=1), 1.0)
        self.is_regular = self.rank == self.dim

    cdef allocate(self, Py_ssize_t dim):
        self.dim = self.rank = dim
        self.rows = zeros((2 * dim + 2, dim))
        self.R = <double*>data_of(self.rows)
        self.columns = self.R + dim * dim
        self.scales, self.inflations = self.R + 2 * dim * dim, self.R + (2 * dim + 1) * dim

    cdef bint invert(self) noexcept:
        # Find the scales. Then find the inverse and return True, unless it is nearly singular.
        cdef Py_ssize_t i, j, dim = self.dim
        cdef int size = dim, singular
        cdef double most = 0.0
        for j in range(dim):
            self.scales[j] = sqrt(dot(self.R + j * dim, self.R + j * dim, j + 1))
            for i in range(j + 1):
                self.columns[j * dim + i] = self.R[j * dim + i] / self.scales[j]
        dtrtri("U", "N", &size, self.columns, &size, &singular)
        for j in range(dim):
            for i in range(j + 1):
                self.inflations[i] += self.columns[j * dim + i] * self.columns[j * dim + i]
        for j in range(dim):
            if singular or not self.inflations[j] * NEARLY_FLAT * NEARLY_FLAT < 1:
                return False
            most = max(most, self.inflations[j])
        self.is_regular, self.well_conditioned = True, most < MOST_INFLATION
        return True

    cdef void solve(self, const double* gradient, double* move) noexcept:
        # move = inverse @ inverse.T @ gradient
        cdef Py_ssize_t k, dim = self.dim
        cdef const double* column
        memset(move, 0, dim * sizeof(double))
        for k in range(self.rank):
            column = self.columns + k * dim
            add_scaled(move, dot(column, gradient, dim), column, dim)

    @property
    def factor(self):
        return self.rows[:self.dim].T

    @property
    def inverse(self):
        return self.rows[self.dim:self.dim + self.rank].T

    @property
    def scale(self):
        return self.rows[2 * self.dim]

    @property
    def inflation(self):
        return self.rows[2 * self.dim + 1]

    @property
    def linear(self):
        return self.scale == 0

    @property
    def root(self):
        return self.factor / self.scale if self.singular_parts is None else self.singular_parts[0]

    @property
    def flat(self):
        return zeros((0, self.dim)) if self.singular_parts is None else self.singular_parts[1]


cpdef Hessian if_well_conditioned(Sums sums):
    cdef Hessian hessian = Hessian.__new__(Hessian)
    cdef Py_ssize_t j, dim = sums.dim
    cdef int size = dim, failed
    hessian.allocate(dim)
    for j in range(dim):
        memcpy(hessian.R + j * dim, sums.H + j * dim, (j + 1) * sizeof(double))
    dpotrf("U", &size, hessian.R, &size, &failed)
    return hessian if not failed and hessian.invert() and hessian.well_conditioned else None
