from libc.stdint cimport int64_t, uint64_t

from flockopt_core.support.arena cimport Arena
from flockopt_core.support.calls cimport MOST_AXES
from flockopt_core.support.outcomes cimport Outcome


# Tick k adds an error of squared size (size / k^decay)^2 + (relative |gradient|)^2. A white one
# has that mean square, and any other has that length and opposes the gradient.
ctypedef struct Noise:
    double size, decay, relative
    bint white
    uint64_t key

ctypedef struct Settings:
    double step, decay  # Tick k takes step / k^decay.
    double prediction   # The gain of the drift estimate.
    Noise noise

ctypedef struct State:
    Py_ssize_t dim
    int64_t nit
    Settings settings
    const double* spec  # The proximal operator.
    double* work
    double* x           # The point to play.
    double* corrected   # The last result of a gradient step.
    double* drift
    double* correction  # What the last gradient step moved.
    double* moments     # Running means of products of successive corrections, and of squares.
    double* gradient    # The last one used, with its error.
    double* scratch     # 3 dim


# For the state's `dim`.
cdef void lay_out(State* S, Arena* arena) noexcept nogil

# One step with this gradient, which may be S.gradient. It changes x only if it is DONE.
cdef Outcome tick(State* S, const double* gradient) noexcept nogil


cdef class Learner:
    cdef State state
    cdef readonly object x, corrected, drift, correction, moments
    cdef object operator_
    cdef bint busy
    cdef int ndim
    cdef Py_ssize_t[MOST_AXES] shape
