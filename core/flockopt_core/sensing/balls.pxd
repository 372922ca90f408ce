# Set z to the maximiser over the balls, within `accuracy`, of the model at u with the gradient
# g and the Hessian -H. With size = n p, H has rows of `padded(size)` numbers, and `work` has
# size + 7 such rows. `stiff` remembers that the cheaper method has failed.
cdef void newton_point(
    Py_ssize_t p, Py_ssize_t n, const double* u, const double* g, const double* H, double accuracy,
    double* z, double* work, bint* stiff,
) noexcept nogil
