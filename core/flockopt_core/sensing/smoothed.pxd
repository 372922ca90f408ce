from flockopt_core.linalg.lanes cimport Lanes
from flockopt_core.sensing.forecast cimport Forecast


# What an evaluation finds out about a chunk, and the Hessian needs.
ctypedef struct Chunk:
    Lanes values[4]     # The p eigenvalues, and then tau.
    Lanes weights[4]    # Of those, in the soft minimum.
    Lanes own[3][6]     # The form of each eigenvector with itself,
    Lanes across[3][6]  # and that of the eigenvectors j > k, at j + k - 1.
    Lanes kinks         # How many more than one of the weights are not zero.

ctypedef struct Objective:
    Py_ssize_t p
    Py_ssize_t size, n_chunks  # size = n p, the length of u.
    Py_ssize_t width           # Of a row of the Hessian.
    Lanes* B                   # (n_chunks, t)
    Lanes* D                   # (n_chunks, size, t)
    Chunk* chunks
    Lanes* rows                # Scratch, (size, n_chunks).

ctypedef struct Sums:
    double exact, smoothed, weighted


# Set f up for a forecast.
cdef void gather(Objective* f, const Forecast* forecast) noexcept nogil

# f, the smoothed f and the weighted sum at u. Sets g to the gradient of the last two.
cdef Sums evaluate(Objective* f, const double* u, double mu, double* g) noexcept nogil

# Minus the Hessian of the smoothed f, where it was last evaluated. mu must be positive.
cdef void curvature(Objective* f, double mu, double* H) noexcept nogil
