from libc.stdint cimport int64_t

cdef enum:
    MOST_ARRAYS = 8


cdef class CFunction:
    cdef readonly size_t address, data
    cdef object owners
    cdef int64_t table[MOST_ARRAYS]
