from flockopt_core.linalg.packs cimport Pack
from flockopt_core.support.arena cimport Arena

# A matrix for each of some items, or one for all.
ctypedef struct Matrices:
    const double* first
    Py_ssize_t stride  # From one to the next; 0 if one serves for all.

# x' = F x + w, where w has the covariance Q, for each of m states of dimension p.
ctypedef struct Motion:
    Py_ssize_t m, p, n_agents
    bint ready                 # Whether a model has been accepted.
    bint alike                 # Whether state 0's model serves for all.
    double* F                  # (m, p, p)
    double* Q                  # (m, p, p), times the number of agents.
    double* given              # (m, p, p): Q as it came.
    unsigned char* invertible  # (m,): whether F is.
    Pack* model                # The F and Q of a pack of beliefs.
    Pack* packs                # A chunk's covariances and means.
    Pack* pack_work
    double* work


cdef void lay_out(Motion* motion, Arena* arena) noexcept nogil

# Take the model, if it is good. One that is as it was last time is not checked again.
cdef bint accept(Motion* motion, Matrices transition, Matrices noise) noexcept nogil

# Predict beliefs (count, size) about states 0 to m - 1 in turn, by the model last accepted.
# Their `surplus` (see `sums.pxd`) may be NULL. That of a belief that is well conditioned is lost,
# so add it first. Returns whether there is any afterwards.
cdef bint predict(
    const Motion* motion, double* beliefs, double* surplus, bint has_surplus, Py_ssize_t count
) noexcept nogil
