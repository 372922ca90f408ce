cimport cython

from flockopt_core.linalg.lanes cimport Lanes
from flockopt_core.sensing.models cimport Model


@cython.final
cdef class Forecast:
    cdef Model model
    cdef Py_ssize_t n, m, p
    cdef double max_step
    cdef list memory
    cdef double* tau           # (m,)

    cdef Py_ssize_t views      # 1 if all the sensors know the same, and otherwise n.
    cdef double* S             # (views, m, p, p): what is known,
    cdef double* least         # (views, m): its least eigenvalues,
    cdef double* goals         # (views, m, p): and the estimates; NaN for a landmark to ignore.

    cdef Py_ssize_t count      # The landmarks in the plan,
    cdef Py_ssize_t* landmark  # and their numbers. The rest is as in a `Query` about them.
    cdef Lanes* points
    cdef Lanes* Q
    cdef Lanes* slopes

    # Find `least`, ignore the landmarks that have reached tau, and return how many have not.
    cdef Py_ssize_t drop_finished(self) noexcept nogil

    # Plan for the landmarks that are a goal in any view, or for `everything`. One that a sensor
    # has not `seen` (n, m) is not counted on, but still attracts it. `seen` may be NULL.
    cdef int linearise(
        self, const double* positions, const unsigned char* seen, bint everything
    ) except -1
