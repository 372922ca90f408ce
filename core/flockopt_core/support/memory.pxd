# Memory for a kernel's object, taken once when that is made.

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize

cdef enum:
    CACHE_LINE = 64


cdef inline void* reserve(list owner, Py_ssize_t n_bytes) except NULL:
    # Uninitialised memory on a cache line, which lasts as long as `owner`.
    memory = PyBytes_FromStringAndSize(NULL, n_bytes + CACHE_LINE)
    owner.append(memory)
    return <void*>((<size_t>PyBytes_AS_STRING(memory) + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE)


cdef inline double* reserve_floats(list owner, Py_ssize_t count) except NULL:
    return <double*>reserve(owner, count * sizeof(double))


cdef inline void* data_of(array) except NULL:
    return <void*><size_t>array.ctypes.data
