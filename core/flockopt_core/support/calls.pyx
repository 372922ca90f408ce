"""The one way from Python into a tick: borrow the arrays, lock the object, and hear Ctrl-C.

    begin(&call)
    x = floats(&call, array, 2, shape)
    if call.fits:
        outcome = tick(&state, x)
    end(&call)

This is the fast path, and it converts nothing. If the call does not fit, the caller returns to the
API, which converts the arguments or says what is wrong with them, and calls again. The arrays come
through the buffer protocol, since a memoryview would cost as much as a tick.
"""

import numpy as np

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer,
)
from cpython.exc cimport PyErr_Clear, PyErr_Occurred
from libc.string cimport memcpy

cdef extern from "Python.h":
    # Declared without their exceptions, which are dealt with here.
    int get_buffer "PyObject_GetBuffer"(object, Py_buffer*, int)
    int check_signals "PyErr_CheckSignals"()

cdef object ndarray = np.ndarray, empty = np.empty


cdef int require_idle(bint busy, str what) except -1:
    if busy:
        raise RuntimeError(f"this {what} is in the middle of a step; use it from one thread")
    return 0


cdef int lock(Call* call, bint* busy, str what) except -1:
    require_idle(busy[0], what)
    busy[0], call.busy = True, busy
    return 0


cdef inline Py_buffer* borrow(
    Call* call, array, char kind, int ndim, const Py_ssize_t* shape, int access
) noexcept:
    cdef Py_buffer* view = &call.views[call.n_views]
    cdef int axis
    if not call.fits or type(array) is not ndarray:
        return NULL
    if get_buffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | access) < 0:
        PyErr_Clear()
        return NULL
    call.n_views += 1
    if view.format[0] != kind or view.format[1] != 0 or view.ndim != ndim:
        return NULL
    for axis in range(ndim):
        if view.shape[axis] != shape[axis]:
            return NULL
    return view


cdef inline void* memory_of(Call* call, Py_buffer* view) noexcept:
    call.fits = view != NULL
    return view.buf if call.fits else NULL


cdef const double* floats(Call* call, array, int ndim, const Py_ssize_t* shape) noexcept:
    return <double*>memory_of(call, borrow(call, array, b"d", ndim, shape, 0))


cdef const unsigned char* flags(Call* call, array, int ndim, const Py_ssize_t* shape) noexcept:
    return <unsigned char*>memory_of(call, borrow(call, array, b"?", ndim, shape, 0))


cdef object output(Call* call, out, int ndim, const Py_ssize_t* shape, tuple as_tuple):
    cdef Py_buffer* view = &call.views[call.n_views]
    if out is None and call.fits:  # Asking for a new array's layout would cost as much as a copy.
        out = empty(as_tuple)
        PyObject_GetBuffer(out, view, PyBUF_WRITABLE)
        call.n_views += 1
    else:
        view = borrow(call, out, b"d", ndim, shape, PyBUF_WRITABLE)
    call.out = <double*>memory_of(call, view)
    call.out_bytes = view.len if call.fits else 0
    return out


cdef void deliver(const Call* call, const double* result) noexcept nogil:
    memcpy(call.out, result, call.out_bytes)


cdef void end(Call* call) noexcept:
    cdef int k
    for k in range(call.n_views):
        PyBuffer_Release(&call.views[k])
    if call.busy != NULL:
        call.busy[0] = False


cdef bint interrupted() noexcept with gil:
    return check_signals() != 0


cdef int raise_pending() except -1:
    return 0 if PyErr_Occurred() == NULL else -1
