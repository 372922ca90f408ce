from flockopt_core.linalg.lanes cimport Lanes
from flockopt_core.support.outcomes cimport Outcome

# What a model is asked. A NaN point gets zeros.
ctypedef struct Query:
    Py_ssize_t p, n, chunks
    const double* positions  # (n, p)
    Py_ssize_t views         # 1 if all the sensors look at the same points, and otherwise n.
    Lanes* points            # (chunks, views, p)
    Lanes* Q                 # (chunks, n, t): the answer.
    Lanes* slopes            # (chunks, n, p, t), or NULL: max_step * dQ / d position[c].
    double max_step


cdef struct Model:
    Outcome (*evaluate)(const Model* model, const Query* query) noexcept nogil  # DONE or CALLBACK.
    void* data


cdef class SensorModel:
    cdef Model model
