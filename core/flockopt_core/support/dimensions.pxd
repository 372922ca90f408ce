# Specialise a kernel for dimensions 1 to 4 from one source. The kernel takes a null pointer of
# the fused type `Dim`, and asks `dimension` for its loop length, which is then a constant.

from libc.math cimport sqrt

ctypedef struct Dim1:
    double values[1]
ctypedef struct Dim2:
    double values[2]
ctypedef struct Dim3:
    double values[3]
ctypedef struct Dim4:
    double values[4]
ctypedef struct DimAny:
    char unknown

ctypedef fused Dim:
    Dim1
    Dim2
    Dim3
    Dim4
    DimAny


cdef inline Py_ssize_t dimension(Dim* tag, Py_ssize_t actual) noexcept nogil:
    if Dim is DimAny:
        return actual
    else:
        return sizeof(tag[0]) // sizeof(double)


cdef inline double squared_distance(
    const double* x, const double* y, Py_ssize_t dim
) noexcept nogil:
    cdef double total = (x[0] - y[0]) * (x[0] - y[0])
    cdef Py_ssize_t c
    for c in range(1, dim):
        total += (x[c] - y[c]) * (x[c] - y[c])
    return total


cdef inline double apart(Py_ssize_t p, const double* x, const double* y) noexcept nogil:
    return sqrt(squared_distance(x, y, p))
