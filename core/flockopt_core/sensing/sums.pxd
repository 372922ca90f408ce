# Adding beliefs without losing a direction that was known.
#
# In a matrix of doubles, a very sharp direction swallows the digits of the others. When a sum comes
# near that, it is formed again from its square root, and the sharp direction is given less weight.
# That leaves the estimate as it is, and can only overstate its variance. The weight that is taken
# away goes to a second belief, the `surplus`, unless that is NULL. The two together lose nothing.

from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.pivoted cimport SINGULAR, terms_size


cdef inline Py_ssize_t sums_work(Py_ssize_t p) noexcept nogil:
    # The doubles that the functions below need.
    return terms_size(p) + 3 * p * (p + 2) + 3 * p * p + 8 * p + triangle(p)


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
    Py_ssize_t p, double* belief, const double* extra, double* surplus, double* work
) noexcept nogil

# Some independent measurements, each p numbers of a row, a value and a weight, have been added up
# in the belief. Form it again if it has lost one of them. This overwrites them.
cdef void keep_all(
    Py_ssize_t p, double* belief, double* measurements, Py_ssize_t count, double* surplus,
    double* work,
) noexcept nogil

# Write to `root` independent measurements that add up to the belief and its surplus, and return
# their number. Each is 1 at its pivot, and 0 at the earlier ones.
cdef Py_ssize_t root_of(
    Py_ssize_t p, const double* belief, const double* surplus, double* root, Py_ssize_t* pivots,
    double* work,
) noexcept nogil

# Whether a direction of the belief is so faint that it may be only rounding.
cdef bint is_faint(Py_ssize_t p, const double* belief, double* work) noexcept nogil
