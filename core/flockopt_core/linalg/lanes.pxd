# Many small items are worked on in chunks of LANES. Every loop over a chunk then has a constant
# length, and becomes vector code. A point is p rows of lanes, and a symmetric matrix is its lower
# triangle, row by row: t = p (p + 1) / 2 rows of lanes.

from flockopt_core.support.arena cimport Arena, take

cdef enum:
    LANES = 16

ctypedef double Lanes[LANES]


cdef inline Py_ssize_t chunks_for(Py_ssize_t count) noexcept nogil:
    return (count + LANES - 1) // LANES


cdef inline Py_ssize_t triangle(Py_ssize_t p) noexcept nogil:
    # Entry (a, b) of a lower triangle is at triangle(a) + b.
    return p * (p + 1) // 2


cdef inline void put_matrix(
    Py_ssize_t p, const double* matrix, Lanes* rows, Py_ssize_t lane
) noexcept nogil:
    cdef Py_ssize_t a, b
    for a in range(p):
        for b in range(a + 1):
            rows[triangle(a) + b][lane] = matrix[a * p + b]


cdef inline void get_matrix(
    Py_ssize_t p, Lanes* rows, Py_ssize_t lane, double* matrix
) noexcept nogil:
    cdef Py_ssize_t a, b
    for a in range(p):
        for b in range(a + 1):
            matrix[a * p + b] = matrix[b * p + a] = rows[triangle(a) + b][lane]


cdef inline double lane_sum(const double* x) noexcept nogil:
    cdef double[4] sums
    cdef Py_ssize_t i
    for i in range(4):
        sums[i] = (x[i] + x[4 + i]) + (x[8 + i] + x[12 + i])
    return (sums[0] + sums[2]) + (sums[1] + sums[3])


cdef inline double lanes_dot(Lanes* x, Lanes* y, Py_ssize_t rows) noexcept nogil:
    # (x * y).sum(). Keep this shape: GCC makes poor code of a loop that does several at once.
    cdef Lanes sums
    cdef Py_ssize_t i
    cdef const double* left = <double*>x
    cdef const double* right = <double*>y
    for i in range(LANES):
        sums[i] = 0.0
    while rows > 0:
        for i in range(LANES):
            sums[i] += left[i] * right[i]
        left, right, rows = left + LANES, right + LANES, rows - 1
    return lane_sum(sums)


cdef inline void add_combination(
    Lanes* out, Lanes* start, const double* factors, Lanes* y, Py_ssize_t rows, Py_ssize_t count
) noexcept nogil:
    # out = start + factors @ y, for y (count, rows), with a count up to 3. `out` may be `start`.
    cdef Lanes total
    cdef double[3] factor
    cdef Py_ssize_t i, c, j
    for c in range(count):
        factor[c] = factors[c]
    for j in range(rows):
        for i in range(LANES):
            total[i] = start[j][i]
            for c in range(count):
                total[i] += factor[c] * y[c * rows + j][i]
        for i in range(LANES):
            out[j][i] = total[i]


cdef inline Lanes* take_lanes(Arena* arena, Py_ssize_t rows) noexcept nogil:
    return <Lanes*>take(arena, rows * sizeof(Lanes))
