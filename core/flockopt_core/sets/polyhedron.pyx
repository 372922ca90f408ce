"""Exact projection onto a polyhedron, by the dual active-set method of Goldfarb and Idnani.

Throughout, x = v - N u is the projection of v onto the active facets, whose normals are the
columns of N = Q R and whose multipliers u are non-negative. A violated facet is brought in by
moving x along the part of its normal that is outside the span of N. If a multiplier would turn
negative first, that facet leaves. Facets come from a function, so they need not be listed.
"""

from libc.math cimport INFINITY, hypot, sqrt
from libc.string cimport memcpy

from flockopt_core.linalg.vectors cimport max_magnitude


cdef double split(const Active* A, double* z, double* w, double* r) noexcept nogil:
    # w = Q'z;  z -= Q w;  r = solve(R, w);  returns z'z. Two passes keep z orthogonal.
    cdef Py_ssize_t k, c, _, dim = A.dim
    cdef double dot
    for k in range(A.count):
        w[k] = 0.0
    for _ in range(2):
        for k in range(A.count):
            dot = 0.0
            for c in range(dim):
                dot += A.Q[k * dim + c] * z[c]
            for c in range(dim):
                z[c] -= dot * A.Q[k * dim + c]
            w[k] += dot
    memcpy(r, w, A.count * sizeof(double))
    for k in range(A.count - 1, -1, -1):
        r[k] /= A.R[k * dim + k]
        for c in range(k):
            r[c] -= r[k] * A.R[k * dim + c]
    dot = 0.0
    for c in range(dim):
        dot += z[c] * z[c]
    return dot


cdef inline void rotate(double* a, double* b, double cosine, double sine) noexcept nogil:
    a[0], b[0] = cosine * a[0] + sine * b[0], cosine * b[0] - sine * a[0]


cdef void drop(Active* A, Py_ssize_t leaving) noexcept nogil:
    # Delete a column of R, and make it triangular again by Givens rotations.
    cdef Py_ssize_t k, c, dim = A.dim
    cdef double length, cosine, sine
    A.count -= 1
    for k in range(leaving, A.count):
        A.u[k], A.tags[k] = A.u[k + 1], A.tags[k + 1]
        memcpy(A.R + k * dim, A.R + (k + 1) * dim, (k + 2) * sizeof(double))
    for k in range(leaving, A.count):
        length = hypot(A.R[k * dim + k], A.R[k * dim + k + 1])
        cosine, sine = A.R[k * dim + k] / length, A.R[k * dim + k + 1] / length
        for c in range(k, A.count):
            rotate(A.R + c * dim + k, A.R + c * dim + k + 1, cosine, sine)
        for c in range(dim):
            rotate(A.Q + k * dim + c, A.Q + (k + 1) * dim + c, cosine, sine)


cdef int bring_in(Active* A, double* x, double violation, double tag) noexcept nogil:
    cdef double squared, full, step, multiplier = 0.0
    cdef Py_ssize_t k, c, leaving, dim = A.dim
    while True:
        memcpy(A.z, A.normal, dim * sizeof(double))
        squared = split(A, A.z, A.w, A.r)
        step = full = violation / squared if squared > 1e-24 and A.count < dim else INFINITY
        leaving = -1
        for k in range(A.count):
            if A.r[k] > 1e-12 and A.u[k] < step * A.r[k]:
                step, leaving = A.u[k] / A.r[k], k
        if not step < INFINITY:
            return 1
        for k in range(A.count):
            A.u[k] = max(A.u[k] - step * A.r[k], 0.0)
        multiplier += step
        if full < INFINITY:
            violation -= step * squared
            for c in range(dim):
                x[c] -= step * A.z[c]
        if leaving < 0:
            break
        drop(A, leaving)

    k = A.count
    A.w[k] = sqrt(squared)
    memcpy(A.R + k * dim, A.w, (k + 1) * sizeof(double))
    for c in range(dim):
        A.Q[k * dim + c] = A.z[c] / A.w[k]
    A.u[k], A.tags[k] = multiplier, tag
    A.count += 1
    return 0


cdef int onto_polyhedron(
    WorstFacet worst_facet, const double* data, double* x, Py_ssize_t dim, double* work
) noexcept nogil:
    cdef Active A = no_facets(dim, work)
    cdef double violation = 0.0, size = 0.0
    cdef Py_ssize_t turn, usual = 1000 + 100 * dim
    for turn in range(100 * usual):  # The tangent planes of a curved set may need that many.
        size = max(size, max_magnitude(x, dim))
        violation = worst_facet(data, x, dim, A.normal)
        if violation == INFINITY and size < INFINITY:
            return 1
        if not violation > 2e-15 * size * sqrt(dim):
            return 0
        if turn > usual and violation <= 1e-12 * size:
            return 0
        if bring_in(&A, x, violation, 0.0):
            break  # The facet contradicts the active ones, if only by rounding.
    return violation > 1e-10 * size
