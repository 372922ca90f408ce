# A concave quadratic over a product of unit balls, one for each sensor's move.

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from flockopt_core.linalg.vectors cimport dot, norm

cdef enum:
    SHORT = 8            # Rows of this length get code without loops.
    MAX_SWEEPS = 40      # They then cost about half as much as the barrier method,
    MAX_ITERATIONS = 30  # which usually takes fewer than ten.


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


cdef inline void newton_point(
    Py_ssize_t p, Py_ssize_t n, const double* u, const double* g, const double* H, double accuracy,
    double* z, double* work, bint* stiff,
) noexcept nogil:
    # Set z to the maximiser over the balls, within `accuracy`, of the model at u with the gradient
    # g and the Hessian -H. With size = n p, H has rows of `padded(size)` numbers, and `work` has
    # size + 7 such rows. `stiff` remembers that the cheaper method has failed.
    cdef Py_ssize_t width = padded(n * p)
    if not stiff[0]:
        stiff[0] = not by_sweeps(p, n, width, u, g, H, accuracy, z, work)
    if stiff[0] and width == SHORT:
        by_barrier(p, n, SHORT, u, g, H, accuracy, z, work)
    elif stiff[0]:
        by_barrier(p, n, width, u, g, H, accuracy, z, work)
