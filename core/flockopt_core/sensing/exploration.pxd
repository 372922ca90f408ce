# Arrays of positions and moves are (n, p), of estimates and goals (m, p), and `seen` is (n, m).

cdef class Exploration:
    cdef readonly object lost, unvisited
    cdef Py_ssize_t n, m, p, n_cells
    cdef double max_range
    cdef list memory
    cdef const double* bounds  # (2, p)
    cdef const double* cells   # (n_cells, p)
    cdef unsigned char* is_lost
    cdef unsigned char* is_unvisited
    cdef const double** places  # Scratch.
    cdef Py_ssize_t* owner

    # Move estimates into the workspace, and make those that were given up NaN.
    cdef void locate(self, double* estimates) noexcept nogil

    # Make the goals that nobody sees NaN.
    cdef void keep_in_view(self, double* goals, const unsigned char* seen) noexcept nogil

    # Give up on a located estimate if a sensor is close to it and nobody sees the landmark.
    cdef void give_up(
        self, const double* positions, const double* estimates, const unsigned char* seen
    ) noexcept nogil

    # Mark the cells that are wholly in view.
    cdef void visit(self, const double* positions) noexcept nogil

    # Send the sensors that are not `busy` to a goal or an unvisited cell.
    cdef void steer(
        self, const double* positions, const double* goals, const unsigned char* busy,
        bint together, double max_step, double* moves,
    ) noexcept nogil
