"""A look over an array that costs far less than any call of NumPy's."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release
from cpython.exc cimport PyErr_Clear

from flockopt_core.buffers cimport get_buffer
from flockopt_core.vectors cimport all_within
from flockopt_core.wide cimport wide


cdef wide look(const double* values, Py_ssize_t count, double limit, bint* good) noexcept nogil:
    good[0] = all_within(values, count, limit)


def is_within(array, double limit):
    """Whether it is a C-ordered float64 array with no NaN and no magnitude above `limit`."""
    cdef Py_buffer view
    cdef bint good = False
    if get_buffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0:
        PyErr_Clear()
        return False
    if view.format[0] == b"d" and view.format[1] == 0:
        look(<double*>view.buf, view.len // 8, limit, &good)
    PyBuffer_Release(&view)
    return good
