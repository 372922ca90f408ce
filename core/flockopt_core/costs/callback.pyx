"""A C function that calls a Python function once per agent.

It is Cython rather than a ctypes callback because Ctrl-C can arrive as a ctypes callback is
entered, before any `try`, and would then be printed and lost.
"""

import threading

import numpy as np

from libc.stdint cimport int64_t

_pending = threading.local()


cdef int64_t call_python(
    int64_t data, int64_t start, int64_t stop, int64_t dim, double scale, int64_t x, int64_t out
) noexcept with gil:
    try:
        (<Callback><void*>data).accumulate(start, stop, dim, scale, <double*>x, <double*>out)
    except BaseException as error:
        keep_error(error)
        return 1
    return 0


cdef class Callback:
    """`function(i, x)`, which returns a C-ordered float64 vector no longer than x."""

    cdef object function

    def __cinit__(self, function):
        self.function = function

    cdef accumulate(
        self, int64_t start, int64_t stop, int64_t dim, double scale, double* x, double* out
    ):
        cdef const double[::1] result
        cdef Py_ssize_t i, c
        # A copy, which the function may keep or change.
        points = np.array(<double[:stop - start, :dim]>x)
        for i in range(stop - start):
            result = self.function(start + i, points[i])
            for c in range(result.shape[0]):
                out[i * dim + c] += scale * result[c]

    @property
    def handle(self):
        """The addresses of the C function and its data, valid while this object lives."""
        return <size_t>&call_python, <size_t><void*>self


def keep_error(error):
    _pending.error = error


def take_error(otherwise=None):
    """The exception that made this thread's last C function return 1, or else `otherwise`."""
    return _pending.__dict__.pop("error", otherwise)
