from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, floor

from flockopt_core.collisions.geometry cimport scale, to_set
from flockopt_core.collisions.state cimport State

cdef enum:
    PATIENCE = 1 << 21  # So many distances take a few milliseconds.


# List the agents and the walls that each agent may meet in this tick. False if interrupted.
cdef bint find_contacts(State* S) noexcept nogil


cdef inline double longest_move(const State* S) noexcept nogil:
    return S.max_step * (1 - 4 * DBL_EPSILON)


cdef inline double reach(const State* S) noexcept nogil:
    # Agents that are farther apart cannot meet. The last digit allows for rounding.
    return S.separation + 2.01 * S.max_step


cdef inline double one_point(const State* S) noexcept nogil:
    # Agents within this have no direction between them, and no move can bring them closer.
    return DBL_EPSILON * S.separation


cdef inline double tolerance(const State* S) noexcept nogil:
    # By how much rounding may leave a projected move outside a plane.
    return 64 * DBL_EPSILON * S.max_step


cdef inline double slack(const State* S, const double* x, Py_ssize_t dim) noexcept nogil:
    # Taken off every gap near x, so that rounding, even of x + move, does not close it.
    cdef double size = S.separation + fabs(x[0]) + fabs(x[1]) + (fabs(x[2]) if dim == 3 else 0.0)
    return 4 * tolerance(S) + 64 * DBL_EPSILON * size


cdef inline bint is_interrupted(State* S, Py_ssize_t distances) noexcept nogil:
    S.effort += distances
    if S.effort < PATIENCE:
        return False
    S.effort = 0
    return S.interrupted != NULL and S.interrupted()


cdef inline double to_wall(
    const State* S, Py_ssize_t k, const double* wall, const double* x, Py_ssize_t dim,
    double* normal,
) noexcept nogil:
    # The gap between the agent at x and wall k, and the direction in which it closes.
    cdef double distance = to_set(wall, x, dim, normal)
    if k < S.n_obstacles:
        return distance - S.separation / 2 - slack(S, x, dim)
    scale(normal, -1.0, normal, dim)
    return -distance - slack(S, x, dim)


cdef inline double scattered(Py_ssize_t i, Py_ssize_t c) noexcept nogil:
    # A coordinate of point i of a sequence that is spread evenly over a unit cube around zero.
    cdef double[3] step = [0.819172513396164, 0.671043606703789, 0.549700477901970]
    return i * step[c] - floor(i * step[c]) - 0.5
