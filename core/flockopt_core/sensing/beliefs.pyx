"""Gaussian beliefs in information form. Keeping one triangle makes their symmetry exact."""

from libc.float cimport DBL_MIN
from libc.math cimport fabs, sqrt

from flockopt_core.linalg.definite cimport negative_definite, solve_packed
from flockopt_core.linalg.inversion cimport PLANAR, PLANAR_PACKS, gather_beliefs, invert
from flockopt_core.linalg.packs cimport PACK, clear, lane
from flockopt_core.linalg.pivoted cimport SINGULAR
from flockopt_core.linalg.vectors cimport all_within, max_magnitude
from flockopt_core.sensing.limits cimport LARGEST
from flockopt_core.support.memory cimport reserve
from flockopt_core.support.wide cimport wide

# The asymmetry or negative eigenvalue that rounding could explain. One part is relative to the
# diagonal entries concerned, so that each coordinate may have its own unit. The other is relative
# to the largest entry, since a small one may be a difference of large ones, as in I - u u'.
ctypedef struct Tolerance:
    double scaled, overall


cdef inline Tolerance tolerance_of(bint single) noexcept nogil:
    return Tolerance(1e-6, 5e-7) if single else Tolerance(1e-10, 1e-13)


cdef enum:
    SMALL = 3  # Up to this dimension, loops unroll and scratch stays in registers.


cdef inline void add_each(
    Py_ssize_t p, double* beliefs, Observation data, Py_ssize_t count
) noexcept nogil:
    cdef double[SMALL] y
    cdef double[SMALL * SMALL] Q
    cdef Py_ssize_t k, e
    for k in range(count):
        if data.seen[k] and p > SMALL:
            add_one(p, beliefs, data.y, data.Q)
        elif data.seen[k]:  # Copies cannot overlap the beliefs, so they are loaded only once.
            for e in range(p * p):
                y[e % p], Q[e] = data.y[e % p], data.Q[e]
            add_one(p, beliefs, y, Q)
        beliefs, data.y, data.Q = beliefs + triangle(p) + p, data.y + p, data.Q + data.stride


cdef wide add_in(Py_ssize_t p, double* beliefs, Observation data, Py_ssize_t count) noexcept nogil:
    if p == 2:
        add_each(2, beliefs, data, count)
    elif p == 3:
        add_each(3, beliefs, data, count)
    else:
        add_each(p, beliefs, data, count)


cdef void add_all(
    double* beliefs, const Observation* data, Py_ssize_t count, Py_ssize_t p
) noexcept nogil:
    add_in(p, beliefs, data[0], count)


cdef inline void solve_in_packs(
    Py_ssize_t p, const double* beliefs, Py_ssize_t count, double* x, Pack* work
) noexcept nogil:
    cdef Py_ssize_t a, i, size = triangle(p) + p
    cdef Pack doubt
    while count > 0:
        clear(&doubt)
        gather_beliefs(beliefs, size, count, work)
        invert(p, work, 1 / SINGULAR, &doubt)
        for i in range(PACK):
            if i < count:
                for a in range(p):
                    x[i * p + a] = lane(work[triangle(p) + a] + doubt, i)
        beliefs, x, count = beliefs + PACK * size, x + PACK * p, count - PACK


cdef inline void read_each(
    Py_ssize_t p, const double* beliefs, Py_ssize_t count, double scale, double* S, double* x,
    Pack* work,
) noexcept nogil:
    cdef double[SMALL] point
    cdef double[SMALL * SMALL] factors
    cdef Py_ssize_t k, a, b, size = triangle(p) + p
    if x != NULL and p > SMALL:
        solve_in_packs(p, beliefs, count, x, work)
    elif x != NULL:
        for k in range(count):
            solve_packed(p, beliefs + k * size, point, factors)
            for a in range(min(p, SMALL)):
                x[k * p + a] = point[a]
    if S != NULL:
        for k in range(count):
            for a in range(p):
                for b in range(a + 1):
                    S[a * p + b] = S[b * p + a] = scale * beliefs[k * size + triangle(a) + b]
            S += p * p


cdef wide read_in(
    Py_ssize_t p, const double* beliefs, Py_ssize_t count, double scale, double* S, double* x,
    Pack* work,
) noexcept nogil:
    cdef Pack[PLANAR_PACKS] planar
    if p == 2:
        read_each(2, beliefs, count, scale, S, x, work)
    elif p == 3:
        read_each(3, beliefs, count, scale, S, x, work)
    elif p == PLANAR:
        read_each(PLANAR, beliefs, count, scale, S, x, planar)
    else:
        read_each(p, beliefs, count, scale, S, x, work)


cdef void read_all(
    const double* beliefs, Py_ssize_t count, Py_ssize_t p, double scale, double* S, double* x,
    Pack* work,
) noexcept nogil:
    read_in(p, beliefs, count, scale, S, x, work)


cdef inline bint is_suitable(
    Py_ssize_t p, const double* Q, Tolerance tolerance, double* work
) noexcept nogil:
    cdef double largest = max_magnitude(Q, p * p), slack = tolerance.overall * largest, skew
    cdef Py_ssize_t i, j
    for i in range(p):
        for j in range(i):
            work[i * p + j], skew = -Q[i * p + j], fabs(Q[i * p + j] - Q[j * p + i]) - slack
            if not (skew <= 0.0 or skew <= tolerance.scaled * sqrt(Q[i * p + i] * Q[j * p + j])):
                return False
        work[i * p + i] = -(1 + tolerance.scaled) * Q[i * p + i]
    return largest <= LARGEST and negative_definite(work, p, slack + DBL_MIN, work + p * p)


cdef inline bint all_plainly_suitable(
    const double* Q, const unsigned char* seen, Py_ssize_t count, double tolerance
) noexcept nogil:
    # Enough for 2 by 2 matrices to be suitable. It neither stops nor divides, so it is vector code.
    cdef Py_ssize_t k, doubtful = 0
    cdef double a, b, c, d
    cdef bint good
    for k in range(count):
        a, b, c, d = Q[4 * k], Q[4 * k + 1], Q[4 * k + 2], Q[4 * k + 3]
        good = (a > 0) & (a + d <= LARGEST) & (a * d > c * c)
        good &= (b - c) * (b - c) <= tolerance * tolerance * (a * d)
        doubtful += (not good) & (seen == NULL or seen[k] != 0)
    return doubtful == 0


cdef wide find_unsuitable(
    Py_ssize_t p, const double* Q, const unsigned char* seen, Py_ssize_t* count,
    Tolerance tolerance, double* work,
) noexcept nogil:
    # Shorten `count` to the matrices before the first such one.
    cdef double[2 * SMALL * SMALL] factors
    cdef Py_ssize_t k
    if p == 2 and all_plainly_suitable(Q, seen, count[0], tolerance.scaled):
        return
    for k in range(count[0]):
        if (seen == NULL or seen[k]) and not (
            is_suitable(2, Q + k * 4, tolerance, factors) if p == 2
            else is_suitable(3, Q + k * 9, tolerance, factors) if p == 3
            else is_suitable(p, Q + k * p * p, tolerance, work)
        ):
            count[0] = k
            return


cdef Py_ssize_t count_suitable(
    const double* Q, const unsigned char* seen, Py_ssize_t count, Py_ssize_t p, double* work
) noexcept nogil:
    find_unsuitable(p, Q, seen, &count, tolerance_of(False), work)
    return count


def first_unsuitable(const double[:, :, ::1] Q, bint single):
    """The first matrix that is not in range, symmetric and positive semidefinite, or -1."""
    cdef Py_ssize_t count = Q.shape[0], p = Q.shape[1]
    cdef Tolerance tolerance = tolerance_of(single)
    cdef list memory = []
    cdef double* work = <double*>reserve(memory, 2 * p * p * sizeof(double))
    if count:
        find_unsuitable(p, &Q[0, 0, 0], NULL, &count, tolerance, work)
    return count if count < Q.shape[0] else -1


cdef wide check_range(Py_ssize_t p, Observation data, Py_ssize_t count, bint* good) noexcept nogil:
    cdef Py_ssize_t k, c, outside = 0
    if not all_within(data.y, count * p, LARGEST):
        for c in range(p):
            for k in range(count):
                outside += (not fabs(data.y[k * p + c]) <= LARGEST) & (data.seen[k] != 0)
    good[0] = outside == 0


cdef bint is_good(
    const Observation* data, Py_ssize_t count, Py_ssize_t p, double* work
) noexcept nogil:
    cdef bint in_range
    check_range(p, data[0], count, &in_range)
    if data.Q == NULL or not in_range:
        return in_range
    if data.stride == 0:
        return count_suitable(data.Q, NULL, 1, p, work) == 1
    return count_suitable(data.Q, data.seen, count, p, work) == count
