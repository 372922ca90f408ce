"""One tick of multi-target tracking by online dual ascent.

Agents at x choose moves u. With s the longest step, y the targets, w the weights of agents on
targets and c the cohesion, the tick's problem is

    minimise    sum_i  c |x_i + u_i - mean(x + u)|^2 + |u_i|^2
    subject to  |u_i| <= s                                      (duals lambda_i)
                sum_i w_ij |x_i + u_i - y_j|^2 <= rho^2         (duals nu_j)

At c = 1 this is (50) of Bedi, Sarma and Rajawat, "Tracking moving agents via inexact online
gradient descent algorithm", with gamma = n / 2, divided by n / 2. A tick minimises the Lagrangian
at the present duals, and then takes one step in the duals. The minimiser solves

    D_i u_i - c mean(u) = b_i,   where   D_i = a_i + lambda_i,
    a_i = 1 + c + sum_j nu_j w_ij,       b_i = c (mean(x) - x_i) + sum_j nu_j w_ij (y_j - x_i).

The matrix is diagonal plus rank one, so the Sherman-Morrison formula solves it in O(n). Below,
`stiffness` is a and `force` is b.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport exp, fabs, sqrt
from libc.string cimport memcpy

from flockopt_core.collisions cimport tick as collisions
from flockopt_core.linalg.vectors cimport all_within, divide
from flockopt_core.support.arena cimport take_floats, take_indices
from flockopt_core.support.dimensions cimport (
    Dim, Dim1, Dim2, Dim3, Dim4, DimAny, dimension, squared_distance,
)
from flockopt_core.support.wide cimport wide
from flockopt_core.tracking cimport assignment

cdef double LARGEST = 1e100  # Keeps every square in range.
cdef double DUAL_CAP = 1e8   # Keeps the dual of a target that cannot be caught from winding up.


cdef void lay_out(State* S, Arena* arena) noexcept nogil:
    cdef Py_ssize_t n = S.n_agents, m = S.n_targets, dim = S.dim
    S.positions, S.speed_duals = take_floats(arena, n * dim), take_floats(arena, n)
    S.target_duals, S.agent_of = take_floats(arena, m), take_indices(arena, m)
    S.mean_move = take_floats(arena, dim)
    S.centre, S.pulled = take_floats(arena, dim), take_floats(arena, dim)
    S.live, S.live_targets = take_indices(arena, m), take_floats(arena, m * dim)
    S.start, S.force = take_floats(arena, n * dim), take_floats(arena, n * dim)
    S.stiffness, S.weights = take_floats(arena, n), take_floats(arena, n)
    assignment.lay_out(&S.matching, max(n, m), dim, arena)


cdef void start(State* S, const double* positions) noexcept nogil:
    cdef Py_ssize_t j
    memcpy(S.positions, positions, S.n_agents * S.dim * sizeof(double))
    for j in range(S.n_targets):
        S.agent_of[j] = -1
    assignment.reset(&S.matching, 0, S.n_agents)


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef inline double aim(const Settings* settings) noexcept nogil:
    # rho: close enough that the target is still covered after its own next move.
    return max((settings.radius - settings.max_step) / 2, settings.radius / 10)


cdef inline void gather_targets(
    Dim* tag, State* S, const double* targets, const unsigned char* active
) noexcept nogil:
    cdef Py_ssize_t j, c, count = 0, dim = dimension(tag, S.dim)
    cdef bint changed = False
    for j in range(S.n_targets):
        if active != NULL and not active[j]:
            S.target_duals[j], S.agent_of[j] = 0.0, -1
            continue
        changed |= count >= S.n_live or S.live[count] != j
        S.live[count] = j
        for c in range(dim):
            S.live_targets[count * dim + c] = targets[j * dim + c]
        count += 1
    if changed or count != S.n_live:
        assignment.reset(&S.matching, min(count, S.n_agents), max(count, S.n_agents))
    S.n_live = count


cdef inline Py_ssize_t side_by_side(Dim* tag) noexcept nogil:
    # How many columns are summed at once: all, if their number is a constant.
    return dimension(tag, 1)


cdef enum:
    WIDEST = 4  # The most columns that `column_sums` takes.
    MANY = 16384  # Agents. More go in runs
    RUN = 256     # of so many.


cdef inline void column_sums(
    const double* x, Py_ssize_t n, Py_ssize_t stride, Py_ssize_t width, const double* origin,
    const double* weights, double* totals,
) noexcept nogil:
    # totals = weights @ (x[:, :width] - origin), for rows that are `stride` apart. `origin` and
    # `weights` may be NULL. Four rows are added at a time, so that no sum waits for the last.
    cdef double[4 * WIDEST] sums
    cdef double[WIDEST] zero
    cdef Py_ssize_t i, k, c
    for c in range(width):
        zero[c] = 0.0 if origin == NULL else origin[c]
        for k in range(4):
            sums[k * width + c] = 0.0
    for i in range(n // 4):
        for k in range(4):
            for c in range(width):
                sums[k * width + c] += (x[(4 * i + k) * stride + c] - zero[c]) * (
                    1.0 if weights == NULL else weights[4 * i + k]
                )
    for i in range(n - n % 4, n):
        for c in range(width):
            sums[c] += (x[i * stride + c] - zero[c]) * (1.0 if weights == NULL else weights[i])
    for c in range(width):
        totals[c] = (sums[c] + sums[width + c]) + (sums[2 * width + c] + sums[3 * width + c])


cdef inline void add_column_sums(
    Dim* tag, State* S, const double* x, Py_ssize_t n, const double* origin, const double* weights,
    double* totals,
) noexcept nogil:
    # The same, added to the totals, for all the columns.
    cdef Py_ssize_t k, c, dim = dimension(tag, S.dim), width = side_by_side(tag)
    cdef double[WIDEST] sums
    for k in range(dim // width):
        column_sums(x, n, dim, width, origin, weights, sums)
        for c in range(width):
            totals[k * width + c] += sums[c]
        x += width
        if origin != NULL:
            origin += width


cdef inline void begin_tick(Dim* tag, State* S, const double* x) noexcept nogil:
    # Clear the sums, and find the centre, x.mean(0). It is taken about x[0], for accuracy.
    cdef Py_ssize_t c, dim = dimension(tag, S.dim)
    S.slack = 0.0
    for c in range(dim):
        S.centre[c] = S.pulled[c] = 0.0
    add_column_sums(tag, S, x, S.n_agents, x, NULL, S.centre)
    for c in range(dim):
        S.centre[c] = x[c] + S.centre[c] / S.n_agents


# The next stages each take a run of n agents, from `first` on. Its x and its scratch begin at 0.

cdef inline void pull_together(Dim* tag, State* S, const double* x, Py_ssize_t n) noexcept nogil:
    # a = 1 + c;  b = c * (centre - x)
    cdef Py_ssize_t i, c, k, dim = dimension(tag, S.dim), width = side_by_side(tag)
    cdef double cohesion = S.settings.cohesion
    cdef double[WIDEST] centre
    cdef double* b = S.force
    for k in range(dim // width):
        for c in range(width):
            centre[c] = S.centre[k * width + c]
        for i in range(n):
            for c in range(width):
                b[i * dim + c] = cohesion * (centre[c] - x[i * dim + c])
        x, b = x + width, b + width
    for i in range(n):
        S.stiffness[i] = 1.0 + cohesion


cdef inline void pull(
    State* S, Py_ssize_t i, double strength, const double* x, const double* y, Py_ssize_t dim
) noexcept nogil:
    cdef Py_ssize_t c
    S.stiffness[i] += strength
    for c in range(dim):
        S.force[i * dim + c] += strength * (y[c] - x[i * dim + c])


cdef inline void pull_to_targets(
    Dim* tag, State* S, const double* x, Py_ssize_t first, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i, k, dim = dimension(tag, S.dim)
    if S.n_live <= n:
        for k in range(S.n_live):
            i = S.matching.column_of[k] - first
            if 0 <= i < n:
                pull(S, i, S.target_duals[S.live[k]], x, S.live_targets + k * dim, dim)
        return
    for i in range(n):
        k = (S.matching.row_of if S.n_live <= S.n_agents else S.matching.column_of)[first + i]
        if k >= 0:
            pull(S, i, S.target_duals[S.live[k]], x, S.live_targets + k * dim, dim)


cdef inline void fit_speed_duals(
    Dim* tag, State* S, Py_ssize_t first, Py_ssize_t n
) noexcept nogil:
    # If the team moves as it did last time, this lambda makes |u_i| <= s exactly.
    cdef Py_ssize_t i, c, dim = dimension(tag, S.dim)
    cdef double squared, cohesion = S.settings.cohesion, per_step = 1 / S.settings.max_step
    for i in range(n):
        squared = 0.0
        for c in range(dim):
            squared += (S.force[i * dim + c] + cohesion * S.mean_move[c]) ** 2
        S.speed_duals[first + i] = max(sqrt(squared) * per_step - S.stiffness[i], 0.0)


cdef inline void stiffen(State* S, Py_ssize_t first, Py_ssize_t n) noexcept nogil:
    # stiffness = D;  weights = 1 / D
    cdef Py_ssize_t i
    for i in range(n):
        S.stiffness[i] += S.speed_duals[first + i]
        S.weights[i] = 1.0 / S.stiffness[i]


cdef inline void add_up(Dim* tag, State* S, Py_ssize_t n) noexcept nogil:
    # slack += (1 - c / D).sum();  pulled += (b / D).sum(0)
    cdef double slack
    column_sums(S.stiffness, n, 1, 1, &S.settings.cohesion, S.weights, &slack)
    S.slack += slack
    add_column_sums(tag, S, S.force, n, NULL, S.weights, S.pulled)


cdef inline void solve_moves(Dim* tag, State* S, Py_ssize_t n) noexcept nogil:
    # force = u = (b + c * mean(u)) / D, where mean(u) = pulled / slack
    cdef Py_ssize_t i, c, k, dim = dimension(tag, S.dim), width = side_by_side(tag)
    cdef double[WIDEST] along
    cdef double* b = S.force
    cdef const double* inverse = S.weights
    for k in range(dim // width):
        for c in range(width):
            along[c] = S.settings.cohesion / S.slack * S.pulled[k * width + c]
        for i in range(n):
            for c in range(width):
                b[i * dim + c] = (b[i * dim + c] + along[c]) * inverse[i]
        b += width


cdef inline bint keep_apart(State* S, const double* x) noexcept nogil:
    # Make the moves safe, unless that is interrupted. Shortening them afterwards keeps them so.
    if S.guard == NULL:
        return True
    if collisions.advance(S.guard, x, S.force) != DONE:
        return False
    memcpy(S.force, S.guard.moves, S.n_agents * S.dim * sizeof(double))
    return True


cdef inline void move(
    Dim* tag, State* S, const double* x, Py_ssize_t first, Py_ssize_t n
) noexcept nogil:
    # positions = x + u, with each u clipped to the longest step
    cdef Py_ssize_t i, c, dim = dimension(tag, S.dim)
    cdef double s = S.settings.max_step, squared, size, limit
    cdef double* u = S.force
    for i in range(n):
        squared, size = 0.0, dim * s
        for c in range(dim):
            squared += u[i * dim + c] ** 2
            size += fabs(x[i * dim + c])
        limit = max(s - 2 * DBL_EPSILON * size, 0.0)  # So that rounding cannot break the limit.
        limit = limit / sqrt(squared) if squared > limit * limit else 1.0
        for c in range(dim):
            u[i * dim + c] *= limit
    for i in range(n * dim):
        S.positions[first * dim + i] = x[i] + u[i]
    if first == 0:
        for c in range(dim):
            S.mean_move[c] = 0.0
    add_column_sums(tag, S, u, n, NULL, NULL, S.mean_move)
    if first + n == S.n_agents:
        divide(S.mean_move, S.n_agents, dim)


cdef inline bint move_all(Dim* tag, State* S, const double* x) noexcept nogil:
    # The scratch of a large team would not stay in the cache. So it goes in runs, and works out
    # each run's scratch a second time. The guard needs all the moves at once.
    cdef Py_ssize_t k, n, dim = dimension(tag, S.dim)
    cdef Py_ssize_t run = RUN if S.n_agents > MANY and S.guard == NULL else S.n_agents
    cdef Py_ssize_t n_runs = (S.n_agents + run - 1) // run
    cdef const double* own
    begin_tick(tag, S, x)
    for k in range(n_runs):
        own, n = x + k * run * dim, min(run, S.n_agents - k * run)
        pull_together(tag, S, own, n)
        pull_to_targets(tag, S, own, k * run, n)
        fit_speed_duals(tag, S, k * run, n)
        stiffen(S, k * run, n)
        add_up(tag, S, n)
    for k in range(n_runs):
        own, n = x + k * run * dim, min(run, S.n_agents - k * run)
        if n_runs > 1:
            pull_together(tag, S, own, n)
            pull_to_targets(tag, S, own, k * run, n)
            stiffen(S, k * run, n)
        solve_moves(tag, S, n)
        if not keep_apart(S, x):
            return False
        move(tag, S, own, k * run, n)
    return True


cdef Outcome assignment_tick(Dim* tag, State* S, const double* x) noexcept nogil:
    cdef Py_ssize_t i, j, k, dim = dimension(tag, S.dim)
    cdef bint few_targets = S.n_live <= S.n_agents
    cdef double rho = aim(&S.settings), own = 1.0 + S.settings.cohesion, ratio
    cdef double* nu = S.target_duals
    cdef const double* y
    if few_targets:
        S.matching.rows, S.matching.columns = S.live_targets, x
    else:
        S.matching.rows, S.matching.columns = x, S.live_targets
    if not assignment.solve(&S.matching):
        return INTERRUPTED

    # An agent ends at a distance from its target that is inversely proportional to nu + own. So
    # multiplying nu + own by (distance / rho) is Newton's step toward the distance rho.
    for k in range(S.n_live):
        j, y = S.live[k], S.live_targets + k * dim
        i = S.matching.column_of[k] if few_targets else S.matching.row_of[k]
        if i < 0:
            nu[j] = 0.0
        elif S.agent_of[j] < 0:  # A new target gets its first Newton step at once.
            ratio = sqrt(squared_distance(x + i * dim, y, dim)) / rho
            nu[j] = own * clip(ratio - 1.0, 0.0, DUAL_CAP)
        S.agent_of[j] = i

    if not move_all(tag, S, x):
        return INTERRUPTED

    for k in range(S.n_live):
        j = S.live[k]
        i = S.agent_of[j]
        if i >= 0:
            y = S.live_targets + k * dim
            ratio = sqrt(squared_distance(S.positions + i * dim, y, dim)) / rho
            nu[j] = clip((nu[j] + own) * clip(ratio, 0.5, 2.0) - own, 0.0, own * DUAL_CAP)
    return DONE


cdef inline Py_ssize_t sigmoid_weights(
    State* S, const double* x, const double* y, Py_ssize_t dim
) noexcept nogil:
    # w = 1 / (1 + exp(z)) with z = steepness * (distance / radius - 1), normalised to sum to one.
    # Numerator and denominator are divided by exp(min z), or far targets would give 0 / 0.
    # Returns the agent of greatest weight.
    cdef Py_ssize_t i, nearest = 0
    cdef double shift, one, total = 0.0
    cdef double* w = S.weights
    for i in range(S.n_agents):
        w[i] = sqrt(squared_distance(x + i * dim, y, dim)) / S.settings.radius - 1.0
        w[i] *= S.settings.steepness
        if w[i] < w[nearest]:
            nearest = i
    shift = max(w[nearest], 0.0)
    one = exp(-shift)
    for i in range(S.n_agents):
        w[i] = 1.0 / (one + exp(w[i] - shift)) if w[i] - shift < 100.0 else 0.0
        total += w[i]
    for i in range(S.n_agents):
        w[i] /= total
    return nearest


cdef inline double ascend(const Settings* settings, double dual, double excess) noexcept nogil:
    # A constraint's relative excess is capped: otherwise one bad tick would raise the dual so far
    # that it took thousands of ticks to come down.
    return clip(dual + settings.step_size * min(excess, 4.0), 0.0, DUAL_CAP)


cdef Outcome sigmoid_tick(Dim* tag, State* S, const double* measured) noexcept nogil:
    cdef Py_ssize_t i, j, k, c, n = S.n_agents, dim = dimension(tag, S.dim)
    cdef double rho = aim(&S.settings), s = S.settings.max_step, squared
    cdef const double* x = S.start
    cdef const double* y
    memcpy(S.start, measured, n * dim * sizeof(double))

    begin_tick(tag, S, x)
    pull_together(tag, S, x, n)
    for k in range(S.n_live):
        j, y = S.live[k], S.live_targets + k * dim
        S.agent_of[j] = sigmoid_weights(S, x, y, dim)
        for i in range(n):
            pull(S, i, S.target_duals[j] * S.weights[i], x, y, dim)

    stiffen(S, 0, n)
    add_up(tag, S, n)
    solve_moves(tag, S, n)
    for i in range(n):
        squared = 0.0
        for c in range(dim):
            squared += (S.force[i * dim + c] / s) ** 2
        S.speed_duals[i] = ascend(&S.settings, S.speed_duals[i], squared - 1.0)
    if not keep_apart(S, x):
        return INTERRUPTED
    move(tag, S, x, 0, n)

    for k in range(S.n_live):
        j, y = S.live[k], S.live_targets + k * dim
        sigmoid_weights(S, x, y, dim)  # Again, so that memory stays linear.
        squared = 0.0
        for i in range(n):
            squared += S.weights[i] * squared_distance(S.positions + i * dim, y, dim)
        S.target_duals[j] = ascend(&S.settings, S.target_duals[j], squared / rho / rho - 1.0)
    return DONE


cdef inline Outcome checked_tick(
    Dim* tag, State* S, const double* targets, const unsigned char* active, const double* measured
) noexcept nogil:
    cdef Py_ssize_t j, dim = dimension(tag, S.dim)
    cdef const double* x = measured if measured != NULL else S.positions
    cdef Outcome outcome
    if measured != NULL and not all_within(measured, S.n_agents * dim, LARGEST):
        return REFUSED
    for j in range(S.n_targets):
        if (active == NULL or active[j]) and not all_within(targets + j * dim, dim, LARGEST):
            return REFUSED
    gather_targets(tag, S, targets, active)
    outcome = sigmoid_tick(tag, S, x) if S.settings.sigmoid else assignment_tick(tag, S, x)
    S.nit += outcome == DONE
    return outcome


cdef wide tick_any(
    State* S, const double* targets, const unsigned char* active, const double* measured,
    Outcome* outcome,
) noexcept nogil:
    if S.dim == 1:
        outcome[0] = checked_tick(<Dim1*>NULL, S, targets, active, measured)
    elif S.dim == 2:
        outcome[0] = checked_tick(<Dim2*>NULL, S, targets, active, measured)
    elif S.dim == 3:
        outcome[0] = checked_tick(<Dim3*>NULL, S, targets, active, measured)
    elif S.dim == 4:
        outcome[0] = checked_tick(<Dim4*>NULL, S, targets, active, measured)
    else:
        outcome[0] = checked_tick(<DimAny*>NULL, S, targets, active, measured)


cdef Outcome tick(
    State* S, const double* targets, const unsigned char* active, const double* measured
) noexcept nogil:
    cdef Outcome outcome
    tick_any(S, targets, active, measured, &outcome)
    return outcome


cdef void find_covered(const State* S, unsigned char* covered) noexcept nogil:
    cdef Py_ssize_t i, j, k, dim = S.dim
    cdef double reach = S.settings.radius ** 2
    cdef const double* y
    for j in range(S.n_targets):
        covered[j] = False
    for k in range(S.n_live):
        j, y = S.live[k], S.live_targets + k * dim
        i = max(S.agent_of[j], 0)  # Its own agent is by far the likeliest.
        covered[j] = squared_distance(S.positions + i * dim, y, dim) <= reach
        i = 0
        while not covered[j] and i < S.n_agents:
            covered[j] = squared_distance(S.positions + i * dim, y, dim) <= reach
            i += 1
