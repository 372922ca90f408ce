"""A concave quadratic over a product of unit balls, one for each sensor's move."""

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from flockopt_core.linalg.vectors cimport dot, norm
from flockopt_core.linalg.padded cimport SHORT, padded, solve_in_place, add_fours
from flockopt_core.support.wide cimport wide

cdef enum:
    MAX_SWEEPS = 40      # They then cost about half as much as the barrier method,
    MAX_ITERATIONS = 30  # which usually takes fewer than ten.


cdef inline bint by_sweeps(
    Py_ssize_t p, Py_ssize_t n, Py_ssize_t width, const double* u, const double* g, const double* H,
    double accuracy, double* z, double* work,
) noexcept nogil:
    # Projected gradient steps, on one ball after another. They take no factorisation, and are
    # enough unless H has stiff directions. Returns False once they are too slow to get there.
    cdef Py_ssize_t s, k, c, sweep, size = n * p
    cdef double* rise = work  # The model's gradient at z.
    cdef double[3] point
    cdef double stiffness, length, gap, last = INFINITY
    memcpy(z, u, size * sizeof(double))
    memset(rise, 0, width * sizeof(double))
    memcpy(rise, g, size * sizeof(double))
    for sweep in range(MAX_SWEEPS):
        for s in range(n):
            stiffness = DBL_MIN  # The trace of its block of H, which bounds the eigenvalues.
            for c in range(p):
                stiffness += H[(s * p + c) * (width + 1)]
            for c in range(p):
                point[c] = stiffness * z[s * p + c] + rise[s * p + c]
            length = max(norm(point, p), stiffness)
            for c in range(p):
                k, point[c] = s * p + c, point[c] / length
                add_fours(rise, z[k] - point[c], H + k * width, width)
                z[k] = point[c]
        gap = -dot(rise, z, size)  # Frank and Wolfe's
        for s in range(n):
            gap += sqrt(dot(rise + s * p, rise + s * p, p))
        if gap <= accuracy:
            return True
        if sweep % 4 == 3:
            if not gap < last / 2:
                return False
            last = gap
    return False


cdef inline void by_barrier(
    Py_ssize_t p, Py_ssize_t n, Py_ssize_t width, const double* u, const double* g, const double* H,
    double accuracy, double* z, double* work,
) noexcept nogil:
    # A primal-dual method. It aims at a tenth of the gap after a long step, and at less progress
    # after a short one, and goes 95% of the way to the boundary.
    cdef Py_ssize_t s, k, c, _, size = n * p
    cdef double* step = work
    cdef double* rise = work + width  # The model's gradient at z.
    cdef double* nu = work + 2 * width
    cdef double* slack = work + 3 * width
    cdef double* d_nu = work + 4 * width
    cdef double* d_slack = work + 5 * width
    cdef double* K = work + 7 * width
    cdef double gap, target, inverse, shrinks, length, fraction = 0.0
    for s in range(n):
        nu[s], slack[s] = sqrt(dot(g + s * p, g + s * p, p)) + accuracy, 0.1
    memcpy(z, u, size * sizeof(double))
    memset(rise, 0, width * sizeof(double))
    memcpy(rise, g, size * sizeof(double))
    # Slacks are variables of their own, equal to (1 - |z_s|^2) / 2 only in the end. Iterates may
    # then leave the balls, and do not jam against their curved walls.
    for _ in range(MAX_ITERATIONS):
        gap = 0.0
        for s in range(n):
            d_slack[s] = (1 - dot(z + s * p, z + s * p, p)) / 2 - slack[s]
            gap += nu[s] * (slack[s] + fabs(d_slack[s]))
        if gap < accuracy and fraction > 0.9:
            break
        target = max(gap, accuracy) / n * (0.1 if fraction > 0.5 else 0.4)
        memcpy(K, H, size * width * sizeof(double))
        for s in range(n):
            inverse = 1 / slack[s]
            for k in range(s * p, s * p + p):
                step[k] = rise[k] - z[k] * (target - nu[s] * d_slack[s]) * inverse
                for c in range(p):
                    K[k * width + s * p + c] += nu[s] * inverse * z[k] * z[s * p + c]
                K[k * width + k] += nu[s]
        solve_in_place(K, size, width, step, work + 6 * width)

        shrinks = 0.95
        for s in range(n):
            inverse = 1 / slack[s]
            d_slack[s] -= dot(z + s * p, step + s * p, p)
            d_nu[s] = (target - nu[s] * (slack[s] + d_slack[s])) * inverse
            shrinks = max(shrinks, -d_slack[s] * inverse, -d_nu[s] / nu[s])
        fraction = 0.95 / shrinks
        for s in range(n):
            nu[s], slack[s] = nu[s] + fraction * d_nu[s], slack[s] + fraction * d_slack[s]
        for k in range(size):
            z[k] += fraction * step[k]
            add_fours(rise, -fraction * step[k], H + k * width, width)
    for s in range(n):
        length = max(1.0, sqrt(dot(z + s * p, z + s * p, p)))
        for k in range(s * p, s * p + p):
            z[k] = z[k] / length if fabs(z[k]) < INFINITY else u[k]


cdef inline void by_either(
    Py_ssize_t p, Py_ssize_t n, const double* u, const double* g, const double* H, double accuracy,
    double* z, double* work, bint* stiff,
) noexcept nogil:
    cdef Py_ssize_t width = padded(n * p)
    if not stiff[0]:
        stiff[0] = not by_sweeps(p, n, width, u, g, H, accuracy, z, work)
    if stiff[0] and width == SHORT:
        by_barrier(p, n, SHORT, u, g, H, accuracy, z, work)
    elif stiff[0]:
        by_barrier(p, n, width, u, g, H, accuracy, z, work)


cdef wide by_either_in(
    Py_ssize_t p, Py_ssize_t n, const double* u, const double* g, const double* H, double accuracy,
    double* z, double* work, bint* stiff,
) noexcept nogil:
    if p == 2:
        by_either(2, n, u, g, H, accuracy, z, work, stiff)
    else:
        by_either(3, n, u, g, H, accuracy, z, work, stiff)


cdef void newton_point(
    Py_ssize_t p, Py_ssize_t n, const double* u, const double* g, const double* H, double accuracy,
    double* z, double* work, bint* stiff,
) noexcept nogil:
    by_either_in(p, n, u, g, H, accuracy, z, work, stiff)
