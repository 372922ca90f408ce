from flockopt_core.linalg.lanes cimport Lanes
from flockopt_core.network.mixing cimport Block
from flockopt_core.network.rounds cimport Round, Rounds
from flockopt_core.sensing.forecast cimport Forecast

# Matrices are shifted, and so have t - 1 rows of lanes. A run of chunks has `length` rows.
ctypedef struct Arrays:
    Py_ssize_t n, n_total, views, chunks
    Lanes* known     # (views, length)
    Lanes* weights   # (views, chunks)
    Lanes* slopes    # (n, p, length)
    double* uniform  # (n, p): the part of each subgradient that the shifts took out.
    Lanes* tracked   # (the block's rows, length)
    Lanes* mixed     # (views, length)
    Lanes* forms     # (length,): weights * v v', by which slopes are multiplied.
    double* u        # (n, p)
    double* squares  # (n,): the sum of each sensor's squared subgradients.

ctypedef struct State:
    Round round
    Py_ssize_t p
    Arrays arrays


cdef class Ascent(Rounds):
    cdef State state
    cdef Forecast forecast
    cdef bint prioritise
    cdef readonly object u, squares
    cdef list memory

    cdef void start(self) noexcept
    cpdef int ascend(self, Block block, Py_ssize_t rounds) except -1
