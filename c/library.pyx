"""The functions of `flockopt.h`: they check settings, lay out memory, and call the core's ticks."""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from flockopt_core.collisions cimport tick as collisions
from flockopt_core.collisions.state cimport State as GuardState
from flockopt_core.consensus cimport rounds as consensus
from flockopt_core.linalg.vectors cimport all_finite, all_within
from flockopt_core.network.mixing cimport Weights
from flockopt_core.network.rounds cimport Round, run
from flockopt_core.online cimport descent
from flockopt_core.regularizers.proximal cimport PARAMETERS, SET, SET_WORK, SHARE
from flockopt_core.sensing cimport estimator
from flockopt_core.sensing.filter cimport SHARES, plane
from flockopt_core.sensing.prediction cimport Matrices
from flockopt_core.sets.projections cimport BALL, BOX, HEADER, following, project
from flockopt_core.support.arena cimport CACHE_LINE, Arena, arena_in, take, take_floats
from flockopt_core.support.outcomes cimport DONE, REFUSED
from flockopt_core.tracking cimport tick as tracking

cdef extern from "flockopt.h":
    ctypedef struct flockopt_tracker
    ctypedef struct flockopt_collision_filter
    ctypedef struct flockopt_learner
    ctypedef struct flockopt_consensus
    ctypedef struct flockopt_kalman

cdef double LARGEST = 1e100, LARGEST_GAIN = 1e9, SUM_ROUNDING = 1e-9
cdef enum:
    MOST = 4096  # Of anything. With the test below, no size overflows in 32 bits.
    MOST_NUMBERS = 1 << 22


cdef bint are_counts(int a, int b, int c) noexcept nogil:
    return 0 < min(a, b, c) and max(a, b, c) <= MOST and <int64_t>a * b * c <= MOST_NUMBERS


cdef bint is_length(double value) noexcept nogil:
    return 1 / LARGEST <= value <= LARGEST


cdef void* begin(Arena* arena, void* memory, size_t size, size_t needed, size_t own) noexcept nogil:
    # Clear the memory, and take the object's own struct from it; or give NULL.
    if memory == NULL or not 0 < needed <= size:
        return NULL
    memset(memory, 0, needed)
    arena[0] = arena_in(memory)
    return take(arena, own)


cdef Arena measuring(void* struct_, size_t own) noexcept nogil:
    # An arena that only counts, with the struct and a cache line to spare already in it.
    cdef Arena arena = Arena(0, CACHE_LINE)
    memset(struct_, 0, own)
    take(&arena, own)
    return arena


cdef int encode_ball(double* spec, int dim, const double* center, double radius) noexcept nogil:
    if not (0 <= radius <= LARGEST and all_within(center, dim, LARGEST)):
        return REFUSED
    spec[0], spec[1], spec[HEADER] = <int>BALL, HEADER + 1 + dim, radius
    memcpy(spec + HEADER + 1, center, dim * sizeof(double))
    return DONE


cdef int encode_box(double* spec, int dim, const double* lower, const double* upper) noexcept nogil:
    cdef int c
    for c in range(dim):
        if not -LARGEST <= lower[c] <= upper[c] <= LARGEST:
            return REFUSED
    spec[0], spec[1] = <int>BOX, HEADER + 2 * dim
    memcpy(spec + HEADER, lower, dim * sizeof(double))
    memcpy(spec + HEADER + dim, upper, dim * sizeof(double))
    return DONE


# The tracker.

cdef void lay_out_tracker(tracking.State* S, Arena* arena, int n, int m, int dim) noexcept nogil:
    S.n_agents, S.n_targets, S.dim = n, m, dim
    tracking.lay_out(S, arena)


cdef public size_t flockopt_tracker_size(int n_agents, int n_targets, int dim) noexcept nogil:
    cdef tracking.State S
    cdef Arena arena = measuring(&S, sizeof(S))
    if not (are_counts(n_agents, dim, 1) and are_counts(n_targets, dim, 1)):
        return 0
    lay_out_tracker(&S, &arena, n_agents, n_targets, dim)
    return arena.used


cdef public flockopt_tracker* flockopt_tracker_init(
    void* memory, size_t size, int n_agents, int n_targets, int dim, const double* positions,
    double max_step, double radius, double cohesion,
) noexcept nogil:
    cdef Arena arena
    cdef size_t needed = flockopt_tracker_size(n_agents, n_targets, dim)
    cdef tracking.State* S = <tracking.State*>begin(&arena, memory, size, needed, sizeof(S[0]))
    if S == NULL or not all_within(positions, n_agents * dim, LARGEST):
        return NULL
    if not (is_length(max_step) and is_length(radius) and 0 <= cohesion <= LARGEST_GAIN):
        return NULL
    lay_out_tracker(S, &arena, n_agents, n_targets, dim)
    S.settings = tracking.Settings(max_step, radius, cohesion, False, 0.0, 0.0)
    tracking.start(S, positions)
    return <flockopt_tracker*>S


cdef public int flockopt_tracker_step(
    flockopt_tracker* tracker, const double* targets, const unsigned char* active,
    const double* positions, double* out,
) noexcept nogil:
    cdef tracking.State* S = <tracking.State*>tracker
    cdef int outcome = tracking.tick(S, targets, active, positions)
    if outcome == DONE:
        memcpy(out, S.positions, S.n_agents * S.dim * sizeof(double))
    return outcome


# The collision filter.

ctypedef struct Guard:
    GuardState state
    Py_ssize_t most_obstacles
    double* next_obstacle


cdef void lay_out_guard(Guard* guard, Arena* arena, int n, int dim, int most) noexcept nogil:
    cdef GuardState* S = &guard.state
    S.n_agents, S.dim, S.n_walls, guard.most_obstacles = n, dim, most, most
    collisions.lay_out(S, arena)
    collisions.lay_out_planes(S, arena)
    guard.next_obstacle = take_floats(arena, most * (HEADER + 2 * dim))
    S.walls, S.n_walls = guard.next_obstacle, 0


cdef public size_t flockopt_collision_filter_size(
    int n_agents, int dim, int most_obstacles
) noexcept nogil:
    cdef Guard guard
    cdef Arena arena = measuring(&guard, sizeof(guard))
    if not (2 <= dim <= 3 and are_counts(n_agents, 1, 1) and 0 <= most_obstacles <= MOST):
        return 0
    lay_out_guard(&guard, &arena, n_agents, dim, most_obstacles)
    return arena.used


cdef public flockopt_collision_filter* flockopt_collision_filter_init(
    void* memory, size_t size, int n_agents, int dim, int most_obstacles, double separation,
    double max_step,
) noexcept nogil:
    cdef Arena arena
    cdef size_t needed = flockopt_collision_filter_size(n_agents, dim, most_obstacles)
    cdef Guard* guard = <Guard*>begin(&arena, memory, size, needed, sizeof(Guard))
    if guard == NULL or not (is_length(separation) and is_length(max_step)):
        return NULL
    lay_out_guard(guard, &arena, n_agents, dim, most_obstacles)
    guard.state.separation, guard.state.max_step = separation, max_step
    return <flockopt_collision_filter*>guard


cdef int keep_obstacle(Guard* guard, int outcome) noexcept nogil:
    if outcome == DONE:
        guard.next_obstacle = <double*>following(guard.next_obstacle)
        guard.state.n_obstacles = guard.state.n_walls = guard.state.n_walls + 1
    return outcome


cdef public int flockopt_collision_filter_add_ball(
    flockopt_collision_filter* filter, const double* center, double radius
) noexcept nogil:
    cdef Guard* guard = <Guard*>filter
    if guard.state.n_walls == guard.most_obstacles:
        return REFUSED
    return keep_obstacle(guard, encode_ball(guard.next_obstacle, guard.state.dim, center, radius))


cdef public int flockopt_collision_filter_add_box(
    flockopt_collision_filter* filter, const double* lower, const double* upper
) noexcept nogil:
    cdef Guard* guard = <Guard*>filter
    if guard.state.n_walls == guard.most_obstacles:
        return REFUSED
    return keep_obstacle(guard, encode_box(guard.next_obstacle, guard.state.dim, lower, upper))


cdef public int flockopt_collision_filter_step(
    flockopt_collision_filter* filter, const double* positions, const double* moves, double* out
) noexcept nogil:
    cdef GuardState* S = <GuardState*>filter
    cdef int outcome = collisions.tick(S, positions, moves)
    if outcome == DONE:
        memcpy(out, S.moves, S.n_agents * S.dim * sizeof(double))
    return outcome


# The online learner.

ctypedef struct Learner:
    descent.State state
    double* operator
    double* constraint


cdef void lay_out_learner(Learner* learner, Arena* arena, int dim) noexcept nogil:
    cdef descent.State* S = &learner.state
    S.dim = dim
    descent.lay_out(S, arena)
    learner.operator = take_floats(arena, <int>PARAMETERS)
    learner.constraint = take_floats(arena, HEADER + 2 * dim + 1)
    S.spec, S.work = learner.operator, take_floats(arena, 6 * dim + 2)


cdef public size_t flockopt_learner_size(int dim) noexcept nogil:
    cdef Learner learner
    cdef Arena arena = measuring(&learner, sizeof(learner))
    if not are_counts(dim, 1, 1):
        return 0
    lay_out_learner(&learner, &arena, dim)
    return arena.used


cdef public flockopt_learner* flockopt_learner_init(
    void* memory, size_t size, int dim, const double* x0, double step_size, double prediction
) noexcept nogil:
    cdef Arena arena
    cdef size_t needed = flockopt_learner_size(dim)
    cdef Learner* learner = <Learner*>begin(&arena, memory, size, needed, sizeof(Learner))
    if learner == NULL or not (all_finite(x0, dim) and is_length(step_size)):
        return NULL
    if not 0 <= prediction <= 1:
        return NULL
    lay_out_learner(learner, &arena, dim)
    learner.operator[<int>SHARE] = 1.0
    learner.state.settings.step, learner.state.settings.prediction = step_size, prediction
    memcpy(learner.state.x, x0, dim * sizeof(double))
    return <flockopt_learner*>learner


cdef int constrain(Learner* learner, int outcome) noexcept nogil:
    cdef descent.State* S = &learner.state
    if outcome == DONE:
        learner.operator[<int>SET] = <size_t>learner.constraint
        learner.operator[<int>SET_WORK] = <size_t>S.work  # A ball or a box needs none.
        project(learner.constraint, S.x, S.dim, S.work)
        project(learner.constraint, S.corrected, S.dim, S.work)
    return outcome


cdef public int flockopt_learner_keep_in_ball(
    flockopt_learner* handle, const double* center, double radius
) noexcept nogil:
    cdef Learner* learner = <Learner*>handle
    return constrain(learner, encode_ball(learner.constraint, learner.state.dim, center, radius))


cdef public int flockopt_learner_keep_in_box(
    flockopt_learner* handle, const double* lower, const double* upper
) noexcept nogil:
    cdef Learner* learner = <Learner*>handle
    return constrain(learner, encode_box(learner.constraint, learner.state.dim, lower, upper))


cdef public int flockopt_learner_step(
    flockopt_learner* learner, const double* gradient, double* out
) noexcept nogil:
    cdef descent.State* S = <descent.State*>learner
    cdef int outcome = descent.tick(S, gradient)
    if outcome == DONE:
        memcpy(out, S.x, S.dim * sizeof(double))
    return outcome


# One agent's rounds. Row 0 of its plane is its own, and the messages follow.

ctypedef struct Links:
    Weights weights
    int64_t ends[2]
    int32_t* rows
    int most


cdef void lay_out_links(Links* links, Arena* arena, int most_neighbors) noexcept nogil:
    links.most = most_neighbors + 1
    links.rows = <int32_t*>take(arena, links.most * sizeof(int32_t))


cdef int mix_in(
    Links* links, Round* round, Py_ssize_t width, int count, const double* weights,
    const double* const* messages,
) noexcept nogil:
    cdef double* rows = round.sent[round.nit & 1][0]
    cdef double total = 0.0
    cdef int k
    if not 0 < count <= links.most:
        return REFUSED
    for k in range(count):
        if not (weights[k] >= 0 and all_finite(messages[k], width)):
            return REFUSED
        total += weights[k]
    if not fabs(total - 1) <= SUM_ROUNDING:
        return REFUSED
    for k in range(count):
        memcpy(rows + (k + 1) * width, messages[k], width * sizeof(double))
        links.rows[k] = k + 1
    links.ends[1] = count
    links.weights = Weights(1, &links.ends[0], links.rows, weights)
    round.weights = &links.weights
    return run(round, 1)


ctypedef struct Averager:
    consensus.State state
    Links links


cdef void lay_out_averager(Averager* agent, Arena* arena, int dim, int most) noexcept nogil:
    cdef consensus.State* S = &agent.state
    S.agents.n, S.agents.dim, S.n_rows = 1, dim, most + 2
    S.agents.size, S.agents.peak = take_floats(arena, dim), take_floats(arena, dim)
    S.inputs = take_floats(arena, dim)
    consensus.lay_out(S, arena)
    lay_out_links(&agent.links, arena, most)


cdef public size_t flockopt_consensus_size(int dim, int most_neighbors) noexcept nogil:
    cdef Averager agent
    cdef Arena arena = measuring(&agent, sizeof(agent))
    if not are_counts(dim, most_neighbors, 1):
        return 0
    lay_out_averager(&agent, &arena, dim, most_neighbors)
    return arena.used


cdef public flockopt_consensus* flockopt_consensus_init(
    void* memory, size_t size, int dim, int most_neighbors, const double* value
) noexcept nogil:
    cdef Arena arena
    cdef size_t needed = flockopt_consensus_size(dim, most_neighbors)
    cdef Averager* agent = <Averager*>begin(&arena, memory, size, needed, sizeof(Averager))
    if agent == NULL:
        return NULL
    lay_out_averager(agent, &arena, dim, most_neighbors)
    return <flockopt_consensus*>agent if consensus.replace(&agent.state, value) == DONE else NULL


cdef public int flockopt_consensus_update(
    flockopt_consensus* agent, const double* value
) noexcept nogil:
    return consensus.replace(<consensus.State*>agent, value)


cdef public const double* flockopt_consensus_message(flockopt_consensus* agent) noexcept nogil:
    cdef consensus.State* S = <consensus.State*>agent
    return S.planes[S.round.nit & 1]


cdef public int flockopt_consensus_step(
    flockopt_consensus* handle, int count, const double* weights, const double* const* messages,
    double* out,
) noexcept nogil:
    cdef Averager* agent = <Averager*>handle
    cdef consensus.State* S = &agent.state
    cdef int outcome = mix_in(&agent.links, &S.round, S.width, count, weights, messages)
    if outcome == DONE:
        consensus.read(S, out)
    return outcome


ctypedef struct Kalman:
    estimator.State state
    Links links


cdef void lay_out_kalman(Kalman* agent, Arena* arena, int m, int dim, int most) noexcept nogil:
    cdef estimator.State* S = &agent.state
    S.filter.n, S.filter.n_rows, S.filter.m, S.filter.p, S.room = 1, most + 2, m, dim, dim
    estimator.lay_out(S, arena)
    S.surplus = NULL  # A message has no room for it.
    lay_out_links(&agent.links, arena, most)


cdef public size_t flockopt_kalman_size(int n_states, int dim, int most_neighbors) noexcept nogil:
    cdef Kalman agent
    cdef Arena arena = measuring(&agent, sizeof(agent))
    if not (are_counts(dim, 1, 1) and are_counts(n_states, dim * dim, most_neighbors)):
        return 0
    lay_out_kalman(&agent, &arena, n_states, dim, most_neighbors)
    return arena.used


cdef public flockopt_kalman* flockopt_kalman_init(
    void* memory, size_t size, int n_states, int dim, int most_neighbors, int n_agents
) noexcept nogil:
    cdef Arena arena
    cdef size_t needed = flockopt_kalman_size(n_states, dim, most_neighbors)
    cdef Kalman* agent = <Kalman*>begin(&arena, memory, size, needed, sizeof(Kalman))
    if agent == NULL or n_agents < 1:
        return NULL
    agent.state.filter.n_total = n_agents
    lay_out_kalman(agent, &arena, n_states, dim, most_neighbors)
    estimator.start(&agent.state)
    return <flockopt_kalman*>agent


cdef public int flockopt_kalman_predict(
    flockopt_kalman* agent, const double* transition, const double* process_noise,
    const double* control,
) noexcept nogil:
    cdef Matrices F = Matrices(transition, 0), Q = Matrices(process_noise, 0)
    return estimator.predict(<estimator.State*>agent, F, Q, Matrices(control, 0))


cdef public int flockopt_kalman_observe(
    flockopt_kalman* agent, int k, const double* measurements, const unsigned char* seen,
    const double* information, const double* matrix,
) noexcept nogil:
    cdef estimator.State* S = <estimator.State*>agent
    cdef estimator.Partial data
    data.k, data.z, data.seen = k, measurements, seen
    data.H, data.R = Matrices(matrix, 0), Matrices(information, 0)
    if seen == NULL:
        data.seen = S.filter.everything
    return estimator.observe_in_part(S, &data)


cdef public const double* flockopt_kalman_message(flockopt_kalman* agent) noexcept nogil:
    return plane(&(<estimator.State*>agent).filter, SHARES)


cdef public int flockopt_kalman_step(
    flockopt_kalman* handle, int count, const double* weights, const double* const* messages,
    double* out,
) noexcept nogil:
    cdef Kalman* agent = <Kalman*>handle
    cdef estimator.State* S = &agent.state
    cdef int outcome = mix_in(
        &agent.links, &S.filter.round, S.filter.width, count, weights, messages
    )
    if outcome == DONE and out != NULL:
        estimator.read(S, 0, NULL, out)
    return outcome
