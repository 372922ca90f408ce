"""The test of whether matrix inequalities hold, for one or for several side by side.

Nearly all the constraints that a method looks at hold, so this is where its time goes. Both forms
do the same arithmetic in the same order, and so never disagree.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from flockopt_core.linalg.definite cimport negative_definite
from flockopt_core.linalg.lanes cimport LANES
from flockopt_core.linalg.packs cimport Sums, add_four, add_one, start, total_of
from flockopt_core.support.wide cimport wide

cdef enum:
    LARGEST = 4  # The largest matrix that goes in a lane,
    ROWS = 10  # and the length of its triangle.

cdef double UNDERFLOW = 1e-305  # An entry this small counts as zero.


cdef inline void evaluate(
    const Inequalities* S, Py_ssize_t row, Py_ssize_t n, const double* z, double* out,
    Py_ssize_t stride,
) noexcept nogil:
    # out[::stride] = (constant + matrix @ z)[row:row + n], for n up to ROWS
    cdef Sums[ROWS] sums
    cdef double total
    cdef Py_ssize_t r, k, dim = S.dim, whole = dim & ~3
    cdef const double* values = S.values + row * dim if S.indptr == NULL else NULL
    if S.indptr == NULL:
        for r in range(n):
            start(sums[r])
        for k in range(0, whole, 4):
            for r in range(n):
                add_four(sums[r], values + r * dim + k, z + k)
        for k in range(whole, dim):
            for r in range(n):
                add_one(sums[r], values[r * dim + k] * z[k])
        for r in range(n):
            out[r * stride] = S.constant[row + r] + total_of(sums[r])
    else:
        for r in range(n):
            total = 0.0
            for k in range(S.indptr[row + r], S.indptr[row + r + 1]):
                total += S.values[k] * z[S.indices[k]]
            out[r * stride] = S.constant[row + r] + total


cdef inline double lowered(double diagonal, Py_ssize_t p) noexcept nogil:
    # By its own rounding error, so that a singular matrix passes.
    return diagonal - (2 * p * DBL_EPSILON * fabs(diagonal) + UNDERFLOW)


cdef inline void fill(const double* triangle, Py_ssize_t p, double* H) noexcept nogil:
    cdef Py_ssize_t r, c
    for r in range(p):
        for c in range(r + 1):
            H[r * p + c] = H[c * p + r] = triangle[r * (r + 1) // 2 + c]
        H[r * p + r] = lowered(H[r * p + r], p)


cdef inline bint is_below(
    const double* h, Py_ssize_t step, Py_ssize_t p, double level
) noexcept nogil:
    # `negative_definite` of the triangle h[::step], with no loop and no exit, so that a loop over
    # it is vector code. It factors level I - H as L D L', and e is L D.
    cdef double d0, d1 = 1.0, d2 = 1.0, d3 = 1.0, e0, e1, e2, l10 = 0.0, l20 = 0.0, l21 = 0.0
    d0 = level - lowered(h[0], p)
    if p > 1:
        e0 = -h[step]
        l10 = e0 * (1 / d0)
        d1 = level - lowered(h[2 * step], p) - e0 * l10
    if p > 2:
        e0 = -h[3 * step]
        e1 = -h[4 * step] - e0 * l10
        l20, l21 = e0 * (1 / d0), e1 * (1 / d1)
        d2 = level - lowered(h[5 * step], p) - e0 * l20 - e1 * l21
    if p > 3:
        e0 = -h[6 * step]
        e1 = -h[7 * step] - e0 * l10
        e2 = -h[8 * step] - e0 * l20 - e1 * l21
        d3 = level - lowered(h[9 * step], p) - e0 * (e0 * (1 / d0)) - e1 * (e1 * (1 / d1))
        d3 -= e2 * (e2 * (1 / d2))
    return (d0 > 0.0) & (d1 > 0.0) & (d2 > 0.0) & (d3 > 0.0)


cdef inline bint holds_small(
    const Inequalities* S, Py_ssize_t i, Py_ssize_t p, const double* z, double level, double* H
) noexcept nogil:
    cdef double[ROWS] triangle
    evaluate(S, S.starts[i], p * (p + 1) // 2, z, triangle, 1)
    if is_below(triangle, 1, p, level):
        return True
    fill(triangle, p, H)
    return False


cdef wide test_one(
    const Inequalities* S, Py_ssize_t i, const double* z, double level, double* H, double* work,
    bint* result,
) noexcept nogil:
    cdef Py_ssize_t r = 0, p = S.sizes[i], n = S.starts[i + 1] - S.starts[i]
    cdef double* rows = work if p else H
    if p == 1:
        result[0] = holds_small(S, i, 1, z, level, H)
    elif p == 2:
        result[0] = holds_small(S, i, 2, z, level, H)
    elif p == 3:
        result[0] = holds_small(S, i, 3, z, level, H)
    elif p == 4:
        result[0] = holds_small(S, i, 4, z, level, H)
    else:
        while r + 5 <= n:
            evaluate(S, S.starts[i] + r, 5, z, rows + r, 1)
            r += 5
        while r < n:
            evaluate(S, S.starts[i] + r, 1, z, rows + r, 1)
            r += 1
        fill(rows, p, H)
        result[0] = p > 0 and negative_definite(H, p, level, work)


cdef bint holds(
    const Inequalities* S, Py_ssize_t i, const double* z, double level, double* H, double* work
) noexcept nogil:
    cdef bint result
    test_one(S, i, z, level, H, work, &result)
    return result


cdef inline unsigned screen_small(
    Inequalities S, const int64_t* chosen, Py_ssize_t p, const double* z, const double* levels
) noexcept nogil:
    cdef double[ROWS][LANES] triangles
    cdef int64_t[LANES] below
    cdef Py_ssize_t m
    cdef int64_t failing = 0
    for m in range(LANES):
        evaluate(&S, S.starts[chosen[m]], p * (p + 1) // 2, z, &triangles[0][m], LANES)
    for m in range(LANES):
        below[m] = is_below(&triangles[0][m], LANES, p, levels[m])
    for m in range(LANES):
        failing |= (1 - below[m]) << m
    return <unsigned>failing


cdef wide test_lanes(
    const Inequalities* S, const int64_t* chosen, Py_ssize_t p, const double* z,
    const double* levels, unsigned* failing,
) noexcept nogil:
    if p == 1:
        failing[0] = screen_small(S[0], chosen, 1, z, levels)
    elif p == 2:
        failing[0] = screen_small(S[0], chosen, 2, z, levels)
    elif p == 3:
        failing[0] = screen_small(S[0], chosen, 3, z, levels)
    else:
        failing[0] = screen_small(S[0], chosen, 4, z, levels)


cdef double[LANES] ZEROS


cdef unsigned screen(
    const Inequalities* S, const int64_t* chosen, const double* z, const double* levels
) noexcept nogil:
    cdef Py_ssize_t m, p = S.sizes[chosen[0]], mixed = 0
    cdef unsigned failing = UNKNOWN
    for m in range(LANES):
        mixed |= S.sizes[chosen[m]] ^ p
    if not mixed and 0 < p <= LARGEST:
        if levels == NULL:
            levels = ZEROS
        test_lanes(S, chosen, p, z, levels, &failing)
    return failing
