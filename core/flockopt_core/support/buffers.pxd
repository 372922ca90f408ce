# The memory of NumPy arrays through the buffer protocol. A memoryview would cost as much as a tick.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT
from cpython.exc cimport PyErr_Clear

cdef extern from "Python.h":
    # Declared without its exception, which `borrow` clears.
    int get_buffer "PyObject_GetBuffer"(object, Py_buffer*, int)


cdef inline bint borrow(
    object array, object of_type, Py_buffer* view, char kind, int ndim, const Py_ssize_t* shape,
    int flags,
) noexcept:
    # Take a C-ordered array of exactly this type, kind and shape. Release `view` in either case.
    cdef int axis
    if type(array) is not of_type:
        return False
    if get_buffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) < 0:
        PyErr_Clear()
        return False
    if view.format[0] != kind or view.format[1] != 0 or view.ndim != ndim:
        return False
    for axis in range(ndim):
        if view.shape[axis] != shape[axis]:
            return False
    return True
