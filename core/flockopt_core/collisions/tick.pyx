"""One tick of collision avoidance."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, floor, sqrt

from flockopt_core.collisions.grid cimport Entry, row_at, rows_around, sort_into_cells
from flockopt_core.collisions.walls cimport to_set
from flockopt_core.dimensions cimport squared_distance
from flockopt_core.polyhedron cimport onto_polyhedron
from flockopt_core.sets cimport following, project
from flockopt_core.vectors cimport all_within, max_magnitude
from flockopt_core.wide cimport wide

cdef double LARGEST = 1e100  # Keeps every square in range.
cdef double ROUNDING = 64 * DBL_EPSILON
cdef enum:
    SWEEPS = 10
    PATIENCE = 1 << 22


cdef inline double dot(const double* x, const double* y, Py_ssize_t dim) noexcept nogil:
    return x[0] * y[0] + x[1] * y[1] + (x[2] * y[2] if dim == 3 else -0.0)


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef inline void shorten(double* u, double limit, Py_ssize_t dim) noexcept nogil:
    cdef double factor, squared = dot(u, u, dim)
    cdef Py_ssize_t c
    if squared > limit * limit:
        factor = limit / sqrt(squared)
        for c in range(dim):
            u[c] *= factor


cdef inline double longest(const State* S) noexcept nogil:
    return S.max_step * (1 - 4 * DBL_EPSILON)


cdef inline bint is_interrupted(State* S, Py_ssize_t effort) noexcept nogil:
    S.effort += effort
    if S.effort < PATIENCE or S.interrupted == NULL:
        return False
    S.effort = 0
    return S.interrupted()


cdef inline void take_wishes(State* S, const double* wishes, Py_ssize_t dim) noexcept nogil:
    cdef Py_ssize_t i, c
    cdef double[3] right
    cdef double t, factor
    cdef Agent* a
    for i in range(S.n_agents):
        a = S.agents + i
        for c in range(dim):
            a.wish[c] = wishes[i * dim + c]
        shorten(a.wish, longest(S), dim)
        a.give, a.unsafe, t = 1 / (1 + S.memory[i].age), False, 0.5 * S.memory[i].turn
        right[0], right[1], right[2] = a.wish[1], -a.wish[0], 0.0
        if dim == 3:
            if a.wish[2] * a.wish[2] > 2 * dot(right, right, 2):
                right[0], right[1], right[2] = 0.0, a.wish[2], -a.wish[1]
            factor = dot(right, right, dim)
            factor = sqrt(dot(a.wish, a.wish, dim) / factor) if factor > 0.0 else 0.0
            for c in range(dim):
                right[c] *= factor
        for c in range(dim):
            a.move[c] = ((1 - t * t) * a.wish[c] + 2 * t * right[c]) / (1 + t * t)


cdef inline double to_agent(
    const State* S, const Entry* a, const Entry* b, double squared, Py_ssize_t dim, double* normal
) noexcept nogil:
    cdef double length = sqrt(squared)
    cdef Py_ssize_t c
    for c in range(dim):
        normal[c] = (b.x[c] - a.x[c]) / length
    return length - S.separation


cdef inline double scatter(Py_ssize_t i, Py_ssize_t c) noexcept nogil:
    cdef double x = i * (0.819172513396164 if c == 0 else 0.671043606703789 if c == 1 else 0.549700477901970)
    return x - floor(x)


cdef inline double to_wall(
    const State* S, Py_ssize_t k, const double* wall, const double* x, Py_ssize_t dim,
    double* normal,
) noexcept nogil:
    cdef double gap = to_set(wall, x, dim, normal)
    cdef Py_ssize_t c
    if k < S.n_obstacles:
        return gap - S.separation / 2
    for c in range(dim):
        normal[c] = -normal[c]
    return -gap


cdef inline Contact* place_for(State* S, Contact* own, double gap, int32_t i, int32_t j) noexcept nogil:
    cdef Contact* place = S.contacts + S.n_contacts
    cdef Py_ssize_t k
    if place < own + QUOTA:
        S.n_contacts += 1
    else:
        S.agents[i].unsafe = S.agents[j].unsafe = True
        place = own + j % QUOTA
        if place.gap <= gap:
            return NULL
        S.agents[place.j].unsafe = True
    place.i, place.j, place.gap = i, j, gap
    return place


cdef inline bint find_contacts(State* S, Py_ssize_t dim) noexcept nogil:
    cdef Py_ssize_t k, q, row, c, begin, end
    cdef double squared, gap, length, reach = S.separation + 2 * S.max_step
    cdef double[3] normal
    cdef const Entry* a
    cdef const Entry* b
    cdef const double* wall
    cdef Contact* own
    cdef Contact* contact
    S.n_contacts = 0
    for k in range(S.n_agents):
        a, own, wall = S.grid.sorted + k, S.contacts + S.n_contacts, S.walls
        for q in range(S.n_walls):
            gap = to_wall(S, q, wall, a.x, dim, normal)
            wall = following(wall)
            if gap < 2 * S.max_step:
                contact = place_for(S, own, gap, a.agent, S.n_agents)
                for c in range(dim if contact != NULL else 0):
                    contact.normal[c] = normal[c]
        for row in range((rows_around(dim) + 1) // 2):
            if row == 0:
                begin, end = k + 1, S.grid.first[a.slot + 2]
            else:
                begin = row_at(&S.grid, a.slot, 2 * row - 1)[0]
                end = row_at(&S.grid, a.slot, 2 * row - 1)[3]
            for q in range(begin, end):
                b = S.grid.sorted + q
                squared = squared_distance(a.x, b.x, dim)
                if squared < reach * reach:
                    length = sqrt(squared)
                    contact = place_for(S, own, length - S.separation, a.agent, b.agent)
                    if contact == NULL:
                        continue
                    if length > DBL_EPSILON * S.separation:
                        for c in range(dim):
                            normal[c] = b.x[c] - a.x[c]
                    else:
                        for c in range(dim):
                            normal[c] = scatter(b.agent, c) - scatter(a.agent, c)
                        length = sqrt(dot(normal, normal, dim))
                    for c in range(dim):
                        contact.normal[c] = normal[c] / length
            if is_interrupted(S, end - begin):
                return False
    return True


cdef inline void make_way(State* S, Py_ssize_t dim) noexcept nogil:
    cdef Py_ssize_t k, c, _
    cdef Contact* contact
    cdef Agent* a
    cdef Agent* b
    cdef double change, margin, largest
    cdef double[3] closing
    for k in range(S.n_contacts):
        contact = S.contacts + k
        a, b = S.agents + contact.i, S.agents + contact.j
        margin = max(dot(contact.normal, a.move, dim), -dot(contact.normal, b.move, dim), 0.0)
        if contact.j == S.n_agents:
            margin = 0.0
        if contact.gap < 0:
            margin = max(margin, min(-contact.gap, S.max_step))
        contact.bound = max(contact.gap - margin, -2 * S.max_step)
        contact.push, contact.share = 0.0, a.give / (a.give + b.give)
    for _ in range(SWEEPS):
        largest = 0.0
        for k in range(S.n_contacts):
            contact = S.contacts + k
            a, b = S.agents + contact.i, S.agents + contact.j
            for c in range(dim):
                closing[c] = a.move[c] - b.move[c]
            change = max(dot(contact.normal, closing, dim) - contact.bound, -contact.push)
            contact.push += change
            largest = max(largest, fabs(change))
            for c in range(dim):
                a.move[c] -= change * contact.share * contact.normal[c]
                b.move[c] += change * (1 - contact.share) * contact.normal[c]
        if largest < 0.01 * S.max_step:
            break
    for k in range(S.n_agents):
        shorten(S.agents[k].move, longest(S), dim)


cdef inline double room(double gap, double mine, double theirs) noexcept nogil:
    return max(min((gap + mine - theirs) / 2, gap), 0.0)


cdef double worst_plane(
    const double* planes, const double* u, Py_ssize_t dim, double* normal
) noexcept nogil:
    cdef double excess, worst = -INFINITY
    cdef const double* chosen = planes
    cdef Py_ssize_t c
    while planes[0] >= 0.0:
        excess = dot(planes + 1, u, dim) - planes[0]
        if excess > worst:
            worst, chosen = excess, planes
        planes += dim + 1
    for c in range(dim):
        normal[c] = chosen[1 + c]
    return worst


cdef inline Py_ssize_t list_planes(State* S, const Entry* a, double slack, Py_ssize_t dim) noexcept nogil:
    cdef Py_ssize_t q, row, count = 0
    cdef double squared, gap, reach = S.separation + 2 * S.max_step
    cdef double* plane = S.planes
    cdef const double* wall = S.walls
    cdef const Entry* b
    cdef const int32_t* run
    for q in range(S.n_walls):
        plane[0] = max(to_wall(S, q, wall, a.x, dim, plane + 1) - slack, 0.0)
        wall = following(wall)
        if plane[0] < S.max_step:
            plane += dim + 1
    for row in range(rows_around(dim)):
        run = row_at(&S.grid, a.slot, row)
        count += run[3] - run[0]
        for q in range(run[0], run[3]):
            b = S.grid.sorted + q
            squared = squared_distance(a.x, b.x, dim)
            if (DBL_EPSILON * S.separation) ** 2 < squared < reach * reach:
                gap = to_agent(S, a, b, squared, dim, plane + 1) - slack
                plane[0] = room(
                    gap, dot(plane + 1, S.agents[a.agent].move, dim),
                    -dot(plane + 1, S.agents[b.agent].move, dim),
                )
                plane += dim + 1
    plane[0] = -1.0
    return count


cdef inline void scale_back(const State* S, double* u, Py_ssize_t dim) noexcept nogil:
    cdef const double* plane = S.planes
    cdef double along, fraction = 1.0
    cdef Py_ssize_t c
    while plane[0] >= 0.0:
        along = dot(plane + 1, u, dim)
        if along > plane[0] + ROUNDING * S.max_step:
            fraction = min(fraction, plane[0] / along)
        plane += dim + 1
    for c in range(dim):
        u[c] *= fraction


cdef inline int keep_inside(State* S, const double* x, double* u, Py_ssize_t dim) noexcept nogil:
    cdef double[3] end, inside, home
    cdef double outside, allowed
    cdef Py_ssize_t c
    for c in range(dim):
        end[c] = inside[c] = x[c] + u[c]
        home[c] = x[c]
    if project(S.workspace, inside, dim, S.workspace_scratch):
        return -1
    outside = sqrt(squared_distance(end, inside, dim))
    if outside == 0.0:
        return 0
    if project(S.workspace, home, dim, S.workspace_scratch):
        return -1
    allowed = sqrt(squared_distance(x, home, dim))
    if outside <= allowed:
        return 0
    for c in range(dim):
        u[c] += (1 - allowed / outside) * (inside[c] - end[c])
    shorten(u, longest(S), dim)
    return 1


cdef inline Outcome make_safe(State* S, const double* x, Py_ssize_t dim) noexcept nogil:
    cdef Py_ssize_t k, c
    cdef Contact* contact
    cdef const Entry* entry
    cdef Agent* a
    cdef Agent* b
    cdef double* u
    cdef double[39] work
    cdef double mine, theirs, gap
    cdef int moved
    cdef double slack = 16 * ROUNDING * (S.separation + S.max_step) + 8 * DBL_EPSILON * max_magnitude(x, S.n_agents * dim)
    for k in range(S.n_contacts):
        contact = S.contacts + k
        a, b, gap = S.agents + contact.i, S.agents + contact.j, contact.gap - slack
        mine, theirs = dot(contact.normal, a.move, dim), -dot(contact.normal, b.move, dim)
        if contact.j == S.n_agents:
            a.unsafe |= mine > max(gap, 0.0)
        else:
            a.unsafe |= mine > room(gap, mine, theirs)
            b.unsafe |= theirs > room(gap, theirs, mine)
    for k in range(S.n_agents):
        entry = S.grid.sorted + k
        a, u = S.agents + entry.agent, S.moves + entry.agent * dim
        for c in range(dim):
            u[c] = a.move[c]
        if a.unsafe:
            if is_interrupted(S, list_planes(S, entry, slack, dim)):
                return INTERRUPTED
            onto_polyhedron(worst_plane, S.planes, u, dim, work)
            shorten(u, longest(S), dim)
        moved = 0 if S.workspace == NULL else keep_inside(S, entry.x, u, dim)
        if moved < 0:
            return NO_PROJECTION
        if moved and not a.unsafe:
            list_planes(S, entry, slack, dim)
        if moved or a.unsafe:
            scale_back(S, u, dim)
    return DONE


cdef inline void remember(State* S, Py_ssize_t dim) noexcept nogil:
    cdef Py_ssize_t i
    cdef double squared, lost
    cdef Memory* memory
    for i in range(S.n_agents):
        memory = S.memory + i
        squared = dot(S.agents[i].wish, S.agents[i].wish, dim)
        lost = 1 - dot(S.moves + i * dim, S.agents[i].wish, dim) / squared if squared > 1e-6 * S.max_step ** 2 else 0.0
        memory.age = memory.age + 1 if squared > 0.98 * S.max_step ** 2 else 0.0
        memory.turn += 0.3 * (clip(lost, 0.0, 1.0) - memory.turn)
        memory.delay += 0.05 * (clip(lost, 0.0, 2.0) - memory.delay)


cdef inline Outcome tick_in(
    Py_ssize_t dim, State* S, const double* x, const double* wishes
) noexcept nogil:
    cdef Outcome outcome
    sort_into_cells(&S.grid, x, S.n_agents, dim, S.separation + 2 * S.max_step)
    take_wishes(S, wishes, dim)
    if not find_contacts(S, dim):
        return INTERRUPTED
    make_way(S, dim)
    outcome = make_safe(S, x, dim)
    if outcome == DONE:
        remember(S, dim)
        S.nit += 1
    return outcome


cdef wide tick_any(State* S, const double* x, const double* wishes, Outcome* outcome) noexcept nogil:
    outcome[0] = tick_in(2, S, x, wishes) if S.dim == 2 else tick_in(3, S, x, wishes)


cdef Outcome advance(State* S, const double* positions, const double* wishes) noexcept nogil:
    cdef Outcome outcome
    tick_any(S, positions, wishes, &outcome)
    return outcome


cdef Outcome tick(State* S, const double* positions, const double* wishes) noexcept nogil:
    cdef Py_ssize_t size = S.n_agents * S.dim
    if all_within(positions, size, LARGEST) and all_within(wishes, size, LARGEST):
        return advance(S, positions, wishes)
    return REFUSED
