# Eigenvectors of 2 by 2 and 3 by 3 matrices, by Jacobi's method.

from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, sqrt

from flockopt_core.linalg.lanes cimport Lanes, triangle
from flockopt_core.linalg.two_by_two cimport Spectrum, spectrum

cdef enum:
    SWEEPS = 8  # Jacobi's method converges quadratically, and a 3 by 3 matrix takes about four.

ctypedef struct Square:
    double at[3][3]


cdef inline void read(Py_ssize_t p, const double* matrix, Square* A) noexcept nogil:
    cdef Py_ssize_t a, b
    for a in range(p):
        for b in range(p):
            A.at[a][b] = matrix[a * p + b]


cdef inline void read_lane(Py_ssize_t p, Lanes* rows, Py_ssize_t lane, Square* A) noexcept nogil:
    cdef Py_ssize_t a, b
    for a in range(p):
        for b in range(p):
            A.at[a][b] = rows[triangle(max(a, b)) + min(a, b)][lane]


cdef inline void rotate(double* x, double* y, double c, double s) noexcept nogil:
    x[0], y[0] = c * x[0] - s * y[0], s * x[0] + c * y[0]


cdef inline void eliminate(
    Py_ssize_t p, Square* A, Square* V, Py_ssize_t i, Py_ssize_t j
) noexcept nogil:
    # The least rotation that makes entry (i, j) zero.
    cdef Spectrum pair = spectrum(A.at[j][j], A.at[i][j], A.at[i][i], True)
    cdef double radius = copysign(pair.radius, pair.half), far = pair.half + radius
    cdef double inverse = 1 / sqrt(2 * radius * far), c = far * inverse, s = pair.off * inverse
    cdef double shift = 2 * radius * s * s  # radius - half, without the cancellation
    cdef Py_ssize_t k
    A.at[i][i] -= shift
    A.at[j][j] += shift
    A.at[i][j] = A.at[j][i] = 0.0
    for k in range(p):
        rotate(&V.at[i][k], &V.at[j][k], c, s)
        if k != i and k != j:
            rotate(&A.at[i][k], &A.at[j][k], c, s)
            A.at[k][i], A.at[k][j] = A.at[i][k], A.at[j][k]


cdef inline void diagonalise(Py_ssize_t p, Square* A, Square* V) noexcept nogil:
    # Jacobi's method: A's diagonal becomes the eigenvalues, and V's rows their eigenvectors.
    cdef Py_ssize_t i, j, _
    cdef double negligible = DBL_EPSILON / 16
    for i in range(p):
        for j in range(p):
            V.at[i][j] = i == j
    if p == 2:
        eliminate(p, A, V, 0, 1)
        return
    for _ in range(SWEEPS):
        for i in range(p):
            for j in range(i + 1, p):
                if fabs(A.at[i][j]) > negligible * (fabs(A.at[i][i]) + fabs(A.at[j][j])):
                    eliminate(p, A, V, i, j)


cdef inline Py_ssize_t least(Py_ssize_t p, const Square* A) noexcept nogil:
    # Where the least entry of A's diagonal is.
    cdef Py_ssize_t k, j = 0
    for k in range(1, p):
        j = k if A.at[k][k] < A.at[j][j] else j
    return j


# least[k] = the least eigenvalue of matrices[k], of (count, p, p).
cdef void find_least(
    Py_ssize_t p, const double* matrices, Py_ssize_t count, double* least
) noexcept nogil
