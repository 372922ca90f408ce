from flockopt_core.linalg.lanes cimport Lanes
from flockopt_core.sensing.models cimport Model
from flockopt_core.support.arena cimport Arena
from flockopt_core.support.outcomes cimport Outcome

# Its owner fills `tau`, `S` and `goals`.
ctypedef struct Forecast:
    const Model* model
    Py_ssize_t n, m, p
    double max_step
    Py_ssize_t views      # 1 if all the sensors know the same, and otherwise n.
    double* tau           # (m,)
    double* S             # (views, m, p, p): what is known,
    double* least         # (views, m): its least eigenvalues,
    double* goals         # (views, m, p): and the estimates; NaN for a landmark to ignore.

    Py_ssize_t count      # The landmarks in the plan,
    Py_ssize_t* landmark  # and their numbers. The rest is as in a `Query` about them.
    Lanes* points
    Lanes* Q
    Lanes* slopes


# With room for as many `views` as it has now.
cdef void lay_out(Forecast* f, Arena* arena) noexcept nogil

# Find `least`, ignore the landmarks that have reached tau, and return how many have not.
cdef Py_ssize_t drop_finished(Forecast* f) noexcept nogil

# Plan for the landmarks that are a goal in any view, or for `everything`. One that a sensor has
# not `seen` (n, m) is not counted on, but still attracts it. `seen` may be NULL.
cdef Outcome linearise(
    Forecast* f, const double* positions, const unsigned char* seen, bint everything
) noexcept nogil
