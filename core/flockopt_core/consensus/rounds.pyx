"""Consensus rounds on a block of agents.

Robust: push-sum by running sums (Hadjicostis, Vaidya and Dominguez-Garcia, 2016). An agent sends
the sum of all that it has ever offered, and mixes the growth of its neighbours' sums since it last
heard them. What a lost message carried therefore comes with the next one. A sum is two doubles, a
high and a low part, so that it loses nothing however long the run or small the offer.

Gossip: every link draws a ticket, each agent names the neighbour with its lowest, and two that name
each other take their mean. The name travels in the last column.

Chebyshev:
With W's eigenvalues other than 1 in [c - r, c + r], the shifted matrix S = (W - c I) / (1 - c)
keeps the average and has the others within rho = r / (1 - c) of zero. Among polynomials of
degree k that keep the average, T_k(S / rho) / T_k(1 / rho) damps them most, and the three-term
recurrence of the Chebyshev polynomials T_k turns that into

    x[k+1] = omega[k+1] S x[k] + (1 - omega[k+1]) x[k-1],

where omega[1] = 1, omega[2] = 1 / (1 - rho^2 / 2) and omega[k+1] = 1 / (1 - omega[k] rho^2 / 4).
"""

from libc.string cimport memcpy

from flockopt_core.linalg.vectors cimport all_finite
from flockopt_core.network.channel cimport Channel
from flockopt_core.network.mixing cimport Block, Weights, mix
from flockopt_core.network.rounds cimport Iteration, has_fallen, run, to_agents
from flockopt_core.support cimport calls
from flockopt_core.support.arena cimport take_floats
from flockopt_core.support.draws cimport draw
from flockopt_core.support.loans cimport lend
from flockopt_core.support.memory cimport LayOut, laid_out, view
from flockopt_core.support.outcomes cimport DONE, REFUSED

# A robust agent that hears nothing stops giving once its weight is this fraction of its sum.
cdef double LEAST_WEIGHT = 1e-19

# Inputs that fall below this fraction of their peak leave its rounding error in the average.
cdef double FALL = 1e-7
SPOILING_FALL = FALL


cdef void next_omega(Chebyshev* recurrence) noexcept nogil:
    cdef double rho = recurrence.radius / (1.0 - recurrence.centre)
    if recurrence.omega == 0.0:
        recurrence.omega = 1.0
    elif recurrence.omega == 1.0:
        recurrence.omega = 1.0 / (1.0 - rho * rho / 2.0)
    else:
        recurrence.omega = 1.0 / (1.0 - recurrence.omega * rho * rho / 4.0)


cdef void accelerated_mix(
    const Weights* W, const Chebyshev* recurrence, const double* x, double* previous,
    double* mixed, Py_ssize_t width, Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    # The next iterate overwrites `previous`. It is written in differences, so that rounding
    # vanishes as the agents agree:
    # previous = x + omega / (1 - c) * (W @ x - x) + (omega - 1) * (x - previous)
    cdef double pull = recurrence.omega / (1.0 - recurrence.centre)
    cdef double momentum = recurrence.omega - 1.0
    cdef Py_ssize_t k
    mix(W, x, mixed, width, start, stop)
    for k in range(start * width, stop * width):
        previous[k] = x[k] + (pull * (mixed[k] - x[k]) + momentum * (x[k] - previous[k]))


cdef void name_partners(
    const Weights* W, const int64_t* ids, uint64_t key, double* x, Py_ssize_t width
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef int64_t other, partner
    cdef uint64_t ticket, lowest = 0
    for i in range(W.n_own):
        partner = -1
        for k in range(W.indptr[i], W.indptr[i + 1]):
            other = ids[W.indices[k]]
            ticket = draw(key, (<uint64_t>min(ids[i], other) << 32) + max(ids[i], other))
            if other != ids[i] and (partner < 0 or ticket < lowest):
                partner, lowest = other, ticket
        x[i * width + width - 1] = partner


cdef void gossip(
    const Weights* W, const int64_t* ids, const double* x, double* y, Py_ssize_t width,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    cdef Py_ssize_t i, j, k, c
    memcpy(y + start * width, x + start * width, (stop - start) * width * sizeof(double))
    for i in range(start, stop):
        for k in range(W.indptr[i], W.indptr[i + 1]):
            j = W.indices[k]
            if x[i * width + width - 1] == ids[j] and x[j * width + width - 1] == ids[i]:
                for c in range(width - 1):
                    y[i * width + c] = x[i * width + c] / 2 + x[j * width + c] / 2


cdef void maximum(
    const Weights* W, const double* x, double* y, Py_ssize_t width,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    cdef Py_ssize_t i, k, c
    cdef double top
    for i in range(start, stop):
        for c in range(width):
            top = x[i * width + c]
            for k in range(W.indptr[i], W.indptr[i + 1]):
                top = max(top, x[W.indices[k] * width + c])
            y[i * width + c] = top


cdef inline void offer(State* S, Py_ssize_t i, const double* x) noexcept nogil:
    # Add agent i's row x to its running sum.
    cdef Py_ssize_t c, last = S.width - 1
    cdef double* high = S.planes[<int>OFFERED] + i * S.width
    cdef double* low = S.planes[<int>OFFERED + 1] + i * S.width
    cdef double* growth = S.planes[<int>GROWTH] + i * S.width
    cdef double given, total, part, rest
    cdef bint keeps = x[last] < LEAST_WEIGHT * high[last]
    if S.round.links != NULL and S.round.links.asleep[i]:
        keeps = True
    for c in range(S.width):
        given = growth[c] = 0.0 if keeps else x[c]
        total = high[c] + given  # Knuth's two-sum finds what this rounds away.
        part = total - high[c]
        rest = low[c] + ((high[c] - (total - part)) + (given - part))
        high[c] = total + rest
        low[c] = rest - (high[c] - total)


cdef void collect(State* S) noexcept nogil:
    # How much each neighbour's running sum has grown since it was last mixed.
    cdef double** offered = &S.planes[<int>OFFERED]
    cdef double** taken = &S.planes[<int>TAKEN]
    cdef double growth
    cdef Py_ssize_t k, part
    for k in range(S.agents.n * S.width, S.n_rows * S.width):
        growth = 0.0
        for part in range(2):
            growth += offered[part][k] - taken[part][k]
            taken[part][k] = offered[part][k]
        S.planes[<int>GROWTH][k] = growth


cdef void mix_rows(State* S, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef const Weights* W = S.round.weights
    cdef Py_ssize_t k, now = S.round.nit & 1, width = S.width
    cdef double* x = S.planes[now]
    cdef double* y = S.planes[1 - now]
    cdef const double* growth
    if S.method == PLAIN:
        mix(W, x, y, width, start, stop)
    elif S.method == CHEBYSHEV:
        accelerated_mix(W, &S.recurrence, x, y, S.planes[<int>SCRATCH], width, start, stop)
    elif S.method == GOSSIP:
        gossip(W, S.ids, x, y, width, start, stop)
    elif S.method == MAXIMUM:
        maximum(W, x, y, width, start, stop)
    else:
        growth = S.planes[<int>GROWTH]
        mix(W, growth, y, width, start, stop)
        for k in range(start * width, stop * width):
            y[k] += x[k] - growth[k]


cdef Outcome send(Round* round) noexcept nogil:
    cdef State* S = <State*>round
    cdef double* x = S.planes[round.nit & 1]
    cdef Py_ssize_t i
    if S.method == CHEBYSHEV:
        next_omega(&S.recurrence)
    elif S.method == GOSSIP:
        name_partners(round.weights, S.ids, draw(S.key, round.nit), x, S.width)
    elif S.method == ROBUST:
        for i in range(S.agents.n):
            offer(S, i, x + i * S.width)
    return DONE


cdef Outcome receive(Round* round) noexcept nogil:
    cdef State* S = <State*>round
    cdef const double* x = S.planes[round.nit & 1]
    cdef double* y = S.planes[1 - (round.nit & 1)]
    cdef Py_ssize_t i, width = S.width
    if S.method == ROBUST:
        collect(S)
    mix_rows(S, 0, S.agents.n)
    if S.method == PLAIN and round.links != NULL:
        for i in range(S.agents.n):
            if not round.links.heard[i]:  # Mixing its own value with itself would round it.
                memcpy(y + i * width, x + i * width, width * sizeof(double))
    return DONE


cdef void lay_out(State* state, Arena* arena) noexcept nogil:
    cdef Round* round = &state.round
    cdef Py_ssize_t k
    state.n_planes = MOST_PLANES if state.method == ROBUST else <int>SCRATCH + 1
    state.width = state.agents.dim + (state.weighted or state.method == GOSSIP)
    state.planes[0] = take_floats(arena, state.n_planes * state.n_rows * state.width)
    for k in range(1, state.n_planes):
        state.planes[k] = state.planes[k - 1] + state.n_rows * state.width
    round.send, round.receive = send, receive
    if state.method == ROBUST:
        round.sent[0] = round.sent[1] = &state.planes[<int>OFFERED]
        round.n_sent = 2
    else:
        round.sent[0], round.sent[1], round.n_sent = &state.planes[0], &state.planes[1], 1


cdef Outcome replace(State* state, const double* values) noexcept nogil:
    # x += values - inputs. Chebyshev's last iterate moves too, or that would count as momentum.
    cdef Agents* agents = &state.agents
    cdef Py_ssize_t r, c, i, dim = agents.dim, now = state.round.nit & 1
    cdef double* x = state.planes[now]
    cdef double* other = state.planes[1 - now]
    cdef const double* given
    cdef double* last
    if not all_finite(values, agents.n * dim):
        return REFUSED
    for r in range(agents.n):
        i = r if agents.order == NULL else agents.order[r]
        given, last = values + i * dim, state.inputs + i * dim
        for c in range(dim):
            if state.method == MAXIMUM:
                x[c] = max(x[c], given[c])
            else:
                x[c] += given[c] - last[c]
                other[c] += given[c] - last[c]
            last[c] = given[c]
        x, other = x + state.width, other + state.width
    state.fallen = has_fallen(agents, values, FALL) and state.method != MAXIMUM
    return DONE


cdef void read(const State* state, double* out) noexcept nogil:
    cdef const Agents* agents = &state.agents
    cdef const double* x = state.planes[state.round.nit & 1]
    cdef Py_ssize_t r, c, i, dim = agents.dim
    to_agents(agents, x, state.width, out)
    if state.weighted:
        for r in range(agents.n):
            i = r if agents.order == NULL else agents.order[r]
            for c in range(dim):
                out[i * dim + c] /= x[r * state.width + dim]


# What a function that has the kernel on loan can do.
cpdef enum Action:
    STEP = 0
    UPDATE = 1
    NIT = 2


cdef Outcome act(void* state, int64_t action, void** arguments) noexcept nogil:
    # The result goes to the first argument.
    cdef State* S = <State*>state
    cdef Outcome outcome = DONE
    if action == STEP:
        outcome = run(&S.round, <Py_ssize_t>arguments[1])
        read(S, <double*>arguments[0])
    elif action == UPDATE:
        outcome = replace(S, <double*>arguments[1])
    else:
        (<int64_t*>arguments[0])[0] = S.round.nit
    return outcome


cdef class Rounds(Iteration):
    """The owner of a `State`, whose planes are its `buffers`.

    Threads share a round by `send`, `mix_rows` over all own rows in any split, and a step of `nit`.
    """

    cdef State state
    cdef readonly object buffers
    cdef double[:, ::1] inputs
    cdef const int64_t[::1] ids
    cdef bint busy

    def __init__(
        self, Block block, Channel channel, order, tuple shape, inputs, Method method,
        bint weighted, ids, uint64_t key,
    ):
        cdef State* S = &self.state
        self.round, self.inputs, self.ids = &S.round, inputs, ids
        self.set_up(&S.agents, block, channel, order, shape)
        S.method, S.weighted, S.key = method, weighted, key
        S.inputs, S.ids = &self.inputs[0, 0], &self.ids[0]
        S.n_rows = block.n_rows
        memory = laid_out(<LayOut>lay_out, S)
        self.buffers = view(memory, S.planes[0], (S.n_planes, S.n_rows, S.width))
        offers = list(self.buffers[<int>OFFERED:<int>TAKEN])
        self.planes = offers or [self.buffers[0]], offers or [self.buffers[1]]

    @property
    def recurrence(self):
        return self.state.recurrence

    @recurrence.setter
    def recurrence(self, Chebyshev recurrence):
        self.state.recurrence = recurrence

    @property
    def current(self):
        return self.buffers[self.round.nit & 1]

    def lend(self):
        cdef Agents* agents = &self.state.agents
        self.state.fallen = False
        return lend(self, &self.busy, act, &self.state, (agents.n, agents.dim))

    @property
    def fallen(self):
        return self.state.fallen

    def replace(self, values):
        """Take new inputs, and return whether some have fallen far below their `peak`.

        It returns None, having done nothing, unless they are a plain, finite array of their shape.
        """
        cdef calls.Call call
        calls.begin(&call)
        cdef const double* given = calls.floats(&call, values, len(self.shape), self.lengths)
        cdef bint done = call.fits and replace(&self.state, given) == DONE
        calls.end(&call)
        return self.state.fallen if done else None

    cdef void estimates(self, double* out) noexcept nogil:
        read(&self.state, out)

    def mix_rows(self, Py_ssize_t start, Py_ssize_t stop):
        with nogil:
            mix_rows(&self.state, start, stop)
