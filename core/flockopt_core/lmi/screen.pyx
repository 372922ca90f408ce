"""The test of whether matrix inequalities hold, for one or for several side by side.

Nearly all the constraints that a method looks at hold, so this is where its time goes. Both forms
do the same arithmetic in the same order, and so never disagree.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from flockopt_core.lmi.eigen cimport negative_definite
from flockopt_core.wide cimport wide

cdef extern from *:
    """
    #if defined(__GNUC__)
    typedef double flockopt_four __attribute__((vector_size(32), aligned(8), may_alias));
    #define flockopt_add_products(sums, x, y) \\
        (*(flockopt_four*)(sums) += *(const flockopt_four*)(x) * *(const flockopt_four*)(y))
    #else
    #define flockopt_add_products(sums, x, y) \\
        for (int lane = 0; lane < 4; lane++) (sums)[lane] += (x)[lane] * (y)[lane]
    #endif
    """
    # sums[:4] += x[:4] * y[:4]. Left to itself, a compiler vectorises across the wrong loop.
    void add_products "flockopt_add_products"(double* sums, const double* x, const double* y) nogil

cdef enum:
    LARGEST = 4  # The largest matrix that goes in a lane,
    ROWS = 10  # and the length of its triangle.


cdef inline void running_sums(
    const Inequalities* S, Py_ssize_t row, Py_ssize_t n, const double* z, double* out
) noexcept nogil:
    # The four running sums of `vectors.dot`, for n dense rows that share their loads of z.
    cdef double[4 * ROWS] sums
    cdef Py_ssize_t r, k, dim = S.dim, whole = dim & ~3
    cdef const double* values = S.values + row * dim
    for r in range(4 * n):
        sums[r] = 0.0
    for k in range(0, whole, 4):
        for r in range(n):
            add_products(&sums[4 * r], values + r * dim + k, z + k)
    for r in range(4 * n):
        out[r] = sums[r]
    for k in range(whole, dim):
        for r in range(n):
            out[4 * r] += values[r * dim + k] * z[k]


cdef inline void evaluate(
    const Inequalities* S, Py_ssize_t row, Py_ssize_t n, const double* z, double* out,
    Py_ssize_t stride,
) noexcept nogil:
    # out[::stride] = (constant + matrix @ z)[row:row + n], for n up to ROWS
    cdef double[4 * ROWS] sums
    cdef double total
    cdef Py_ssize_t r, k
    if S.indptr == NULL:
        running_sums(S, row, n, z, sums)
        for r in range(n):
            total = (sums[4 * r] + sums[4 * r + 2]) + (sums[4 * r + 1] + sums[4 * r + 3])
            out[r * stride] = S.constant[row + r] + total
    else:
        for r in range(n):
            total = 0.0
            for k in range(S.indptr[row + r], S.indptr[row + r + 1]):
                total += S.values[k] * z[S.indices[k]]
            out[r * stride] = S.constant[row + r] + total


cdef inline bint is_below(
    const double* triangle, Py_ssize_t p, double level, double* H, double* work
) noexcept nogil:
    # Each diagonal entry is lowered by its own rounding error, so that a singular H passes.
    cdef Py_ssize_t r, c
    for r in range(p):
        for c in range(r + 1):
            H[r * p + c] = H[c * p + r] = triangle[r * (r + 1) // 2 + c]
        H[r * p + r] -= 2 * p * DBL_EPSILON * fabs(H[r * p + r]) + 1e-305
    return negative_definite(H, p, level, work)


cdef inline bint holds_small(
    const Inequalities* S, Py_ssize_t i, Py_ssize_t p, const double* z, double level, double* H
) noexcept nogil:
    cdef double[ROWS] triangle
    cdef double[LARGEST * LARGEST] work
    evaluate(S, S.starts[i], p * (p + 1) // 2, z, triangle, 1)
    return is_below(triangle, p, level, H, work)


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
        result[0] = p > 0 and is_below(rows, p, level, H, work)


cdef bint holds(
    const Inequalities* S, Py_ssize_t i, const double* z, double level, double* H, double* work
) noexcept nogil:
    cdef bint result
    test_one(S, i, z, level, H, work, &result)
    return result


cdef inline unsigned screen_small(
    Inequalities S, const int64_t* chosen, Py_ssize_t p, const double* z, const double* levels
) noexcept nogil:
    # `is_below` with the lanes innermost, and no early exit.
    cdef double[ROWS][LANES] triangle
    cdef double[LARGEST * LARGEST][LANES] work
    cdef double[LANES] pivot, entry, passed
    cdef Py_ssize_t i, j, k, m
    cdef unsigned failing = 0
    for m in range(LANES):
        evaluate(&S, S.starts[chosen[m]], p * (p + 1) // 2, z, &triangle[0][m], LANES)
    for m in range(LANES):
        passed[m] = 1.0
    for i in range(p):
        for m in range(LANES):
            entry[m] = triangle[i * (i + 3) // 2][m]
            pivot[m] = levels[m] - (entry[m] - (2 * p * DBL_EPSILON * fabs(entry[m]) + 1e-305))
        for j in range(i):
            for m in range(LANES):
                entry[m] = -triangle[i * (i + 1) // 2 + j][m]
            for k in range(j):
                for m in range(LANES):
                    entry[m] -= work[i * p + k][m] * work[k * p + j][m]
            for m in range(LANES):
                work[i * p + j][m] = entry[m]
                work[j * p + i][m] = entry[m] * work[j * p + j][m]
                pivot[m] -= entry[m] * work[j * p + i][m]
        for m in range(LANES):
            passed[m] = passed[m] if pivot[m] > 0.0 else 0.0
            work[i * p + i][m] = 1.0 / pivot[m]
    for m in range(LANES):
        failing |= (passed[m] == 0.0) << m
    return failing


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
        test_lanes(S, chosen, p, z, &ZEROS[0] if levels == NULL else levels, &failing)
    return failing
