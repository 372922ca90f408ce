# Obstacles and the edge of the workspace, as an agent sees them: a direction and a distance.

from libc.math cimport INFINITY, sqrt

from flockopt_core.dimensions cimport squared_distance
from flockopt_core.sets cimport BALL, BOX, HEADER


cdef inline double to_ball(
    const double* ball, const double* x, Py_ssize_t dim, double* normal
) noexcept nogil:
    cdef double length = sqrt(squared_distance(x, ball + 1, dim))
    cdef Py_ssize_t c
    for c in range(dim):
        normal[c] = (ball[1 + c] - x[c]) / length if length > 0.0 else c == 0
    return length - ball[0]


cdef inline double to_box(
    const double* bounds, const double* x, Py_ssize_t dim, double* normal
) noexcept nogil:
    cdef double length = 0.0, depth = INFINITY, sign = 1.0
    cdef Py_ssize_t c, axis = 0
    for c in range(dim):
        normal[c] = min(max(x[c], bounds[c]), bounds[dim + c]) - x[c]
        length += normal[c] * normal[c]
    if length > 0.0:
        length = sqrt(length)
        for c in range(dim):
            normal[c] /= length
        return length
    for c in range(dim):  # From inside, the way out is through the nearest face.
        if x[c] - bounds[c] < depth:
            depth, axis, sign = x[c] - bounds[c], c, 1.0
        if bounds[dim + c] - x[c] < depth:
            depth, axis, sign = bounds[dim + c] - x[c], c, -1.0
    for c in range(dim):
        normal[c] = sign if c == axis else 0.0
    return -depth


cdef inline double to_set(
    const double* spec, const double* x, Py_ssize_t dim, double* normal
) noexcept nogil:
    # The signed distance from x to a ball, a box or a half-space, and the unit vector along which
    # it falls fastest. It is convex, so after a move u it is at least the result - normal @ u.
    cdef const double* p = spec + HEADER
    cdef double excess = -p[0]
    cdef Py_ssize_t c
    if <int>spec[0] == BALL:
        return to_ball(p, x, dim, normal)
    if <int>spec[0] == BOX:
        return to_box(p, x, dim, normal)
    for c in range(dim):
        excess += p[1 + c] * x[c]
        normal[c] = -p[1 + c]
    return excess
