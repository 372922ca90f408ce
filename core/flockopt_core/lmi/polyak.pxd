from libc.stdint cimport int32_t, int64_t


# Constraint i is rows starts[i] to starts[i + 1] of  constant + matrix @ z.
# If sizes[i] = p > 0, they are the lower triangle, row by row, of a p by p matrix that must be
# negative semidefinite. If sizes[i] = 0, they are (t, v) with t + |v| <= 0: a second-order cone.
# The matrix is CSR, or dense and C-ordered if indptr is NULL.
ctypedef struct Inequalities:
    Py_ssize_t count, dim
    Py_ssize_t work_size  # doubles of scratch that the functions below need
    const int64_t* starts
    const int64_t* sizes
    const double* constant
    const double* values
    const int64_t* indptr
    const int32_t* indices


# Steps go along inverse @ gradient, where `inverse` is (dim, dim), or (dim,) for a diagonal.
ctypedef struct StepRule:
    const double* inverse
    bint dense
    double relaxation
    double margin


# h+, the Frobenius norm of constraint i's positive part; 0 if it holds to within rounding.
# Unless it is 0, this also sets `gradient` (which may be NULL) and the largest eigenvalue.
cdef double violation(
    const Inequalities* system, Py_ssize_t i, const double* z, double* gradient, double* largest,
    double* work,
) noexcept nogil

# If constraint i is violated, move z by `relaxation` times the distance to where h+, linearised,
# is zero, and by `margin` more. Returns that distance, 0 if the constraint holds, or infinity if
# no move can help.
cdef double polyak_step(
    const Inequalities* system, Py_ssize_t i, const StepRule* rule, double* z, double* work
) noexcept nogil

# direction = inverse @ gradient
cdef void precondition(
    const StepRule* rule, const double* gradient, double* direction, Py_ssize_t dim
) noexcept nogil


cdef class System:
    cdef Inequalities inequalities
    cdef tuple arguments


cdef StepRule step_rule(inverse, double relaxation, double margin) except *
