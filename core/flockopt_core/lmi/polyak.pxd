from flockopt_core.lmi.screen cimport Inequalities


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
    cdef tuple arrays


cdef StepRule step_rule(inverse, double relaxation, double margin) except *
