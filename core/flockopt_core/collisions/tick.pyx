"""One tick of collision avoidance.

The soft stage, which is here, keeps the crowd flowing and promises nothing. With w the wishes, it
takes a few of Hildreth's sweeps on

    minimise    sum_i  priority_i^2 |u_i - turned w_i|^2
    subject to  tilted @ (u_i - u_j) <= gap - margin     for each contact

The priorities let those with far to go through first. The margin makes parked agents step aside,
and leaves the gap that the hard stage needs to let one agent follow another. The tilt makes a push
a side step, and the turn sends a jam round to the right. The last three fade as wishes run out, so
that agents settle on their goals. The hard stage (hard.pyx) then makes the moves safe.
"""

from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int32_t

from flockopt_core.collisions.clumps cimport break_up_clumps
from flockopt_core.collisions.contacts cimport find_contacts, longest_move, reach, to_wall
from flockopt_core.collisions.geometry cimport dot, middle, scale, shorten, subtract, to_the_right
from flockopt_core.collisions.grid cimport lay_out_grid, sort_into_cells
from flockopt_core.collisions.hard cimport draw_in, make_safe
from flockopt_core.collisions.state cimport QUOTA, Agent, Contact, Memory
from flockopt_core.linalg.vectors cimport all_within
from flockopt_core.sets.projections cimport HALFSPACE, following
from flockopt_core.support.arena cimport take, take_floats
from flockopt_core.support.wide cimport wide

cdef double LARGEST = 1e100  # Keeps every square in range.

# These change only how soon agents arrive. They were fitted on crossings and scattered goals.
cdef double FAR = 4.5            # From this many times separation + step, a goal is wholly far.
cdef double STILL_TO_GO = 0.5    # A steady wish is taken to last this much as long again.
cdef double STEADY = 0.98        # A wish is steady while it keeps this much of its length.
cdef double SENIORITY = 0.1      # The priority that each tick of it earns, against a step to go.
cdef double TURN = 0.4           # tan(angle / 2) for a wholly blocked agent: 44 degrees,
cdef double OBSTACLE_TURN = 0.6  # and 62 degrees at an obstacle.
cdef double TILT = 0.7           # The sine of the tilt between agents that meet head on.
cdef double KEEP_RIGHT = 0.15    # They pass on the right unless they are more off course than this.
cdef double CLOSING_MARGIN = 0.4  # Of their closing speed. Below 1, it cannot keep itself up.
cdef double QUICK = 0.35         # The rates at which `blocked` and `delay` follow each tick.
cdef double SLOW = 0.05
cdef double NEGLIGIBLE = 0.01    # Of a step or a share.

cdef enum:
    SWEEPS = 6


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef inline double obstacle_ahead(
    const State* S, const double* x, const double* wish, double last, Py_ssize_t dim
) noexcept nogil:
    # The obstacle to go round, as in `Memory`: on the side away from its centre, once and for all.
    cdef const double* wall = S.walls
    cdef double[3] normal, right
    cdef double ahead = last, offset
    cdef Py_ssize_t k, c
    for k in range(S.n_obstacles):
        if <int>wall[0] != HALFSPACE and (
            max(to_wall(S, k, wall, x, dim, normal), 0.0) < dot(normal, wish, dim)
        ):
            if fabs(last) == k + 1:
                return last
            to_the_right(right, wish, dim)
            offset = 0.0
            for c in range(dim):
                offset += right[c] * (middle(wall, c, dim) - x[c])
            ahead = -(k + 1) if offset > 0.0 else k + 1
        wall = following(wall)
    return ahead


cdef inline void turn(Agent* a, Py_ssize_t dim) noexcept nogil:
    cdef double t = a.pressure * (TURN if a.obstacle == 0 else copysign(OBSTACLE_TURN, a.obstacle))
    cdef double[3] right
    cdef Py_ssize_t c
    to_the_right(right, a.wish, dim)
    for c in range(dim):
        a.move[c] = ((1 - t * t) * a.wish[c] + 2 * t * right[c]) / (1 + t * t)


cdef inline bint take_wishes(
    State* S, const double* x, const double* wishes, Py_ssize_t dim
) noexcept nogil:
    # Returns False if a projection failed.
    cdef double step = longest_move(S), per_far = 1 / (FAR * (S.separation + S.max_step))
    cdef double length, to_go, urgency, per_step = 1 / step
    cdef const Memory* memory
    cdef Agent* a
    cdef Py_ssize_t i
    for i in range(S.n_agents):
        a, memory = S.agents + i, S.memory + i
        length = sqrt(dot(wishes + i * dim, wishes + i * dim, dim))
        scale(a.wish, step / length if length > S.max_step else 1.0, wishes + i * dim, dim)
        a.pace, a.obstacle = min(length, step), memory.obstacle
        to_go = max(length, STILL_TO_GO * memory.age * a.pace)
        urgency = min(to_go * per_far, 1.0)
        a.margin = urgency * a.pace
        a.priority = 1 + min((length + SENIORITY * memory.age * a.pace) * per_step, LARGEST)
        a.crowded = a.too_close = a.overlaps = a.in_a_clump = a.unsafe = False
        if S.workspace != NULL and draw_in(S, x + i * dim, a.wish, True, dim) < 0:
            return False
        if S.n_obstacles:
            a.obstacle = obstacle_ahead(S, x + i * dim, a.wish, a.obstacle, dim)
        scale(a.move, 1.0, a.wish, dim)
        a.pressure = memory.blocked * (urgency if a.obstacle == 0 else 1.0)
        if a.pressure > 0.0:
            turn(a, dim)
    return True


cdef inline void tilt(
    Contact* contact, const double* relative, double closing, double sine, Py_ssize_t dim
) noexcept nogil:
    # Tilt the normal, so that a push sends each agent on toward the side that it is passing on.
    cdef double[3] aside
    cdef double length, cosine = sqrt(1 - sine * sine)
    cdef Py_ssize_t c
    to_the_right(aside, contact.normal, dim)
    for c in range(dim):
        aside[c] = relative[c] / closing - contact.normal[c] + KEEP_RIGHT * aside[c]
    length = sqrt(dot(aside, aside, dim))
    if length > 0.0:
        for c in range(dim):
            contact.tilted[c] = cosine * contact.normal[c] - sine / length * aside[c]


cdef inline void pose(State* S, Contact* contact, Py_ssize_t dim) noexcept nogil:
    # Set the contact's soft constraint.
    cdef Agent* a = S.agents + contact.i
    cdef Agent* b = S.agents + contact.j
    cdef double[3] relative = [0.0, 0.0, 0.0]
    cdef double closing, head_on, margin = 0.0, step = S.max_step
    scale(contact.tilted, 1.0, contact.normal, dim)
    contact.push, contact.share = 0.0, 1.0
    if contact.j < S.n_agents:
        subtract(relative, a.move, b.move, dim)
        closing = max(dot(contact.normal, relative, dim), 0.0)
        margin = max(a.margin, b.margin) + CLOSING_MARGIN * closing
        contact.share = b.priority ** 2 / (a.priority ** 2 + b.priority ** 2)
        if closing > NEGLIGIBLE * step and contact.gap > -NEGLIGIBLE * step:
            head_on = min(closing / (2 * max(a.pace, b.pace)), 1.0)
            tilt(contact, relative, closing, TILT * head_on, dim)
    if contact.gap < 0.0:  # Aiming beyond the overlap ends it, though the sweeps do not converge.
        margin = max(margin, -contact.gap)
        a.too_close |= contact.gap < -NEGLIGIBLE * S.separation
        b.too_close |= contact.gap < -NEGLIGIBLE * S.separation
    contact.bound = max(contact.gap - margin, -2 * step)


cdef inline double sweep(State* S, Py_ssize_t dim) noexcept nogil:
    # Returns the largest change of a multiplier.
    cdef Contact* contact
    cdef double* u
    cdef double* v
    cdef double[3] relative, tilted
    cdef double change, own, largest = 0.0
    cdef Py_ssize_t k, c
    for k in range(S.n_contacts):
        contact = S.contacts + k
        u, v = S.agents[contact.i].move, S.agents[contact.j].move
        scale(tilted, 1.0, contact.tilted, dim)
        subtract(relative, u, v, dim)
        change = max(dot(tilted, relative, dim) - contact.bound, -contact.push)
        own, largest = contact.share * change, max(largest, fabs(change))
        contact.push += change
        for c in range(dim):
            u[c] -= own * tilted[c]
        for c in range(dim):
            v[c] += (change - own) * tilted[c]
    return largest


cdef inline void make_way(State* S, Py_ssize_t dim) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(S.n_contacts):
        pose(S, S.contacts + k, dim)
    for k in range(S.n_agents):
        scale(S.agents[k].move, 1 + S.agents[k].pressure, S.agents[k].move, dim)
    for _ in range(SWEEPS):
        if sweep(S, dim) < NEGLIGIBLE * S.max_step:
            break
    for k in range(S.n_agents):
        if dot(S.agents[k].move, S.agents[k].move, dim) > S.max_step * S.max_step:
            shorten(S.agents[k].move, longest_move(S), dim)


cdef inline double follow(double average, double rate, double value) noexcept nogil:
    # A running average, which reaches zero.
    average += rate * (value - average)
    return average if average > rate * NEGLIGIBLE else 0.0


cdef inline void remember(State* S, Py_ssize_t dim) noexcept nogil:
    cdef double per_pace, got, denied, missed, least = NEGLIGIBLE * S.max_step
    cdef const double* u
    cdef const Agent* a
    cdef Memory* memory
    cdef Py_ssize_t i
    for i in range(S.n_agents):
        a, memory, u = S.agents + i, S.memory + i, S.moves + i * dim
        denied = missed = 0.0
        if a.pace > least:  # What the workspace cut off is missed, but no turn could win it.
            per_pace = 1 / (a.pace * a.pace)
            got = dot(u, a.wish, dim) * per_pace
            denied, missed = dot(a.wish, a.wish, dim) * per_pace - got, 1 - got
        if a.too_close:
            missed = 1 - sqrt(dot(u, u, dim)) / S.max_step
        memory.age = memory.age + 1 if a.pace > max(STEADY * memory.pace, least) else 0.0
        memory.pace, memory.overlap = a.pace, memory.overlap + 1 if a.overlaps else 0.0
        memory.blocked = follow(memory.blocked, QUICK, clip(denied, 0.0, 1.0))
        memory.delay = follow(memory.delay, SLOW, clip(missed, 0.0, 2.0))
        memory.obstacle = a.obstacle if memory.blocked > 0.0 else 0.0


cdef inline Outcome advance_in(
    Py_ssize_t dim, State* S, const double* positions, const double* wishes
) noexcept nogil:
    cdef Outcome outcome
    if not take_wishes(S, positions, wishes, dim):
        return PROJECTION
    sort_into_cells(&S.grid, positions, S.n_agents, dim, reach(S))
    if not find_contacts(S):
        return INTERRUPTED
    make_way(S, dim)
    if not break_up_clumps(S):
        return INTERRUPTED
    outcome = make_safe(S)
    if outcome == DONE:
        remember(S, dim)
        S.nit += 1
    return outcome


cdef wide advance_any(State* S, const double* x, const double* w, Outcome* outcome) noexcept nogil:
    outcome[0] = advance_in(2, S, x, w) if S.dim == 2 else advance_in(3, S, x, w)


cdef Outcome advance(State* S, const double* positions, const double* wishes) noexcept nogil:
    cdef Outcome outcome
    advance_any(S, positions, wishes, &outcome)
    return outcome


cdef Outcome tick(State* S, const double* positions, const double* wishes) noexcept nogil:
    cdef Py_ssize_t size = S.n_agents * S.dim
    if all_within(positions, size, LARGEST) and all_within(wishes, size, LARGEST):
        return advance(S, positions, wishes)
    return REFUSED


cdef void lay_out(State* S, Arena* arena) noexcept nogil:
    cdef Py_ssize_t n = S.n_agents
    S.memory = <Memory*>take(arena, n * sizeof(Memory))
    S.moves = take_floats(arena, n * S.dim)
    S.agents = <Agent*>take(arena, (n + 1) * sizeof(Agent))
    S.contacts = <Contact*>take(arena, QUOTA * n * sizeof(Contact))
    S.members = <int32_t*>take(arena, n * sizeof(int32_t))
    lay_out_grid(&S.grid, n, S.dim, arena)


cdef void lay_out_planes(State* S, Arena* arena) noexcept nogil:
    S.planes = take_floats(arena, (S.n_agents + S.n_walls + 1) * (S.dim + 1))
