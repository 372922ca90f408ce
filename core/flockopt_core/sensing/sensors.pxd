from flockopt_core.sensing.distributed cimport Ascent
from flockopt_core.sensing.filter cimport Filter
from flockopt_core.sensing.forecast cimport Forecast
from flockopt_core.sensing.connectivity cimport Connectivity
from flockopt_core.sensing.weighting cimport Weighting


cdef class Sensors:
    cdef readonly Filter fusion
    cdef readonly Ascent ascent
    cdef readonly Connectivity radio
    cdef Weighting weighting
    cdef Forecast forecast
    cdef public Py_ssize_t nit
    cdef readonly object positions, moves, seen
    cdef object key
    cdef Py_ssize_t first, n, m, p, views
    cdef double max_step
    cdef double* here  # The memory of `positions`, `moves` and `seen`.
    cdef double* move
    cdef unsigned char* sees
    cdef double* measured_at
    cdef list memory

    cpdef bint observe(self, measurements, seen, information, positions) except -1
    cdef Py_ssize_t aim(self, Py_ssize_t views) noexcept
    cpdef void take_plan(self) noexcept
    cdef int finish(self, const double* positions, const double* destinations) except -1
