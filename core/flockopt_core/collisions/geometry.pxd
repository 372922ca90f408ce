# Vectors in two or three dimensions, and sets as an agent sees them: a distance and a direction.

from libc.math cimport INFINITY, sqrt

from flockopt_core.sets.projections cimport BALL, BOX, HEADER
from flockopt_core.support.dimensions cimport squared_distance


cdef inline double dot(const double* x, const double* y, Py_ssize_t dim) noexcept nogil:
    cdef double planar = x[0] * y[0] + x[1] * y[1]
    return planar if dim == 2 else planar + x[2] * y[2]


cdef inline void scale(double* out, double factor, const double* x, Py_ssize_t dim) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(dim):
        out[c] = factor * x[c]


cdef inline void subtract(
    double* out, const double* x, const double* y, Py_ssize_t dim
) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(dim):
        out[c] = x[c] - y[c]


cdef inline void shorten(double* x, double limit, Py_ssize_t dim) noexcept nogil:
    if dot(x, x, dim) > limit * limit:
        scale(x, limit / sqrt(dot(x, x, dim)), x, dim)


cdef inline void to_the_right(double* out, const double* x, Py_ssize_t dim) noexcept nogil:
    # x turned clockwise by a right angle: about the third axis, or the first if x is near that.
    out[0], out[1], out[2] = x[1], -x[0], 0.0
    if dim == 3 and x[2] != 0.0:
        if x[2] * x[2] > 2 * dot(out, out, 2):
            out[0], out[1], out[2] = 0.0, x[2], -x[1]
        if dot(out, out, dim) > 0.0:
            scale(out, sqrt(dot(x, x, dim) / dot(out, out, dim)), out, dim)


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
    cdef double length, depth = INFINITY, sign = 1.0
    cdef Py_ssize_t c, axis = 0
    for c in range(dim):
        normal[c] = min(max(x[c], bounds[c]), bounds[dim + c]) - x[c]
    length = sqrt(dot(normal, normal, dim))
    if length > 0.0:
        scale(normal, 1 / length, normal, dim)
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
    if <int>spec[0] == BALL:
        return to_ball(p, x, dim, normal)
    if <int>spec[0] == BOX:
        return to_box(p, x, dim, normal)
    scale(normal, -1.0, p + 1, dim)
    return dot(p + 1, x, dim) - p[0]


cdef inline double middle(const double* spec, Py_ssize_t c, Py_ssize_t dim) noexcept nogil:
    # A coordinate of the centre of a ball or a box, whose infinite bounds count as very far.
    cdef const double* p = spec + HEADER
    cdef double far = 1e150
    return p[1 + c] if <int>spec[0] == BALL else (max(p[c], -far) + min(p[dim + c], far)) / 2
