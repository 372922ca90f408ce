# Matrices are symmetric, p by p, with both triangles filled.

# How many doubles of scratch the functions below need.
cdef Py_ssize_t eigen_work_size(Py_ssize_t p) noexcept nogil

# Replace A by its projection onto the positive semidefinite cone; return A's largest eigenvalue.
cdef double positive_part(double* A, Py_ssize_t p, double* work) noexcept nogil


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
