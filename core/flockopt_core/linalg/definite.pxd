# L D L' without pivoting, inlined so that a constant size unrolls it.

from libc.math cimport NAN

from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.pivoted cimport SINGULAR


cdef inline bint negative_definite(
    const double* A, Py_ssize_t p, double slack, double* work
) noexcept nogil:
    # Whether A - slack * I is.
    # An LDL' factorisation of -A tells, at a small fraction of the cost of eigenvalues.
    # It reads the lower triangle. `work` holds L D below its diagonal, L above, and 1 / D on it.
    cdef Py_ssize_t i, j, k
    cdef double entry, pivot
    for i in range(p):
        pivot = slack - A[i * p + i]
        for j in range(i):
            entry = -A[i * p + j]
            for k in range(j):
                entry -= work[i * p + k] * work[k * p + j]
            work[i * p + j] = entry
            work[j * p + i] = entry * work[j * p + j]
            pivot -= entry * work[j * p + i]
        if not pivot > 0.0:
            return False
        work[i * p + i] = 1.0 / pivot
    return True


cdef inline void solve_packed(
    Py_ssize_t p, const double* system, double* x, double* work
) noexcept nogil:
    # The system is a lower triangle and then the right side. x is NaN if a pivot may be only
    # rounding. `work` holds L below its diagonal and D on it.
    cdef Py_ssize_t i, j, k
    cdef double entry, size
    for i in range(p):
        x[i] = system[triangle(p) + i]
        for j in range(i + 1):
            entry = system[triangle(i) + j]
            for k in range(j):
                entry -= work[i * p + k] * work[j * p + k] * work[k * p + k]
            work[i * p + j] = entry if j == i else entry / work[j * p + j]
        size = system[triangle(i) + i]
        if i == 2:  # A small second pivot amplifies the rounding that reaches the third.
            size += (work[2 * p + 1] * work[p] - work[2 * p]) ** 2 * system[0]
        if not work[i * p + i] > SINGULAR * size:
            for k in range(p):
                x[k] = NAN
            return
        for k in range(i):
            x[i] -= work[i * p + k] * x[k]
    for i in range(p - 1, -1, -1):
        x[i] /= work[i * p + i]
        for k in range(i + 1, p):
            x[i] -= work[k * p + i] * x[k]
