"""Half-spaces that contain a set and leave out a given point."""

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from flockopt_core.costs.signature cimport CFunction
from flockopt_core.linalg.vectors cimport distance, norm
from flockopt_core.sets.projections cimport (
    AFFINE, BALL, BOX, CUSTOM, HALFSPACE, HEADER, SIMPLEX, following,
)


cdef int call_back(
    const double* addresses, const double* x, Py_ssize_t dim, double* out
) noexcept nogil:
    cdef CFunction function = <CFunction><size_t>addresses[0]
    memset(out, 0, dim * sizeof(double))
    return function(<int64_t>addresses[1], 0, 1, dim, 1.0, <size_t>x, <size_t>out) != 0


cdef inline double cut_plane(
    const double* plane, const double* x, Py_ssize_t dim, double least, double* normal,
    bint two_sided,
) noexcept nogil:
    cdef double sign = 1.0, excess = -plane[0]
    cdef Py_ssize_t c
    for c in range(dim):
        excess += plane[1 + c] * x[c]
    if two_sided and excess < 0.0:
        sign, excess = -1.0, -excess
    if excess > least:
        for c in range(dim):
            normal[c] = sign * plane[1 + c]
    return excess


cdef inline double cut_ball(
    const double* p, const double* x, Py_ssize_t dim, double least, double* normal
) noexcept nogil:
    cdef double length = distance(x, p + 1, dim)
    cdef Py_ssize_t c
    if length - p[0] > least and length > 0.0:
        for c in range(dim):
            normal[c] = (x[c] - p[1 + c]) / length
    return length - p[0]


cdef inline double cut_bound(
    double excess, Py_ssize_t axis, double sign, Py_ssize_t dim, double least, double* normal
) noexcept nogil:
    if not excess > least:
        return least
    memset(normal, 0, dim * sizeof(double))
    normal[axis] = sign
    return excess


cdef inline double cut_faces(
    const double* spec, const double* x, Py_ssize_t dim, double least, double* normal
) noexcept nogil:
    cdef const double* p = spec + HEADER
    cdef int kind = <int>spec[0]
    cdef double excess, root = sqrt(dim)
    cdef Py_ssize_t c
    if kind == AFFINE:
        while p < following(spec):
            least, p = max(least, cut_plane(p, x, dim, least, normal, True)), p + dim + 1
    elif kind == BOX:
        for c in range(dim):
            least = cut_bound(p[c] - x[c], c, -1.0, dim, least, normal)
            least = cut_bound(x[c] - p[dim + c], c, 1.0, dim, least, normal)
    else:  # A simplex or an l1 ball, whose slanted faces have normals of equal entries.
        excess = -p[0]
        for c in range(dim):
            if kind == SIMPLEX:
                least = cut_bound(-x[c], c, -1.0, dim, least, normal)
            excess += x[c] if kind == SIMPLEX else fabs(x[c] - p[1 + c])
        if (fabs(excess) if kind == SIMPLEX else excess) / root > least:
            least = (fabs(excess) if kind == SIMPLEX else excess) / root
            for c in range(dim):
                normal[c] = copysign(1 / root, excess if kind == SIMPLEX else x[c] - p[1 + c])
    return least


cdef inline double cut_by_callback(
    const double* spec, const double* x, Py_ssize_t dim, double least, double* normal
) noexcept nogil:
    cdef double* step = normal + dim
    cdef Py_ssize_t c
    if call_back(spec + HEADER, x, dim, step):
        return INFINITY
    if <int>spec[0] == CUSTOM:
        for c in range(dim):
            step[c] = x[c] - step[c]
    cdef double length = norm(step, dim)
    if not length < INFINITY:
        return INFINITY
    if length > least and length > 0.0:
        for c in range(dim):
            normal[c] = step[c] / length
    return length


cdef double cut(
    const double* spec, const double* x, Py_ssize_t dim, double least, double* normal
) noexcept nogil:
    cdef int kind = <int>spec[0]
    if kind == HALFSPACE:
        return cut_plane(spec + HEADER, x, dim, least, normal, False)
    if kind == BALL:
        return cut_ball(spec + HEADER, x, dim, least, normal)
    if kind < CUSTOM:
        return cut_faces(spec, x, dim, least, normal)
    return cut_by_callback(spec, x, dim, least, normal)
