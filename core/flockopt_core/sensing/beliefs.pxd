# A belief about one state of dimension p is p (p + 1) / 2 + p numbers: the lower triangle of an
# information matrix, row by row, and then an information vector. Beliefs add.

from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.packs cimport Pack

# Measurements y (n, m, p), of which only those that are `seen` (n, m) are read.
ctypedef struct Observation:
    const double* y
    const unsigned char* seen
    const double* Q    # Their information matrices, (p, p) each, or NULL if none came.
    Py_ssize_t stride  # From one matrix to the next; 0 if one serves for all.

# Add to each of `count` beliefs its measurement, if that was seen.
cdef void add_all(
    double* beliefs, const Observation* data, Py_ssize_t count, Py_ssize_t p
) noexcept nogil

# Write the matrices of some beliefs, times `scale`, to S (count, p, p), and their estimates to x,
# with NaN for a singular matrix. Either may be NULL. `work` holds `packs_to_invert(p)`.
cdef void read_all(
    const double* beliefs, Py_ssize_t count, Py_ssize_t p, double scale, double* S, double* x,
    Pack* work,
) noexcept nogil

# Whether the measurements that were seen are in range, and their matrices, if any, are suitable.
cdef bint is_good(
    const Observation* data, Py_ssize_t count, Py_ssize_t p, double* work
) noexcept nogil

# How many of the first matrices are in range, symmetric and positive semidefinite, or not `seen`,
# which may be NULL. `work` holds 2 * p * p doubles.
cdef Py_ssize_t count_suitable(
    const double* Q, const unsigned char* seen, Py_ssize_t count, Py_ssize_t p, double* work
) noexcept nogil


cdef inline void add_term(
    Py_ssize_t p, double* belief, const double* row, double value, double weight
) noexcept nogil:
    # Add the measurement row @ x = value, whose variance is 1 / weight.
    cdef Py_ssize_t i, j
    for i in range(p):
        for j in range(i + 1):
            belief[j] += weight * row[i] * row[j]
        belief += i + 1
    for i in range(p):
        belief[i] += weight * row[i] * value


cdef inline void add_one(
    Py_ssize_t p, double* belief, const double* y, const double* Q
) noexcept nogil:
    # Add the measurement y, whose information matrix is Q.
    cdef Py_ssize_t i, j
    cdef double total
    for i in range(p):
        total = belief[triangle(p) + i]
        for j in range(p):
            total += Q[max(i, j) * p + min(i, j)] * y[j]
        belief[triangle(p) + i] = total
    for i in range(p):
        for j in range(i + 1):
            belief[triangle(i) + j] += Q[i * p + j]
