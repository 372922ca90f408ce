"""A primal-dual interior-point method for small dense programs, on which Clarabel is all overhead.

It minimises c' w with S = B - A(w) semidefinite, block by block; the duals Z have c + A'(Z) = 0.
The direction is that of Helmberg, Rendl, Vanderbei and Wolkowicz, with Mehrotra's corrector. It
proves nothing about infeasible or unbounded programs, and gives up on them.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, M_SQRT1_2, fabs
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from flockopt_core.lmi.eigen cimport negative_definite
from flockopt_core.vectors cimport add_scaled, dot, max_magnitude

cdef Py_ssize_t MOST_ITERATIONS = 40
cdef double START = 10.0     # S and Z begin as this times the identity, in balanced units.
cdef double RUNAWAY = 1e5    # Larger iterates suggest that there is no solution to find.
cdef double NEAR_ZERO = 1e-3
cdef double FRACTION = 0.95  # Of the way to the boundary.
cdef double SHRINK = 0.93, SHORTEST = 1e-3


cdef inline void multiply(
    double* out, const double* left, const double* right, Py_ssize_t p, Py_ssize_t width
) noexcept nogil:
    # (p, width) = (p, p) @ (p, width)
    cdef Py_ssize_t i, j
    memset(out, 0, p * width * sizeof(double))
    for i in range(p):
        for j in range(p):
            add_scaled(out + i * width, left[i * p + j], right + j * width, width)


cdef inline void solve_factored(const double* factor, double* x, Py_ssize_t p) noexcept nogil:
    # x = inv(-A) @ x, with the factors that `negative_definite` left of A
    cdef Py_ssize_t i
    for i in range(p):
        add_scaled(x + i + 1, -x[i], factor + i * p + i + 1, p - i - 1)
    for i in range(p - 1, -1, -1):
        x[i] = x[i] * factor[i * p + i] - dot(factor + i * p + i + 1, x + i + 1, p - i - 1)


@cython.final
cdef class _Path:
    """The iterates. Blocks are whole matrices end to end, and A has a row for each entry."""

    cdef Py_ssize_t n, dim, order
    cdef const int64_t[::1] sizes
    cdef const double[::1] c, B
    cdef const double[:, ::1] A
    cdef double[::1] w, S, Z, dw, dS, dZ, inverse, excess, target
    cdef double[::1] schur, factor, left, right

    def __init__(self, sizes, A, B, c):
        cdef Py_ssize_t i, p, at = 0, largest = sizes.max()
        self.sizes, self.A, self.B, self.c = sizes, A, B, c
        self.n, self.dim, self.order = len(B), len(c), 0
        cdef double[:, ::1] rows = np.zeros((7, self.n))
        self.S, self.Z, self.dS, self.dZ = rows[0], rows[1], rows[2], rows[3]
        self.inverse, self.excess, self.target = rows[4], rows[5], rows[6]
        rows = np.zeros((6, self.dim * max(self.dim, largest * largest)))
        self.w, self.dw, self.schur, self.factor = rows[0], rows[1], rows[2], rows[3]
        self.left, self.right = rows[4], rows[5]
        for p in self.sizes:
            for i in range(p):
                self.S[at + i * p + i] = self.Z[at + i * p + i] = START
            at, self.order = at + p * p, self.order + p

    cdef bint follow(self, double tol) noexcept nogil:
        # Whether the last iterate is worth checking.
        cdef double gap, size, shrunk, primal, dual, error = INFINITY
        cdef Py_ssize_t _, n = self.n
        for _ in range(MOST_ITERATIONS):
            gap = dot(&self.S[0], &self.Z[0], n)
            size = NEAR_ZERO + fabs(dot(&self.c[0], &self.w[0], self.dim))
            error = max(gap / size, self.residual())
            if not max(max_magnitude(&self.w[0], self.dim), max_magnitude(&self.Z[0], n)) < RUNAWAY:
                return False
            if error <= tol or not self.factorise():
                break

            self.aim(0.0, False)
            primal, dual = self.reach(self.S, self.dS), self.reach(self.Z, self.dZ)
            shrunk = self.gap_after(primal, dual) / gap
            self.aim(min(shrunk * shrunk, 1.0) * gap / self.order, True)
            primal, dual = self.reach(self.S, self.dS), self.reach(self.Z, self.dZ)
            if primal == 0.0 or dual == 0.0:
                break
            add_scaled(&self.w[0], primal, &self.dw[0], self.dim)
            add_scaled(&self.S[0], primal, &self.dS[0], n)
            add_scaled(&self.Z[0], dual, &self.dZ[0], n)
        return error * error <= tol

    cdef double gap_after(self, double primal, double dual) noexcept nogil:
        cdef double gap = 0.0
        cdef Py_ssize_t e
        for e in range(self.n):
            gap += (self.S[e] + primal * self.dS[e]) * (self.Z[e] + dual * self.dZ[e])
        return gap

    cdef double residual(self) noexcept nogil:
        # The worst error in the equations. It leaves those of the slack in `excess`.
        cdef Py_ssize_t e, dim = self.dim
        memcpy(&self.dw[0], &self.c[0], dim * sizeof(double))
        for e in range(self.n):
            self.excess[e] = self.B[e] - dot(&self.A[e, 0], &self.w[0], dim) - self.S[e]
            add_scaled(&self.dw[0], self.Z[e], &self.A[e, 0], dim)
        return max(max_magnitude(&self.excess[0], self.n), max_magnitude(&self.dw[0], dim))

    cdef bint factorise(self) noexcept nogil:
        # inv(S), and the factors of the Schur complement M[i, j] = trace(A_i Z A_j inv(S)).
        cdef Py_ssize_t block, p, i, j, at = 0, dim = self.dim
        cdef double* left = &self.left[0]
        cdef double* right = &self.right[0]
        cdef double* inverse
        memset(&self.schur[0], 0, dim * dim * sizeof(double))
        for block in range(self.sizes.shape[0]):
            p, inverse = self.sizes[block], &self.inverse[at]
            if not self.is_inside(&self.S[at], &self.S[at], 0.0, p):
                return False
            memset(inverse, 0, p * p * sizeof(double))
            for i in range(p):
                inverse[i * p + i] = 1.0
                solve_factored(right, inverse + i * p, p)
            multiply(left, &self.Z[at], &self.A[at, 0], p, p * dim)
            for i in range(p):
                multiply(right + i * p * dim, inverse, left + i * p * dim, p, dim)
            for i in range(p * p):
                for j in range(dim):
                    if self.A[at + i, j] != 0.0:
                        add_scaled(&self.schur[j * dim], -self.A[at + i, j], right + i * dim, j + 1)
            at += p * p
        return negative_definite(&self.schur[0], dim, 0.0, &self.factor[0])

    cdef void aim(self, double mu, bint corrected) noexcept nogil:
        # Newton's step toward Z S = mu I, less the last direction's dZ dS if `corrected`.
        cdef Py_ssize_t e, dim = self.dim
        for e in range(self.n):
            self.target[e] = mu * self.inverse[e]
        if corrected:
            self.subtract_products(self.target, self.dZ, self.dS)
        self.dual_after(self.excess)
        for e in range(dim):
            self.dw[e] = -self.c[e]
        for e in range(self.n):
            add_scaled(&self.dw[0], -self.dZ[e], &self.A[e, 0], dim)
        solve_factored(&self.factor[0], &self.dw[0], dim)
        for e in range(self.n):
            self.dS[e] = self.excess[e] - dot(&self.A[e, 0], &self.dw[0], dim)
        self.dual_after(self.dS)
        add_scaled(&self.dZ[0], -1.0, &self.Z[0], self.n)

    cdef void dual_after(self, double[::1] change) noexcept nogil:
        # Into dZ: the new Z that goes with this change of S.
        memcpy(&self.dZ[0], &self.target[0], self.n * sizeof(double))
        self.subtract_products(self.dZ, self.Z, change)

    cdef void subtract_products(self, double[::1] out, double[::1] X, double[::1] Y) noexcept nogil:
        # out -= the symmetric part of X Y inv(S)
        cdef Py_ssize_t block, p, i, j, at = 0
        for block in range(self.sizes.shape[0]):
            p = self.sizes[block]
            multiply(&self.left[0], &X[at], &Y[at], p, p)
            multiply(&self.right[0], &self.left[0], &self.inverse[at], p, p)
            for i in range(p):
                for j in range(p):
                    out[at + i * p + j] -= (self.right[i * p + j] + self.right[j * p + i]) / 2
            at += p * p

    cdef double reach(self, double[::1] X, double[::1] change) noexcept nogil:
        # A step of at most 1 that keeps X well inside the cone, or 0.
        cdef Py_ssize_t block, p, at = 0
        cdef double step = 1 / FRACTION
        for block in range(self.sizes.shape[0]):
            p = self.sizes[block]
            while not self.is_inside(&X[at], &change[at], step, p):
                step *= SHRINK
                if step < SHORTEST:
                    return 0.0
            at += p * p
        return FRACTION * step

    cdef bint is_inside(
        self, const double* X, const double* change, double step, Py_ssize_t p
    ) noexcept nogil:
        # Whether X + step * change is positive definite. Its factors are then in `right`.
        cdef Py_ssize_t e
        for e in range(p * p):
            self.left[e] = -X[e] - step * change[e]
        return negative_definite(&self.left[0], p, 0.0, &self.right[0])


def solve(sizes, A, b, c, double tol):
    """w, and the duals and the slack by row; or None if it finds no solution.

    The rows of the dense A and of b are the lower triangles of matrices of these `sizes`, with the
    entries off the diagonal times sqrt(2).
    """
    cdef const int64_t[::1] orders = sizes
    cdef Py_ssize_t p, i, j, at = 0, row = 0, n = sizes @ sizes
    rows, weights, entries = np.empty(n, np.int64), np.empty(n), np.empty(len(b), np.int64)
    cdef int64_t[::1] row_of = rows, entry_of = entries
    cdef double[::1] weight = weights
    for p in orders:
        for i in range(p):
            for j in range(i + 1):
                row_of[at + i * p + j] = row_of[at + j * p + i] = row
                weight[at + i * p + j] = weight[at + j * p + i] = 1.0 if i == j else M_SQRT1_2
                entry_of[row], row = at + i * p + j, row + 1
        at += p * p

    cdef _Path path = _Path(sizes, A[rows] * weights[:, None], b[rows] * weights, c)
    cdef bint found
    with nogil:
        found = path.follow(tol)
    if not found:
        return None
    z, s = np.divide([path.Z, path.S], weights)[:, entries]
    return np.array(path.w[:len(c)]), z, s
