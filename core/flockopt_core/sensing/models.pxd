from flockopt_core.linalg.lanes cimport Lanes

# What a model is asked. A NaN point gets zeros.
ctypedef struct Query:
    Py_ssize_t p, n, chunks
    const double* positions  # (n, p)
    Py_ssize_t views         # 1 if all the sensors look at the same points, and otherwise n.
    Lanes* points            # (chunks, views, p)
    Lanes* Q                 # (chunks, n, t): the answer.
    Lanes* slopes            # (chunks, n, p, t), or NULL: max_step * dQ / d position[c].
    double max_step


cdef class Model:
    cdef int evaluate(self, const Query* query) except -1
