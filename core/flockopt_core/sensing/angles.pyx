"""Two beliefs about an angle may differ by whole turns, which must be taken out before they add."""

from libc.math cimport M_PI, NAN, fabs, isfinite, rint
from libc.string cimport memcpy, memset

from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.pivoted cimport SINGULAR
from flockopt_core.linalg.vectors cimport add_scaled, all_within

# Two beliefs that both leave an angle open are aligned only if they differ by nearly whole turns.
cdef double NEARLY_WHOLE = 0.1


cdef inline Py_ssize_t at(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    # The place of an entry in a belief, whose vector counts as row p.
    return triangle(max(i, j)) + min(i, j)


cdef double estimate(const Angles* angles, const double* belief, Py_ssize_t a) noexcept nogil:
    # That of one component, after the others are eliminated, or NaN if it is not determined.
    cdef Py_ssize_t i, j, k, p = angles.p
    cdef double* rest = <double*>memcpy(angles.work, belief, (triangle(p) + p) * sizeof(double))
    cdef double factor
    for k in range(p):
        if k == a or not rest[at(k, k)] > SINGULAR * belief[at(k, k)]:
            continue
        for i in range(p + 1):
            if i > k or i == a:
                factor = rest[at(i, k)] / rest[at(k, k)]
                for j in range(min(i + 1, p)):
                    if j > k or j == a:
                        rest[at(i, j)] -= factor * rest[at(j, k)]
    return rest[at(p, a)] / rest[at(a, a)] if rest[at(a, a)] > SINGULAR * belief[at(a, a)] else NAN


cdef Py_ssize_t solve(const Angles* angles, const double* belief, double* x) noexcept nogil:
    # An x that fits the belief, and its rank. What is left open is zero, and an angle comes last to
    # that: with a heading but no rate of turn, x has no rate.
    cdef Py_ssize_t i, j, k, turn, rank = 0, p = angles.p
    cdef double* A = angles.work  # (p, p + 1)
    cdef double factor
    for i in range(p):
        x[i] = 0.0
        for j in range(p + 1):
            A[i * (p + 1) + j] = belief[at(i, j)]
    for turn in range(angles.count + p):
        k = angles.which[turn] if turn < angles.count else turn - angles.count
        if x[k] or not A[k * (p + 1) + k] > SINGULAR * belief[at(k, k)]:
            continue
        x[k], rank = 1.0, rank + 1  # For now, it marks the pivots.
        for i in range(p):
            if i != k:
                factor = A[i * (p + 1) + k] / A[k * (p + 1) + k]
                add_scaled(A + i * (p + 1), -factor, A + k * (p + 1), p + 1)
    for k in range(p):
        x[k] = A[k * (p + 1) + p] / A[k * (p + 1) + k] if x[k] else 0.0
    return rank


cdef void turn_by(const Angles* angles, double* belief, Py_ssize_t a, double turns) noexcept nogil:
    cdef Py_ssize_t j
    if turns != 0 and isfinite(turns):
        for j in range(angles.p):
            belief[at(angles.p, j)] += belief[at(j, a)] * (2 * M_PI * turns)


cdef void wrap(const Angles* angles, double* belief) noexcept nogil:
    cdef Py_ssize_t k, a
    for k in range(angles.count):
        a = angles.which[k]
        turn_by(angles, belief, a, rint(-estimate(angles, belief, a) / (2 * M_PI)))


cdef void align(const Angles* angles, double* belief, const double* other) noexcept nogil:
    cdef Py_ssize_t j, k, a, p = angles.p
    cdef double* x = angles.work + p * (p + 1)
    cdef bint is_whole = solve(angles, other, x) == p
    cdef double turns
    for k in range(angles.count):
        a = angles.which[k]
        if other[at(a, a)] == 0 or belief[at(a, a)] == 0:
            continue
        turns = (x[a] - estimate(angles, belief, a)) / (2 * M_PI)
        if not isfinite(turns):  # Take what it leaves open from the other.
            turns = -belief[at(p, a)]
            for j in range(p):
                turns += belief[at(a, j)] * x[j]
            turns /= 2 * M_PI * belief[at(a, a)]
            if not is_whole and fabs(turns - rint(turns)) > NEARLY_WHOLE:
                continue
        turn_by(angles, belief, a, rint(turns))


cdef void add_aligned(
    const Angles* angles, double* total, double weight, const double* belief, const double* guide
) noexcept nogil:
    cdef Py_ssize_t p = angles.p, size = triangle(p) + p
    cdef double* copy = <double*>memcpy(angles.work + p * (p + 2), belief, size * sizeof(double))
    align(angles, copy, guide)
    add_scaled(total, weight, copy, size)


cdef void mix_aligned(
    const Angles* angles, const Weights* W, const double* x, double* y, const double* guides,
    Py_ssize_t m,
) noexcept nogil:
    cdef Py_ssize_t s, i, link, size = triangle(angles.p) + angles.p
    cdef const double* guide
    memset(y, 0, W.n_own * m * size * sizeof(double))
    for s in range(W.n_own):
        for i in range(m):
            guide = guides + (s * m + i) * size
            if all_within(guide, size, 0.0):
                guide = y
            for link in range(W.indptr[s], W.indptr[s + 1]):
                add_aligned(angles, y, W.data[link], x + (W.indices[link] * m + i) * size, guide)
            wrap(angles, y)
            y += size
