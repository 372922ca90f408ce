# Eigenvectors of the 2 by 2 and 3 by 3 matrices of this family.

from libc.math cimport copysign, fabs, sqrt

ctypedef struct Square:
    double at[3][3]


cdef inline void read(Py_ssize_t p, const double* matrix, Square* A) noexcept nogil:
    cdef Py_ssize_t a, b
    for a in range(p):
        for b in range(p):
            A.at[a][b] = matrix[a * p + b]


cdef inline void rotate(double* x, double* y, double c, double s) noexcept nogil:
    x[0], y[0] = c * x[0] - s * y[0], s * x[0] + c * y[0]


cdef inline void diagonalise(Py_ssize_t p, Square* A, Square* V) noexcept nogil:
    # Jacobi's method: A's diagonal becomes the eigenvalues, and V's rows their eigenvectors.
    cdef Py_ssize_t i, j, k, _
    cdef double off, half, radius, inverse, c, s, shift
    for i in range(p):
        for j in range(p):
            V.at[i][j] = i == j
    for _ in range(1 if p == 2 else 8):
        for i in range(p):
            for j in range(i + 1, p):
                off, half = A.at[i][j], (A.at[j][j] - A.at[i][i]) / 2
                if p == 2:  # A nudge in place of a branch lets loops over many matrices overlap.
                    half += copysign(1e-150, half)
                elif not fabs(off) > 1e-17 * (fabs(A.at[i][i]) + fabs(A.at[j][j])):
                    continue
                radius = copysign(sqrt(half * half + off * off), half)
                inverse = 1 / sqrt(2 * radius * (half + radius))
                c, s = (half + radius) * inverse, off * inverse
                shift = 2 * radius * s * s  # radius - half, without the cancellation
                A.at[i][i] -= shift
                A.at[j][j] += shift
                A.at[i][j] = A.at[j][i] = 0.0
                for k in range(p):
                    rotate(&V.at[i][k], &V.at[j][k], c, s)
                    if k != i and k != j:
                        rotate(&A.at[i][k], &A.at[j][k], c, s)
                        A.at[k][i], A.at[k][j] = A.at[i][k], A.at[j][k]


cdef inline Py_ssize_t least(Py_ssize_t p, const Square* A) noexcept nogil:
    # Where the least entry of A's diagonal is.
    cdef Py_ssize_t k, j = 0
    for k in range(1, p):
        j = k if A.at[k][k] < A.at[j][j] else j
    return j
