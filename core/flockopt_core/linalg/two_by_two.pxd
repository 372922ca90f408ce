# The eigenproblem of a symmetric 2 by 2 matrix, without a branch, so that a loop over many
# becomes vector code.

from libc.math cimport copysign, sqrt

# The matrix is mean I + [[half, off], [off, -half]], and its eigenvalues are mean +- radius. The
# larger one's eigenvector is at half the angle of (half, off).
ctypedef struct Spectrum:
    double mean, half, off, radius


cdef inline Spectrum spectrum(double a, double b, double d, bint for_vectors) noexcept nogil:
    # Of [[a, b], [b, d]]. Equal eigenvalues have no angle. `for_vectors` parts them, by the least
    # amount that can still be squared, so that `radius` may be divided by.
    cdef double half = (a - d) / 2
    if for_vectors:
        half += copysign(1e-150, half)
    return Spectrum((a + d) / 2, half, b, sqrt(half * half + b * b))
