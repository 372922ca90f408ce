"""The memory of a kernel that Python owns. NumPy allocates it, and can show any part of it."""

import numpy as np

from cpython.buffer cimport PyBUF_ANY_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer

from flockopt_core.support.arena cimport CACHE_LINE, arena_in

cdef object zeros = np.zeros, ndarray = np.ndarray, BYTE = np.dtype(np.uint8)


cdef object laid_out(LayOut lay_out, void* state):
    cdef Arena arena = Arena(0, 0)
    lay_out(state, &arena)
    memory = zeros(arena.used + CACHE_LINE, BYTE)
    arena = arena_in(data_of(memory))
    lay_out(state, &arena)
    return memory


cdef object view(memory, const void* start, tuple shape, dtype=float):
    return ndarray(shape, dtype, memory, <const char*>start - <const char*>data_of(memory))


cdef void* reserve(list owner, Py_ssize_t n_bytes) except NULL:
    memory = zeros(n_bytes + CACHE_LINE, BYTE)
    owner.append(memory)
    return <void*>arena_in(data_of(memory)).start


cdef void* data_of(array) except NULL:
    cdef Py_buffer buffer
    PyObject_GetBuffer(array, &buffer, PyBUF_ANY_CONTIGUOUS)
    cdef void* data = buffer.buf
    PyBuffer_Release(&buffer)
    return data


cdef void* data_or_null(array) except? NULL:
    return NULL if array is None else data_of(array)
