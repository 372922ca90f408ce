# Arrays of positions and moves are (n, p), of estimates and goals (m, p), and `seen` is (n, m).

ctypedef struct Search:
    Py_ssize_t n, m, p, n_cells
    double max_range
    double* bounds  # (2, p)
    double* cells   # (n_cells, p)
    unsigned char* is_lost
    unsigned char* is_unvisited
    const double** places  # Scratch.
    Py_ssize_t* owner


# Move estimates into the workspace, and make those that were given up NaN.
cdef void locate(Search* search, double* estimates) noexcept nogil

# Make the goals that nobody sees NaN.
cdef void keep_in_view(Search* search, double* goals, const unsigned char* seen) noexcept nogil

# Give up on a located estimate if a sensor is close to it and nobody sees the landmark.
cdef void give_up(
    Search* search, const double* positions, const double* estimates, const unsigned char* seen
) noexcept nogil

# Mark the cells that are wholly in view.
cdef void visit(Search* search, const double* positions) noexcept nogil

# Send the sensors that are not `busy` to a goal or an unvisited cell.
cdef void steer(
    Search* search, const double* positions, const double* goals, const unsigned char* busy,
    bint together, double max_step, double* moves,
) noexcept nogil


cdef class Exploration:
    cdef Search state
    cdef readonly object lost, unvisited
