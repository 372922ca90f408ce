from flockopt_core.linalg.lanes cimport Lanes
from flockopt_core.sensing.filter cimport Observation
from flockopt_core.sensing.models cimport Model

ctypedef struct Arrays:
    Py_ssize_t n, m
    Lanes* centres       # (chunks, n, p): where each landmark is thought to be; NaN if not seen,
    Lanes* known         # (chunks, n, t): and the information behind that.
    Lanes* points        # (chunks, 2 p, n, p)
    Lanes* Q             # (chunks, 2 p, n, t): the model at those.
    double* information  # (n, m, p, p): the result.


cdef class Weighting:
    cdef Model model
    cdef Py_ssize_t p
    cdef Arrays arrays
    cdef list memory

    # Set data.Q, given `views` (1 for all, or n) of the estimates x and their information S.
    cdef int weigh(
        self, Observation* data, const double* positions, Py_ssize_t views, const double* S,
        const double* x,
    ) except -1
