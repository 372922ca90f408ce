"""Two beliefs about an angle may differ by whole turns, which must be taken out before they add."""

from libc.math cimport M_PI, NAN, isfinite, rint
from libc.string cimport memcpy, memset

from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.pivoted cimport SINGULAR
from flockopt_core.linalg.vectors cimport add_scaled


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


cdef void turn_toward(
    const Angles* angles, double* belief, Py_ssize_t a, double target
) noexcept nogil:
    cdef double turns = rint((target - estimate(angles, belief, a)) / (2 * M_PI))
    cdef Py_ssize_t j
    if turns != 0 and isfinite(turns):
        for j in range(angles.p):
            belief[at(angles.p, j)] += belief[at(j, a)] * (2 * M_PI * turns)


cdef void wrap(const Angles* angles, double* belief) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(angles.count):
        turn_toward(angles, belief, angles.which[k], 0.0)


cdef void align(const Angles* angles, double* belief, const double* other) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(angles.count):
        turn_toward(angles, belief, angles.which[k], estimate(angles, other, angles.which[k]))


cdef void add_aligned(
    const Angles* angles, double* total, double weight, const double* belief
) noexcept nogil:
    cdef Py_ssize_t size = triangle(angles.p) + angles.p
    cdef double* copy = <double*>memcpy(angles.work + size, belief, size * sizeof(double))
    align(angles, copy, total)
    add_scaled(total, weight, copy, size)


cdef void mix_aligned(
    const Angles* angles, const Weights* W, const double* x, double* y, Py_ssize_t m
) noexcept nogil:
    cdef Py_ssize_t s, i, link, size = triangle(angles.p) + angles.p
    memset(y, 0, W.n_own * m * size * sizeof(double))
    for s in range(W.n_own):
        for i in range(m):
            for link in range(W.indptr[s], W.indptr[s + 1]):
                add_aligned(angles, y, W.data[link], x + (W.indices[link] * m + i) * size)
            wrap(angles, y)
            y += size
