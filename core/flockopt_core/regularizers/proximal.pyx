"""Proximal operators. The .pxd file gives their encoding."""

from libc.math cimport copysign, fabs
from libc.string cimport memcpy, memset

from flockopt_core.linalg.vectors cimport max_difference, max_magnitude
from flockopt_core.sets.cuts cimport call_back
from flockopt_core.sets.projections cimport project

cdef enum:
    MAX_SWEEPS = 20000


cdef inline int shrink(
    const double* spec, double* x, Py_ssize_t dim, const double* steps, double* work
) noexcept nogil:
    cdef const double* p = spec + <int>PARAMETERS
    cdef double step, size
    cdef Py_ssize_t c
    if <int>spec[<int>PENALTY] == ELASTIC:
        for c in range(dim):  # The comparison is ordered so that NaN stays NaN.
            step = steps[c] * spec[<int>SHARE]
            size = fabs(x[c]) - step * p[c]
            x[c] = 0.0 if size <= 0.0 else copysign(size, x[c]) / (1.0 + step * p[dim + c])
    elif <int>spec[<int>PENALTY] == FUNCTION:
        memcpy(work, x, dim * sizeof(double))
        work[dim] = steps[0] * spec[<int>SHARE]
        if call_back(p, work, dim + 1, work + dim + 1):
            return 1
        memcpy(x, work + dim + 1, dim * sizeof(double))
    return 0


cdef inline int confine(const double* spec, double* x, Py_ssize_t dim) noexcept nogil:
    cdef const double* encoded = <double*><size_t>spec[<int>SET]
    return encoded != NULL and project(encoded, x, dim, <double*><size_t>spec[<int>SET_WORK])


cdef int alternate(
    const double* spec, double* x, Py_ssize_t dim, const double* steps, double* work
) noexcept nogil:
    # Dykstra's method for proximal operators (Bauschke and Combettes, 2008). With v the given
    # point and q the set's multiplier:  y = shrink(v - q);  x = project(y + q);  q += y - x.
    # That is a proximal gradient step on q, so Nesterov's momentum with restarts applies.
    cdef double* v = work
    cdef double* q = work + dim
    cdef double* last = work + 2 * dim
    cdef double* y = work + 3 * dim
    cdef double gap = 0.0, size = 0.0, progress, following, age = 0.0
    cdef Py_ssize_t c, _
    memcpy(v, x, dim * sizeof(double))
    memset(q, 0, 2 * dim * sizeof(double))
    for _ in range(MAX_SWEEPS):
        for c in range(dim):
            y[c] = v[c] - q[c]
        if shrink(spec, y, dim, steps, work + 4 * dim):
            return 1
        for c in range(dim):
            x[c] = y[c] + q[c]
        if confine(spec, x, dim):
            return 1
        gap, size = max_difference(x, y, dim), max_magnitude(x, dim) + max_magnitude(q, dim)
        if not gap > 1e-14 * size:
            return 0
        progress = 0.0
        for c in range(dim):
            progress += (y[c] - x[c]) * (q[c] + y[c] - x[c] - last[c])
        age = age + 1.0 if progress > 0.0 else 0.0
        for c in range(dim):
            following = q[c] + y[c] - x[c]
            q[c], last[c] = following + age / (age + 3.0) * (following - last[c]), following
    return gap > 1e-9 * size


cdef int prox(
    const double* spec, double* x, Py_ssize_t dim, const double* steps, double* work
) noexcept nogil:
    if spec[<int>ALTERNATE]:
        return alternate(spec, x, dim, steps, work)
    return shrink(spec, x, dim, steps, work) or confine(spec, x, dim)


cdef int prox_rows(
    const double* spec, double* x, Py_ssize_t n, Py_ssize_t dim, const double* steps, double* work
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if prox(spec, x + i * dim, dim, steps + i * dim, work):
            return 1
    return 0


def prox_in_place(
    const double[::1] spec, double[:, ::1] x, const double[::1] steps, double[::1] work
):
    """Apply the operator to each row of x, and return whether that succeeded."""
    cdef Py_ssize_t i = 0
    with nogil:
        while i < x.shape[0] and not prox(&spec[0], &x[i, 0], x.shape[1], &steps[0], &work[0]):
            i += 1
    return i == x.shape[0]
