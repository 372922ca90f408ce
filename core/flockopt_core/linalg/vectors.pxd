# Loops over contiguous vectors, for other kernels to inline.

from libc.math cimport fabs, sqrt


cdef inline double dot(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    # Four running sums, because a compiler may not reorder one by itself.
    cdef double a = 0.0, b = 0.0, c = 0.0, d = 0.0
    cdef Py_ssize_t k = 0
    while k + 4 <= n:
        a += x[k] * y[k]
        b += x[k + 1] * y[k + 1]
        c += x[k + 2] * y[k + 2]
        d += x[k + 3] * y[k + 3]
        k += 4
    while k < n:
        a += x[k] * y[k]
        k += 1
    return (a + c) + (b + d)


cdef inline void add_scaled(double* y, double factor, const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        y[k] += factor * x[k]


cdef inline void divide(double* x, double divisor, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        x[k] /= divisor


cdef inline double max_magnitude(const double* x, Py_ssize_t n) noexcept nogil:
    cdef double largest = 0.0
    cdef Py_ssize_t k
    for k in range(n):
        largest = max(largest, fabs(x[k]))
    return largest


cdef inline bint all_within(const double* x, Py_ssize_t n, double limit) noexcept nogil:
    # (abs(x) <= limit).all(), by counting, which becomes vector code
    cdef Py_ssize_t k, inside = 0
    for k in range(n):
        inside += fabs(x[k]) <= limit
    return inside == n


cdef inline bint all_finite(const double* x, Py_ssize_t n) noexcept nogil:
    return all_within(x, n, 1.7976931348623157e308)


cdef inline double norm(const double* x, Py_ssize_t n) noexcept nogil:
    cdef double unit, total = dot(x, x, n)
    cdef Py_ssize_t k
    if 1e-280 < total < 1e280 or total != total:
        return sqrt(total)
    unit, total = max_magnitude(x, n), 0.0  # The squares left the range of a double: rescale.
    if unit > 0.0:
        for k in range(n):
            total += (x[k] / unit) ** 2
    return unit * sqrt(total)


cdef inline double max_difference(const double* x, const double* y, Py_ssize_t dim) noexcept nogil:
    # abs(x - y).max()
    cdef double largest = 0.0
    cdef Py_ssize_t c
    for c in range(dim):
        largest = max(largest, fabs(x[c] - y[c]))
    return largest


cdef inline double distance(const double* x, const double* y, Py_ssize_t dim) noexcept nogil:
    cdef double unit, total = 0.0
    cdef Py_ssize_t c
    for c in range(dim):
        total += (x[c] - y[c]) ** 2
    if 1e-280 < total < 1e280:
        return sqrt(total)
    unit = max_difference(x, y, dim)  # The squares left the range of a double: rescale them.
    if unit == 0.0:
        return 0.0
    total = 0.0
    for c in range(dim):
        total += ((x[c] - y[c]) / unit) ** 2
    return unit * sqrt(total)
