# Beliefs about states of which some components are angles.

from flockopt_core.network.mixing cimport Weights

ctypedef struct Angles:
    Py_ssize_t p, count
    Py_ssize_t* which  # The components.
    double* work       # Room for p (p + 2) numbers and a belief.

# Turn the belief by whole turns, until each angle that it determines is between -pi and pi.
cdef void wrap(const Angles* angles, double* belief) noexcept nogil

# The same, until each is within half a turn of the other's.
cdef void align(const Angles* angles, double* belief, const double* other) noexcept nogil

# total += weight * belief, after aligning a copy of it with the guide.
cdef void add_aligned(
    const Angles* angles, double* total, double weight, const double* belief, const double* guide
) noexcept nogil

# As `mix`, for rows of m beliefs. `guides` is like y, and may be y.
cdef void mix_aligned(
    const Angles* angles, const Weights* W, const double* x, double* y, const double* guides,
    Py_ssize_t m,
) noexcept nogil
