"""A reference to a C function. It is apart from `compiled` so that it needs no Numba."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer


cdef class CFunction:
    """The address of a C function with that of its data, and whatever owns them."""

    def __init__(self, size_t address, size_t data, owners):
        self.address, self.data, self.owners = address, data, owners

    @property
    def handle(self):
        return self.address, self.data


def on_arrays(size_t address, tuple arrays, keep=None):
    """A function whose data is a table of the addresses of these C-ordered arrays."""
    cdef CFunction function = CFunction.__new__(CFunction)
    cdef Py_buffer view
    cdef Py_ssize_t k
    if len(arrays) > MOST_ARRAYS:
        raise ValueError("too many arrays for one C function")
    for k in range(len(arrays)):
        PyObject_GetBuffer(arrays[k], &view, PyBUF_SIMPLE)
        function.table[k] = <int64_t>view.buf
        PyBuffer_Release(&view)
    function.address, function.data = address, <size_t>&function.table[0]
    function.owners = arrays, keep
    return function
