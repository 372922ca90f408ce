# Semidefinite matrices as sums of terms of rank one, with rounding told apart from information.
# Every test is relative to the entries at hand, so each coordinate may have its own unit.

from libc.math cimport fabs

cdef extern from *:
    """
    #define FLOCKOPT_SINGULAR 1e-10
    #define FLOCKOPT_CANCELLED 1e-14
    #define FLOCKOPT_FAINT 1e-250
    #define FLOCKOPT_STEADY 0.1
    """
    # A pivot below this fraction of its diagonal entry may be rounding, built up over many updates.
    const double SINGULAR "FLOCKOPT_SINGULAR"
    # A difference below this fraction of its operands has no digit left.
    const double CANCELLED "FLOCKOPT_CANCELLED"
    # The inverse of a smaller pivot could overflow.
    const double FAINT "FLOCKOPT_FAINT"
    # A pivot within this factor of the best one amplifies rounding hardly more.
    const double STEADY "FLOCKOPT_STEADY"

# The matrix is the sum over r < rank of weight[r] * outer(row[r], row[r]). Row r is 1 at pivot[r],
# and 0 at the earlier pivots.
ctypedef struct Terms:
    Py_ssize_t rank
    double* rows
    double* weight
    Py_ssize_t* pivot
    double* rest  # What the terms so far leave of the matrix.


cdef inline Py_ssize_t terms_size(Py_ssize_t p) noexcept nogil:
    # The doubles that `terms_in` needs.
    return 2 * p * (p + 1)


cdef inline Terms terms_in(double* memory, Py_ssize_t p) noexcept nogil:
    cdef double* vectors = memory + 2 * p * p
    return Terms(0, memory, vectors, <Py_ssize_t*>(vectors + p), memory + p * p)


cdef inline void subtract(
    double* x, double factor, const double* y, Py_ssize_t n, double rounding
) noexcept nogil:
    # x -= factor * y, with an exact zero where less than the fraction `rounding` of x is left.
    cdef Py_ssize_t k
    cdef double rest
    for k in range(n):
        rest = x[k] - factor * y[k]
        x[k] = 0.0 if fabs(rest) < rounding * fabs(x[k]) else rest


cdef inline Py_ssize_t next_pivot(Py_ssize_t p, const double* A, const double* rest) noexcept nogil:
    # Of the diagonal entries that have lost about the least, the largest; -1 if none is left.
    cdef Py_ssize_t k, pivot = -1
    cdef double best = 0.0, largest = FAINT
    for k in range(p):
        if rest[k * p + k] > FAINT:
            best = max(best, rest[k * p + k] / A[k * p + k])
    best = max(STEADY * best, SINGULAR)
    for k in range(p):
        if rest[k * p + k] > max(largest, best * A[k * p + k]):
            pivot, largest = k, rest[k * p + k]
    return pivot


cdef inline void split(Py_ssize_t p, const double* A, Terms* terms) noexcept nogil:
    # L D L' with pivoting, of the lower triangle of the (p, p) array A.
    cdef Py_ssize_t i, j, k, r
    cdef double* rest = terms.rest
    cdef double* row = terms.rows
    for i in range(p):
        for j in range(i + 1):
            rest[i * p + j] = rest[j * p + i] = A[i * p + j]
    terms.rank = 0
    for r in range(p):
        k = next_pivot(p, A, rest)
        if k < 0:
            return
        terms.rank, terms.pivot[r], terms.weight[r] = r + 1, k, rest[k * p + k]
        for j in range(p):
            row[j] = rest[k * p + j] / terms.weight[r]
        if r + 1 < p:
            for i in range(p):
                subtract(rest + i * p, rest[i * p + k], row, p, CANCELLED)
        row += p
