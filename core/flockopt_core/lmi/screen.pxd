from libc.stdint cimport int32_t, int64_t

from flockopt_core.linalg.lanes cimport LANES


# Constraint i is rows starts[i] to starts[i + 1] of  constant + matrix @ z.
# If sizes[i] = p > 0, they are the lower triangle, row by row, of a p by p matrix that must be
# negative semidefinite. If sizes[i] = 0, they are (t, v) with t + |v| <= 0: a second-order cone.
# The matrix is CSR, or dense and C-ordered if indptr is NULL.
ctypedef struct Inequalities:
    Py_ssize_t count, dim
    Py_ssize_t work_size  # doubles of scratch that a test or a step needs
    const int64_t* starts
    const int64_t* sizes
    const double* constant
    const double* values
    const int64_t* indptr
    const int32_t* indices


cdef enum:
    UNKNOWN = (1 << LANES) - 1


# Whether constraint i is a matrix whose eigenvalues at z are below `level`, give or take rounding.
# If not, H holds its rows: for a matrix, both triangles.
cdef bint holds(
    const Inequalities* S, Py_ssize_t i, const double* z, double level, double* H, double* work
) noexcept nogil

# Bit k of the result is clear only if `holds` is true of chosen[k] and levels[k], for k < LANES.
# `levels` may be NULL for zeros. Unless all are small matrices of one size, it is UNKNOWN.
cdef unsigned screen(
    const Inequalities* S, const int64_t* chosen, const double* z, const double* levels
) noexcept nogil
