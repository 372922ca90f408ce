from flockopt_core.linalg.lanes cimport Lanes
from flockopt_core.sensing.beliefs cimport Observation
from flockopt_core.sensing.models cimport Model
from flockopt_core.support.arena cimport Arena
from flockopt_core.support.outcomes cimport Outcome

ctypedef struct Weighting:
    const Model* model
    Py_ssize_t n, m, p
    Lanes* centres       # (chunks, n, p): where each landmark is thought to be; NaN if not seen,
    Lanes* known         # (chunks, n, t): and the information behind that.
    Lanes* points        # (chunks, 2 p, n, p)
    Lanes* Q             # (chunks, 2 p, n, t): the model at those.
    double* information  # (n, m, p, p): the result.


cdef void lay_out(Weighting* w, Arena* arena) noexcept nogil

# Set data.Q, given `views` (1 for all, or n) of the estimates x and their information S.
cdef Outcome weigh(
    const Weighting* w, Observation* data, const double* positions, Py_ssize_t views,
    const double* S, const double* x,
) noexcept nogil
