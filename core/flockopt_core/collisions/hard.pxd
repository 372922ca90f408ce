from flockopt_core.collisions.state cimport State
from flockopt_core.support.outcomes cimport Outcome


# Turn the moves of the soft stage into safe ones, in S.moves.
cdef Outcome make_safe(State* S) noexcept nogil

# Draw x + u toward the workspace: all the way, or until it is no farther out than x is.
# Returns whether u changed, or -1 if a projection failed.
cdef int draw_in(
    State* S, const double* x, double* u, bint all_the_way, Py_ssize_t dim
) noexcept nogil
