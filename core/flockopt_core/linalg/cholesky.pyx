"""The small factor of a QR by Cholesky's method. At the usual ranks, LAPACK is all overhead."""

from libc.math cimport INFINITY, sqrt

from flockopt_core.linalg.vectors cimport add_scaled, dot


def invert_factor(double[:, ::1] gram):
    """Replace `gram` by inv(cholesky(gram)), and return a bound on its condition after scaling.

    That is gram.diagonal() @ inv(gram).diagonal(), or infinity if it is not positive definite.
    """
    cdef Py_ssize_t i, j, n = gram.shape[0]
    cdef double[::1] diagonal = gram[0].copy(), factor = gram[0].copy()
    cdef double pivot, condition = 0.0
    for i in range(n):
        # Rows above i hold the inverse so far, which turns row i into that of Cholesky's factor.
        diagonal[i] = gram[i, i]
        for j in range(i):
            factor[j] = dot(&gram[j, 0], &gram[i, 0], j + 1)
        pivot = diagonal[i] - dot(&factor[0], &factor[0], i)
        if not pivot > 0.0:
            return INFINITY
        gram[i, :] = 0.0
        gram[i, i] = 1.0 / sqrt(pivot)
        for j in range(i):
            add_scaled(&gram[i, 0], -factor[j] * gram[i, i], &gram[j, 0], j + 1)
        for j in range(i + 1):
            condition += diagonal[j] * gram[i, j] * gram[i, j]
    return condition
