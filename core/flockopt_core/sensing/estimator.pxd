from flockopt_core.sensing.beliefs cimport Observation
from flockopt_core.sensing.filter cimport Filter, Fusion
from flockopt_core.sensing.prediction cimport Matrices, Motion
from flockopt_core.support.arena cimport Arena
from flockopt_core.support.outcomes cimport Outcome

# Measurements z = H x + errors, of k numbers each, whose errors have the information R.
ctypedef struct Partial:
    Py_ssize_t k
    const double* z
    const unsigned char* seen
    Matrices H, R

ctypedef struct State:
    Filter filter
    Py_ssize_t first       # The number of the block's first agent.
    Py_ssize_t room        # The most numbers in one measurement.
    Py_ssize_t news_since  # The round at which the news was last all the agents' own.
    # A plain filter on a network that `may_split` keeps what is `fresh` apart until the next round.
    # Each agent then adds the fraction `reach` of it to its share, and the rest is `withheld`.
    bint may_split, has_fresh, has_withheld
    double* reach          # (n,): the part of all the agents that is connected to each.
    double* fresh          # Each is like the shares of the block's own agents.
    double* withheld
    # What was too sharp to stay in the shares; see `sums.pxd`. It is NULL if there are angles.
    double* surplus
    bint has_surplus
    Py_ssize_t n_predictions
    Motion motion
    double* combined       # Scratch.
    double* scratch
    double* extra          # A belief, and then what `add_extra` needs.


cdef void lay_out(State* state, Arena* arena) noexcept nogil
cdef void start(State* state) noexcept nogil

# A tick is `predict`, either way to observe, `settle`, `network.rounds.run` on the filter's round,
# and `read`. Those that return an outcome are REFUSED unless their numbers are good. A `control`
# is a vector for each state or for all, and may be NULL.
cdef Outcome predict(
    State* state, Matrices transition, Matrices noise, Matrices control
) noexcept nogil
cdef Outcome observe(State* state, const Observation* data) noexcept nogil
cdef Outcome observe_in_part(State* state, const Partial* data) noexcept nogil
cdef void settle(State* state) noexcept nogil

# Make the news a part of the shares, so that later rounds count no more of it.
cdef void absorb_news(State* state) noexcept nogil

# Add what was withheld to the shares, once rounds can carry it to all the agents.
cdef void release(State* state) noexcept nogil

# Drop what is known of the states that are picked, (m,).
cdef void forget(State* state, const unsigned char* picked) noexcept nogil

# From agent `first` on, or CENTRAL: the matrices S and the estimates x. Either may be NULL.
cdef void read(State* state, Py_ssize_t first, double* S, double* x) noexcept nogil


cdef class Estimator(Fusion):
    cdef State state
    cdef public bint busy
    cdef object scratch
    cdef readonly object reach, fresh, withheld, surplus
