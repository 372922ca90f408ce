from flockopt_core.collisions.guard cimport Guard
from flockopt_core.collisions.state cimport State as GuardState
from flockopt_core.sensing.beliefs cimport Observation
from flockopt_core.sensing.centralized cimport Newton
from flockopt_core.sensing.exploration cimport Exploration, Search
from flockopt_core.sensing.sensors cimport Sensors, State as SensorsState
from flockopt_core.support.outcomes cimport Interrupted, Outcome

cdef struct State:
    SensorsState* sensors  # Its `move` is the result of a tick.
    Search* search         # Or NULL.
    GuardState* guard      # Or NULL.
    Outcome (*plan)(State* state) noexcept nogil  # Runs the filter's rounds, and sets the moves.
    void* owner
    Py_ssize_t rounds
    Interrupted interrupted
    Newton newton          # The rest is scratch.
    double* destinations
    unsigned char* occupied
    char* saved


# One step. `positions` is NULL to trust the moves. It is REFUSED if a number is bad. It can end as
# CALLBACK only with a sensor model or a planner in Python.
cdef Outcome tick(State* state, Observation data, const double* positions) noexcept nogil


cdef class Team:
    cdef State state
    cdef readonly Sensors sensors
    cdef Exploration search
    cdef Guard guard
    cdef object planner, memory
    cdef bint busy
