from flockopt_core.collisions.tick cimport State


cdef class Guard:
    cdef State state
    cdef readonly object memory
    cdef dict arrays
    cdef bint busy
    cdef void* keep(self, str name, array) except? NULL
    cdef void* scratch(self, str name, Py_ssize_t n_bytes) except NULL
    cdef int require_idle(self) except -1
