from flockopt_core.network.mixing cimport Weights


# The Chebyshev recurrence for eigenvalues in [centre - radius, centre + radius].
# `omega` is 0 before its first round. A radius of 0 with a centre of 0 is plain mixing.
ctypedef struct Chebyshev:
    double centre
    double radius
    double omega


# Move the recurrence on by one round; call it once before each round's `accelerated_mix`.
cdef void next_omega(Chebyshev* recurrence) noexcept nogil

# Overwrite rows start:stop of `previous` with the next iterate. `mixed` is scratch, shaped like x.
cdef void accelerated_mix(
    const Weights* W, const Chebyshev* recurrence, const double* x, double* previous,
    double* mixed, Py_ssize_t width, Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil
