# Whether A is positive definite; if so, `factor` is filled. Both are p by p. A may be spoilt.
cdef bint factorise(double* A, int p, double* factor) noexcept nogil

# x = inv(A) @ x
cdef void solve_factored(double* factor, double* x, int p) noexcept nogil

# inverse = inv(A). The factor may be spoilt.
cdef void invert_factored(double* factor, double* inverse, int p) noexcept nogil
