from libc.stdint cimport uint64_t

from flockopt_core.sensing.beliefs cimport Observation
from flockopt_core.sensing.connectivity cimport Radio
from flockopt_core.sensing.distributed cimport Ascent
from flockopt_core.sensing.filter cimport Filter, Fusion
from flockopt_core.sensing.forecast cimport Forecast
from flockopt_core.sensing.models cimport SensorModel
from flockopt_core.sensing.weighting cimport Weighting
from flockopt_core.support.outcomes cimport Outcome

# A block of a team's sensors, numbered from `first`.
ctypedef struct State:
    Filter filter
    Forecast forecast
    Weighting weighting
    Ascent ascent
    Radio radio
    Py_ssize_t first, n, m, p
    Py_ssize_t views     # 1 if all hear all, so that a round leaves one view, and otherwise n.
    Py_ssize_t nit       # The number of observations.
    uint64_t key
    double* here         # (n, p): where they last measured,
    double* move         # and how they go on.
    unsigned char* sees  # (n, m)
    double* measured_at  # Scratch.


# Begin a step. `positions` is NULL to trust the moves. It is REFUSED if a number is bad.
cdef Outcome observe(State* S, Observation data, const double* positions) noexcept nogil

# Set the forecast's goals, by the first sensors' views or by the CENTRAL one. Returns the number of
# unfinished landmarks, over all those views.
cdef Py_ssize_t aim(State* S, Py_ssize_t views) noexcept nogil

# Make the moves those that the ascent has reached.
cdef void take_plan(State* S) noexcept nogil

# Part the sensors that would land on one point, and keep the moves within their limits. The
# arguments have a row for each of the team, NaN if it is not known.
cdef void finish(State* S, const double* positions, const double* destinations) noexcept nogil


cdef class Sensors(Fusion):
    cdef State state
    cdef SensorModel model
    cdef readonly object positions, moves, seen, u, squares
