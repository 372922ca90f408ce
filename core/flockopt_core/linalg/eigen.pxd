# Matrices are symmetric, p by p, with both triangles filled.

# How many doubles of scratch the functions below need.
cdef Py_ssize_t eigen_work_size(Py_ssize_t p) noexcept nogil

# Replace A by its projection onto the positive semidefinite cone; return A's largest eigenvalue.
cdef double positive_part(double* A, Py_ssize_t p, double* work) noexcept nogil
