# A belief about one state of dimension p is p (p + 1) / 2 + p numbers: the lower triangle of an
# information matrix, row by row, and then an information vector. Beliefs add.

# Add the measurement y, whose information matrix is the symmetric (p, p) array Q.
cdef void add_measurement(
    double* belief, const double* y, const double* Q, Py_ssize_t p
) noexcept nogil

# Write the estimate, or NaN if the matrix is singular. `work` holds p * p doubles.
cdef void estimate(const double* belief, double* x, Py_ssize_t p, double* work) noexcept nogil
