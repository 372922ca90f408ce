# Short rows that are padded to a multiple of four, so that loops over them need no tail.

from libc.float cimport DBL_EPSILON

cdef enum:
    SHORT = 8  # Rows of this length get code without loops.


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    return max((n + 3) & ~3, <Py_ssize_t>SHORT)


cdef inline void add_fours(double* y, double factor, const double* x, Py_ssize_t n) noexcept nogil:
    # add_scaled, without its tests and tail, which cost more than so short a loop. It rounds n
    # up to a multiple of four.
    cdef double[4] sums
    cdef Py_ssize_t k
    while n > 0:
        for k in range(4):
            sums[k] = y[k] + factor * x[k]
        for k in range(4):
            y[k] = sums[k]
        x, y, n = x + 4, y + 4, n - 4


cdef inline void solve_in_place(
    double* K, Py_ssize_t size, Py_ssize_t width, double* x, double* inverse
) noexcept nogil:
    # x = inv(K) x, by elimination on K's upper triangle. What lands below that is never read.
    # K is semidefinite, and a pivot that rounding has lost is raised to the size of that rounding.
    cdef Py_ssize_t i, j, first
    cdef double factor
    for i in range(size):
        inverse[i] = 4 * DBL_EPSILON * K[i * width + i]  # For now, the least pivot.
    for i in range(size):
        inverse[i] = 1 / max(K[i * width + i], inverse[i])
        for j in range(i + 1, size):
            first, factor = j & ~3 if width > SHORT else 0, -K[i * width + j] * inverse[i]
            add_fours(K + j * width + first, factor, K + i * width + first, width - first)
            x[j] += factor * x[i]
    for i in range(size - 1, -1, -1):
        x[i] *= inverse[i]
        for j in range(i):
            x[j] -= K[j * width + i] * x[i]
