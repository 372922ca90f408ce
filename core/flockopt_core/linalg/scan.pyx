"""Looks over arrays that cost far less than any call of NumPy's."""

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release
from cpython.exc cimport PyErr_Clear
from libc.string cimport memcpy

from flockopt_core.linalg.vectors cimport all_finite, all_within
from flockopt_core.support.wide cimport wide

cdef extern from "Python.h":
    # Declared without its exception, which is cleared here.
    int get_buffer "PyObject_GetBuffer"(object, Py_buffer*, int)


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


cdef object ndarray = np.ndarray, empty = np.empty


cdef object stacked(array, int ndim, Py_ssize_t* shape):
    # A copy with the first two axes made one, if it is a plain, finite float64 array.
    cdef Py_buffer view, target
    if type(array) is not ndarray:
        return None
    if get_buffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0:
        PyErr_Clear()
        return None
    try:
        if view.ndim != ndim or view.len == 0 or view.format[0] != b"d" or view.format[1] != 0:
            return None
        if not all_finite(<double*>view.buf, view.len // 8):
            return None
        shape[0], shape[1] = view.shape[0], view.shape[1]
        count = <object>(shape[0] * shape[1])
        copy = empty((count, <object>view.shape[2])) if ndim == 3 else empty(count)
        get_buffer(copy, &target, PyBUF_C_CONTIGUOUS)
        memcpy(target.buf, view.buf, view.len)
        PyBuffer_Release(&target)
        return copy
    finally:
        PyBuffer_Release(&view)


def even_table(X, y):
    """From plain, finite arrays shaped (n, k, dim) and (n, k): (rows, targets, n, k); or None."""
    cdef Py_ssize_t[2] shape, other
    targets = stacked(y, 2, other)
    rows = None if targets is None else stacked(X, 3, shape)
    if rows is not None and shape[0] == other[0] and shape[1] == other[1]:
        return rows, targets, shape[0], shape[1]
