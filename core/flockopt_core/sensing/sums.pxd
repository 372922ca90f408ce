# Adding beliefs without losing a direction that was known.
#
# In a matrix of doubles, a very sharp direction swallows the digits of the others. When a sum comes
# near that, it is formed again from its square root, and the sharp direction is given less weight.
# That leaves the estimate as it is, and can only overstate its variance.

from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.pivoted cimport SINGULAR, terms_size


cdef inline Py_ssize_t sums_work(Py_ssize_t p) noexcept nogil:
    # The doubles that the functions below need.
    return terms_size(p) + 2 * p * (p + 2) + 3 * p * p + 6 * p + triangle(p)


cdef inline bint is_roomy(Py_ssize_t p, const double* belief, double* work) noexcept nogil:
    # Whether its matrix is ten times further from singular than it must be, apart from coordinates
    # of which it says nothing. This is an L D L' factorisation, with the diagonal a little lowered.
    cdef Py_ssize_t i, j, k
    cdef double entry, pivot, keep = 1 - 10 * SINGULAR
    if p == 2:
        return belief[1] * belief[1] <= keep * keep * belief[0] * belief[2]
    for i in range(p):
        pivot = keep * belief[triangle(i) + i]
        for j in range(i):
            entry = belief[triangle(i) + j]
            for k in range(j):
                entry -= work[i * p + k] * work[k * p + j]
            work[i * p + j], work[j * p + i] = entry, entry * work[j * p + j]
            pivot -= entry * work[j * p + i]
        if not (pivot > 0 or belief[triangle(i) + i] == 0):
            return False
        work[i * p + i] = 1 / pivot if pivot > 0 else 0.0
    return True


# belief += extra, for a sum that is not roomy.
cdef void add_with_care(
    Py_ssize_t p, double* belief, const double* extra, double* work
) noexcept nogil

# Some independent measurements, each p numbers of a row, a value and a weight, have been added up
# in the belief. Form it again if it has lost one of them. This overwrites them.
cdef void keep_all(
    Py_ssize_t p, double* belief, double* measurements, Py_ssize_t count, double* work
) noexcept nogil


cdef inline void add_belief(
    Py_ssize_t p, double* belief, const double* extra, double* small, double* work
) noexcept nogil:
    # `small` holds p * p numbers and a belief.
    cdef Py_ssize_t e, size = triangle(p) + p
    for e in range(size):
        small[e] = belief[e] + extra[e]
    if is_roomy(p, small, small + size):
        for e in range(size):
            belief[e] = small[e]
    else:
        add_with_care(p, belief, extra, work)
