# For a set of a kind up to SUBLEVEL: how far x is outside its worst face or tangent plane.
# Only if that exceeds `least` is it exact, and is the unit outward normal written; `normal`
# has room for 2 dim. Infinity means that the set is empty or that a callback raised.
cdef double cut(
    const double* spec, const double* x, Py_ssize_t dim, double least, double* normal
) noexcept nogil

# Set `out` to the result of a C function at one point; returns 1 if it raised.
cdef int call_back(
    const double* addresses, const double* x, Py_ssize_t dim, double* out
) noexcept nogil
