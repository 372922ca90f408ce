from flockopt_core.collisions.guard cimport Guard
from flockopt_core.tracking.tick cimport State


cdef class Team:
    cdef State state
    cdef readonly dict arrays
    cdef Guard guard
    cdef bint busy
    cdef tuple shape
