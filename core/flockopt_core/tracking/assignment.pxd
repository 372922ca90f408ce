from flockopt_core.support.arena cimport Arena
from flockopt_core.support.outcomes cimport Interrupted

# Match each of some points (rows) to its own one of at least as many others (columns), so that
# the sum of squared distances is least.
ctypedef struct Assignment:
    Py_ssize_t n_rows, n_columns, dim
    const double* rows
    const double* columns
    Py_ssize_t* column_of  # The answer, and the next call's first guess. -1 is no column.
    Py_ssize_t* row_of
    double* potential      # One dual for each column, at most 0; also kept for the next call.
    double* distance       # The rest is scratch.
    Py_ssize_t* previous
    Py_ssize_t* queue
    Py_ssize_t scans       # How many rows the searches of the last call scanned.
    Interrupted interrupted


# With room for that many points on each side.
cdef void lay_out(
    Assignment* problem, Py_ssize_t room, Py_ssize_t dim, Arena* arena
) noexcept nogil

# Forget the last answer. This is required whenever the counts change.
cdef void reset(Assignment* problem, Py_ssize_t n_rows, Py_ssize_t n_columns) noexcept nogil

# Returns False if it was interrupted, which leaves a partial matching that is a valid first guess.
cdef bint solve(Assignment* problem) noexcept nogil
