# A belief about one state of dimension p is p (p + 1) / 2 + p numbers: the lower triangle of an
# information matrix, row by row, and then an information vector. Beliefs add.

from flockopt_core.network.rounds cimport Round, Rounds
from flockopt_core.support.calls cimport Call

cdef enum:
    CENTRAL = -1  # In place of an agent: the sum of all the shares.

cdef enum:
    SHARES, NEWS, COUNTS, MOST_MIXED  # Only a conservative filter has news and counts.

# A round mixes some arrays, each with a row for each of the block's rows, and does no more.
ctypedef struct Mixing:
    Round round
    double* planes[2][MOST_MIXED]  # For even and for odd rounds.
    Py_ssize_t widths[MOST_MIXED]

# Measurements y (n, m, p), of which only those that are `seen` (n, m) are read.
ctypedef struct Observation:
    const double* y
    const unsigned char* seen
    const double* Q    # Their information matrices, (p, p) each, or NULL if none came.
    Py_ssize_t stride  # From one matrix to the next; 0 if one serves for all.

# Add the measurement y, whose information matrix is the symmetric (p, p) array Q.
cdef void add_measurement(
    double* belief, const double* y, const double* Q, Py_ssize_t p
) noexcept nogil

# Add to each of `count` beliefs its measurement, if that was seen.
cdef void add_all(
    double* beliefs, const Observation* data, Py_ssize_t count, Py_ssize_t p
) noexcept nogil

# Write the estimate, or NaN if the matrix is singular. `work` holds p * p doubles.
cdef void estimate(const double* belief, double* x, Py_ssize_t p, double* work) noexcept nogil

# How many of the first matrices are in range, symmetric and positive semidefinite, or not `seen`,
# which may be NULL. `work` holds 2 * p * p doubles.
cdef Py_ssize_t count_suitable(
    const double* Q, const unsigned char* seen, Py_ssize_t count, Py_ssize_t p, double* work
) noexcept nogil


cdef class Filter(Rounds):
    cdef Mixing mixing
    cdef readonly Py_ssize_t n, n_total, m, p
    cdef Py_ssize_t width  # The numbers in one agent's share.
    cdef Py_ssize_t mixed_width  # Those that it mixes in a round.
    cdef tuple planes  # For even and for odd rounds, the arrays behind `mixing.planes`.
    cdef list memory
    cdef double* total
    cdef double* work
    cdef double* packs
    cdef unsigned char* everything

    cdef int mix_also(self, Py_ssize_t width) except -1
    cdef bint accept(self, Call* call, measurements, seen, information, Observation* data) noexcept
    cdef void add(self, const Observation* data) noexcept nogil
    cdef int fuse(self, Py_ssize_t rounds) except -1
    cdef void average(self) noexcept nogil
    cdef const double* current(self, bint central) noexcept nogil
    cdef void read(self, Py_ssize_t first, Py_ssize_t count, double* S, double* x) noexcept nogil
    cdef object copied(self, Py_ssize_t first, tuple leading, bint matrices)

    cdef inline double* plane(self, int k) noexcept nogil:
        # Where mixed array k is in this round.
        return self.mixing.planes[self.mixing.round.nit & 1][k]


cdef inline void add_term(
    Py_ssize_t p, double* belief, const double* row, double value, double weight
) noexcept nogil:
    # Add the measurement row @ x = value, whose variance is 1 / weight.
    cdef Py_ssize_t i, j
    for i in range(p):
        for j in range(i + 1):
            belief[j] += weight * row[i] * row[j]
        belief += i + 1
    for i in range(p):
        belief[i] += weight * row[i] * value
