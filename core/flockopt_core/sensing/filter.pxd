from flockopt_core.linalg.packs cimport Pack
from flockopt_core.network.mixing cimport Weights
from flockopt_core.network.rounds cimport Round, Rounds
from flockopt_core.sensing.angles cimport Angles
from flockopt_core.sensing.beliefs cimport Observation
from flockopt_core.support.arena cimport Arena
from flockopt_core.support.calls cimport Call
from flockopt_core.support.outcomes cimport Outcome

cdef enum:
    CENTRAL = -1  # In place of an agent: the sum of all the shares.

cdef enum:
    SHARES, NEWS, COUNTS, MOST_MIXED  # Only a conservative filter has news and counts.

# The shares of a block's n agents, out of `n_total`, in the beliefs about m states of dimension p.
# A round mixes some planes, each with `n_rows` rows, and does no more.
ctypedef struct Filter:
    Round round
    Py_ssize_t n, n_rows, n_total, m, p
    bint conservative
    Angles angles  # `lay_out` makes room for `angles.count`, and sets the rest.
    Py_ssize_t width               # The numbers in one agent's share,
    Py_ssize_t mixed_width         # and in its rows of all the planes.
    double* planes[2][MOST_MIXED]  # For even and for odd rounds.
    Py_ssize_t widths[MOST_MIXED]
    unsigned char* everything      # (n, m): stands for `seen` if all is.
    double* total                  # Scratch.
    double* work
    Pack* packs


cdef void lay_out(Filter* f, Arena* arena) noexcept nogil
cdef void start(Filter* f) noexcept nogil

# y = W @ x, for rows of plane k. `shares` are those that this round gives, which are mixed first.
cdef void mix_plane(
    const Filter* f, Py_ssize_t k, const Weights* W, const double* x, double* y,
    const double* shares,
) noexcept nogil

# A round.
cdef Outcome mix_planes(Round* round) noexcept nogil

# A round of a complete network, in which every agent works out the same.
cdef void average(Filter* f) noexcept nogil

# From these shares, the views of `count` agents from `first`, which may be CENTRAL: matrices S
# (count, m, p, p) and estimates x. Either may be NULL.
cdef void read(
    Filter* f, const double* shares, Py_ssize_t first, Py_ssize_t count, double* S, double* x
) noexcept nogil

# Borrow the arrays of an observation. The last two may be None.
cdef Observation borrow(const Filter* f, Call* call, measurements, seen, information) noexcept


cdef inline double* plane(const Filter* f, int k) noexcept nogil:
    # Where plane k is in this round.
    return <double*>f.planes[f.round.nit & 1][k]


cdef class Fusion(Rounds):
    cdef Filter* filter
    cdef readonly Py_ssize_t n, n_total, m, p
    cdef tuple planes

    cdef show(self, Filter* f, memory)
    cdef void read(self, Py_ssize_t first, double* S, double* x) noexcept
    cdef object copied(self, Py_ssize_t first, tuple leading, bint matrices)
