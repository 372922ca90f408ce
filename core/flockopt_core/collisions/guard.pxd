from flockopt_core.collisions.state cimport State


cdef class Guard:
    cdef State state
    cdef readonly object memory
    cdef tuple walls
    cdef bint busy
