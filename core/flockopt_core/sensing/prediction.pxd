cimport cython

from flockopt_core.linalg.packs cimport Pack

# A matrix for each of some items, or one for all.
ctypedef struct Matrices:
    const double* first
    Py_ssize_t stride  # From one to the next; 0 if one serves for all.

# x' = F x + w, where w has the covariance Q, for each of m states of dimension p.
ctypedef struct Motion:
    Py_ssize_t m, p
    bint alike                 # Whether state 0's model serves for all.
    double* F                  # (m, p, p)
    double* Q                  # (m, p, p), times the number of agents.
    unsigned char* invertible  # (m,): whether F is.
    Pack* model                # The F and Q of a pack of beliefs.
    Pack* packs                # A chunk's covariances and means.
    Pack* pack_work
    double* work


@cython.final
cdef class Predictor:
    cdef Motion motion
    cdef double n_total
    cdef list memory
    cdef double* given  # The noise as it came.
    cdef bint ready

    cdef bint accept(self, Matrices transition, Matrices noise) noexcept nogil
    cdef void predict(self, double* beliefs, Py_ssize_t count) noexcept nogil
