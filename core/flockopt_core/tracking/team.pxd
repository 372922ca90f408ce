from flockopt_core.collisions.guard cimport Guard
from flockopt_core.tracking.tick cimport State


cdef class Team:
    cdef State state
    cdef readonly dict arrays
    cdef Guard guard
    cdef bint busy
    cdef tuple shape
    cdef double* floats(self, str name, tuple shape) except NULL
    cdef Py_ssize_t* indices(self, str name, Py_ssize_t length) except NULL
