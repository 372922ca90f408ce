"""Looks over arrays that cost far less than any call of NumPy's."""

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release
from cpython.exc cimport PyErr_Clear
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from flockopt_core.linalg.vectors cimport all_finite, all_within
from flockopt_core.support.memory cimport data_of, reserve
from flockopt_core.support.prefetch cimport prefetch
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
cdef object FLOAT = np.dtype(float), INT64 = np.dtype(np.int64)

cdef enum:
    LINE = 8  # The numbers in a cache line.
    RUN = 128
    AHEAD = 1024
    SURE_TO_FIT = 1 << 20


cdef object stacked(array, int ndim, Py_ssize_t* shape):
    # A copy with the first two axes made one, if it is a plain, finite float64 array.
    cdef Py_buffer view
    cdef bint finite = True
    if type(array) is not ndarray:
        return None
    if get_buffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0:
        PyErr_Clear()
        return None
    try:
        if view.ndim != ndim or view.len == 0 or view.format[0] != b"d" or view.format[1] != 0:
            return None
        shape[0], shape[1] = view.shape[0], view.shape[1]
        count = <object>(shape[0] * shape[1])
        copy = empty((count, <object>view.shape[2])) if ndim == 3 else empty(count)
        copy_and_look(<double*>view.buf, view.len // 8, <double*>data_of(copy), &finite)
        return copy if finite else None
    finally:
        PyBuffer_Release(&view)


def even_table(X, y):
    """From plain, finite arrays shaped (n, k, dim) and (n, k): (rows, targets, n, k); or None."""
    cdef Py_ssize_t[2] shape, other
    targets = stacked(y, 2, other)
    rows = None if targets is None else stacked(X, 3, shape)
    if rows is not None and shape[0] == other[0] and shape[1] == other[1]:
        return rows, targets, shape[0], shape[1]


cdef wide copy_and_look(
    const double* values, Py_ssize_t count, double* out, bint* finite
) noexcept nogil:
    # In runs that are still in the cache when they are copied. `out` may be NULL.
    cdef Py_ssize_t k, run, done = 0
    while done < count and finite[0]:
        run = min(count - done, <Py_ssize_t>RUN)
        for k in range(RUN // LINE):
            prefetch(values + done + AHEAD + k * LINE)
        finite[0] = all_finite(values + done, run)
        if out != NULL:
            memcpy(out + done, values + done, run * sizeof(double))
        done += run


def end_to_end(list parts, int ndim, bint copy, check_size):
    """The rows of plain, finite arrays with `ndim` axes, of 1 or 2, and how many each part has.

    The rows are one new array, or without `copy` the list itself. For any other parts it returns
    None. `check_size(bytes)` is called before a large array is made.
    """
    cdef Py_ssize_t k, held = 0, n = len(parts), n_rows = 0, width = 1
    cdef list memory = []
    cdef Py_buffer* views = <Py_buffer*>reserve(memory, n * sizeof(Py_buffer))
    cdef double* out = NULL
    cdef bint finite = True
    counts = empty(n, INT64)
    cdef int64_t* lengths = <int64_t*>data_of(counts)
    try:
        for k in range(n):
            if type(parts[k]) is not ndarray or (<object>parts[k]).dtype is not FLOAT:
                return None
            if get_buffer(parts[k], &views[k], PyBUF_C_CONTIGUOUS) < 0:
                PyErr_Clear()
                return None
            held += 1
            if views[k].ndim != ndim:
                return None
            if ndim == 2:
                width = views[0].shape[1]
                if views[k].shape[1] != width or width == 0:
                    return None
            lengths[k] = views[k].shape[0]
            n_rows += lengths[k]
        rows = parts
        if copy:
            if n_rows * width > SURE_TO_FIT:
                check_size(8.0 * n_rows * width)
            rows = empty((n_rows, width)) if ndim == 2 else empty(n_rows)
            out = <double*>data_of(rows)
        for k in range(n):
            copy_and_look(<double*>views[k].buf, lengths[k] * width, out, &finite)
            if copy:
                out += lengths[k] * width
        return (rows, counts) if finite else None
    finally:
        for k in range(held):
            PyBuffer_Release(&views[k])


def are_alike(list parts):
    """Whether they are all plain vectors of one type of real number."""
    if not parts or type(parts[0]) is not ndarray or (kind := parts[0].dtype).kind not in "fiub":
        return False
    for part in parts:
        if type(part) is not ndarray or part.dtype is not kind or part.ndim != 1:
            return False
    return True
