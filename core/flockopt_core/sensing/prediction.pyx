"""The Kalman prediction of beliefs in information form, which may be singular.

A belief that determines its state well goes through its covariance, a chunk at a time. Any other
takes a square-root form, one by one. The choice is each belief's own, so its result does not depend
on what else is in the block.

An agent's share is an n-th of its view. Predicting the view with noise Q, and keeping an n-th of
the result, is the same as predicting the share with noise n Q.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcmp, memcpy, memset

from flockopt_core.linalg.inversion cimport (
    PLANAR, PLANAR_PACKS, gather, gather_beliefs, invert, packs_to_invert,
)
from flockopt_core.linalg.lanes cimport LANES, Lanes, triangle
from flockopt_core.linalg.packs cimport PACK, clear, lane, nan_unless_below
from flockopt_core.linalg.pivoted cimport (
    CANCELLED, SINGULAR, Terms, split, subtract, terms_in, terms_size,
)
from flockopt_core.linalg.vectors cimport all_finite, all_within
from flockopt_core.sensing.beliefs cimport add_term, count_suitable
from flockopt_core.sensing.limits cimport LARGEST
from flockopt_core.sensing.sums cimport is_faint, keep_all, root_of, sums_work
from flockopt_core.support.arena cimport take_flags, take_floats
from flockopt_core.support.memory cimport reserve
from flockopt_core.support.wide cimport wide

# Up to this condition number, two inversions keep about eleven digits.
cdef double WELL_CONDITIONED = 1e5


cdef inline Py_ssize_t eliminate(
    double* table, Py_ssize_t rows, Py_ssize_t width, Py_ssize_t column
) noexcept nogil:
    # Spend one row on clearing a column, unless it is clear. Returns how many rows are left.
    cdef Py_ssize_t i, best = 0
    cdef double* row
    for i in range(rows):
        best = i if fabs(table[i * width + column]) > fabs(table[best * width + column]) else best
    cdef double* pivot = table + best * width
    if rows == 0 or pivot[column] == 0.0:
        return rows
    for i in range(rows):
        row = table + i * width
        if i != best and row[column] != 0.0:
            subtract(row, row[column] / pivot[column], pivot, width, SINGULAR)
    if best < rows - 1:
        memcpy(pivot, table + (rows - 1) * width, width * sizeof(double))
    return rows - 1


cdef bint is_regular(
    Py_ssize_t p, const double* F, const double* Q, unsigned char* invertible, double* table
) noexcept nogil:
    # Whether [F Q] has full rank. If not, a part of x' is zero, with infinite information.
    cdef Py_ssize_t k, rows = p
    for k in range(p):
        memcpy(table + 2 * k * p, F + k * p, p * sizeof(double))
        memcpy(table + (2 * k + 1) * p, Q + k * p, p * sizeof(double))
    for k in range(2 * p):
        if k == p:
            invertible[0] = rows == 0
        rows = eliminate(table, rows, 2 * p, k)
    return rows == 0


def first_degenerate(const double[:, :, ::1] F, const double[:, :, ::1] Q):
    """The first model that would fix some direction of its state exactly, or -1."""
    cdef Py_ssize_t k, p = F.shape[1]
    cdef unsigned char invertible
    cdef list memory = []
    cdef double* table = <double*>reserve(memory, 2 * p * p * sizeof(double))
    for k in range(F.shape[0]):
        if not is_regular(p, &F[k, 0, 0], &Q[k, 0, 0], &invertible, table):
            return k
    return -1


cdef inline double weighted_dot(
    const double* x, const double* y, const double* weights, Py_ssize_t n
) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t k
    for k in range(n):
        total += weights[k] * x[k] * y[k]
    return total


cdef void predict_by_roots(
    Py_ssize_t p, double* belief, double* surplus, const double* F, const double* Q, double* work
) noexcept nogil:
    # Each row [e, g, z] of the table is an equation g @ x' = z + e @ errors, in 2 p independent
    # errors: the belief's and the noise's. Where the belief says nothing, the error is unbounded,
    # and costs one equation. Weighted Gram-Schmidt (Thornton) makes the others independent. They
    # are then measurements of x', so the new matrix is a sum of squares.
    cdef Py_ssize_t i, j, k, r, rows = p, count = 0, width = 3 * p + 1, size = triangle(p) + p
    cdef Terms terms = terms_in(work, p)
    cdef Py_ssize_t* pivots = <Py_ssize_t*>(work + terms_size(p))
    cdef double* variances = work + terms_size(p) + p
    cdef double* table = variances + 2 * p
    cdef double* measurements = table + p * width
    cdef double* rest = measurements + p * (p + 2)
    cdef double* term
    cdef double* row
    cdef double variance, shared
    cdef bint is_sound = not is_faint(p, belief, rest)
    memset(variances, 0, (2 * p + p * width) * sizeof(double))
    split(p, Q, &terms)
    memcpy(variances + p, terms.weight, terms.rank * sizeof(double))
    for i in range(p):
        row = table + i * width
        memcpy(row, F + i * p, p * sizeof(double))
        for r in range(terms.rank):
            row[p + r] = terms.rows[r * p + i]
        row[2 * p + i], variances[i] = 1.0, INFINITY

    for r in range(root_of(p, belief, surplus, measurements, pivots, rest)):
        term, k = measurements + r * (p + 2), pivots[r]  # term @ x takes coordinate k's place.
        variances[k], term[k] = 1 / term[p + 1], 0.0
        for i in range(p):
            row = table + i * width
            subtract(row, row[k], term, p, SINGULAR)
            row[3 * p] += row[k] * term[p]
    for k in range(p):
        if variances[k] == INFINITY:
            rows, variances[k] = eliminate(table, rows, width, k), 0.0

    memset(belief, 0, size * sizeof(double))
    if surplus != NULL:
        memset(surplus, 0, size * sizeof(double))
    for i in range(rows):
        row = table + i * width
        variance = max(weighted_dot(row, row, variances, 2 * p), 1 / LARGEST)
        if variance < INFINITY:
            add_term(p, belief, row + 2 * p, row[3 * p], 1 / variance)
            memcpy(measurements + count * (p + 2), row + 2 * p, (p + 1) * sizeof(double))
            measurements[count * (p + 2) + p + 1], count = 1 / variance, count + 1
            for j in range(i + 1, rows):
                shared = weighted_dot(row, table + j * width, variances, 2 * p)
                subtract(table + j * width, shared / variance, row, width, CANCELLED)
    if is_sound and all_finite(belief, size):
        keep_all(p, belief, measurements, count, surplus, rest)
    if surplus != NULL and not all_finite(surplus, size):
        memset(surplus, 0, size * sizeof(double))
    if not all_finite(belief, size):  # The state has left the range of a double, and is unknown.
        memset(belief, 0, size * sizeof(double))


cdef inline void propagate(
    Py_ssize_t p, const Pack* F, const Pack* Q, const Pack* old, Pack* new, Pack* row
) noexcept nogil:
    # new = F @ P @ F.T + Q, F @ x for old = P, x
    cdef Py_ssize_t a, b, k
    cdef Pack total
    for a in range(p):
        for b in range(p + 1):
            total = F[a * p] * old[triangle(b)]
            for k in range(1, p):
                total += F[a * p + k] * old[triangle(max(b, k)) + min(b, k)]
            row[b] = total
        new[triangle(p) + a] = row[p]
        for b in range(p):
            if b <= a:
                total = Q[a * p + b]
                for k in range(p):
                    total += row[k] * F[b * p + k]
                new[triangle(a) + b] = total


cdef inline void load_model(
    Py_ssize_t p, const Motion* motion, Py_ssize_t first, Pack* model
) noexcept nogil:
    # That of each of a pack's beliefs.
    cdef Py_ssize_t[PACK] starts
    cdef Py_ssize_t i
    for i in range(PACK):
        starts[i] = 0 if motion.alike else (first + i) % motion.m * p * p
    gather(motion.F, starts, p * p, model)
    gather(motion.Q, starts, p * p, model + p * p)


cdef inline void predict_one(
    const Motion* motion, double* belief, double* surplus, Py_ssize_t number
) noexcept nogil:
    cdef Py_ssize_t p = motion.p, state = 0 if motion.alike else number % motion.m
    if not (motion.invertible[state] and all_within(belief, triangle(p) + p, 0.0)):
        predict_by_roots(
            p, belief, surplus, motion.F + state * p * p, motion.Q + state * p * p, motion.work
        )


cdef inline void predict_chunk(
    Py_ssize_t p, const Motion* motion, double* beliefs, Py_ssize_t first, Py_ssize_t stop,
    double* doubts, Pack* work,
) noexcept nogil:
    # Those from `first` to `stop`, but for any whose `doubts` become NaN. An inversion is a long
    # chain of dependent steps, so each stage takes several packs, and the processor overlaps them.
    cdef Py_ssize_t a, i, k, at, size = triangle(p) + p, packs = (stop - first + PACK - 1) // PACK
    cdef Pack* moments = motion.packs
    cdef Pack doubt
    for k in range(packs):
        at = first + k * PACK
        clear(&doubt)
        gather_beliefs(beliefs + at * size, size, stop - at, work)
        invert(p, work, WELL_CONDITIONED, &doubt)
        if not motion.alike:
            load_model(p, motion, at, motion.model)
        propagate(p, motion.model, motion.model + p * p, work, moments + k * size, work + size)
        (<Pack*>doubts)[k] = doubt
    for k in range(packs):
        doubt = (<Pack*>doubts)[k]
        for a in range(size):
            work[a] = moments[k * size + a]
        invert(p, work, WELL_CONDITIONED, &doubt)
        for a in range(p):
            doubt += nan_unless_below(work[triangle(a) + a], LARGEST)
            doubt += work[triangle(p) + a] - work[triangle(p) + a]  # NaN unless it is finite.
        (<Pack*>doubts)[k] = doubt
        for i in range(PACK):
            at = first + k * PACK + i
            if at < stop and doubts[k * PACK + i] == 0.0:
                for a in range(size):
                    beliefs[at * size + a] = lane(work[a], i)


cdef wide predict_in_packs(
    Motion motion, double* beliefs, Py_ssize_t first, Py_ssize_t stop, double* doubts
) noexcept nogil:
    cdef Pack[PLANAR_PACKS] planar
    if motion.p == PLANAR:
        predict_chunk(PLANAR, &motion, beliefs, first, stop, doubts, planar)
    else:
        predict_chunk(motion.p, &motion, beliefs, first, stop, doubts, motion.pack_work)


cdef void lay_out(Motion* motion, Arena* arena) noexcept nogil:
    cdef Py_ssize_t m = motion.m, p = motion.p
    motion.F, motion.Q = take_floats(arena, m * p * p), take_floats(arena, m * p * p)
    motion.given, motion.invertible = take_floats(arena, m * p * p), take_flags(arena, m)
    motion.model = <Pack*>take_floats(arena, PACK * 2 * p * p)
    motion.packs = <Pack*>take_floats(arena, LANES * (triangle(p) + p))
    motion.pack_work = <Pack*>take_floats(arena, PACK * packs_to_invert(p))
    motion.work = take_floats(arena, terms_size(p) + p * (4 * p + 6) + sums_work(p))


cdef bint accept(Motion* motion, Matrices transition, Matrices noise) noexcept nogil:
    cdef Py_ssize_t e, state, p = motion.p, n_bytes = p * p * sizeof(double)
    cdef bint alike = transition.stride == noise.stride == 0
    cdef bint known = motion.ready and alike == motion.alike, changed = False
    cdef const double* F
    cdef const double* Q
    for state in range(1 if alike else motion.m):
        F, Q = transition.first + state * transition.stride, noise.first + state * noise.stride
        if known and not (
            memcmp(F, motion.F + state * p * p, n_bytes)
            or memcmp(Q, motion.given + state * p * p, n_bytes)
        ):
            continue
        motion.ready, changed = False, True
        if not (
            all_within(F, p * p, LARGEST) and count_suitable(Q, NULL, 1, p, motion.work)
            and is_regular(p, F, Q, motion.invertible + state, motion.work)
        ):
            return False
        memcpy(motion.F + state * p * p, F, n_bytes)
        memcpy(motion.given + state * p * p, Q, n_bytes)
        for e in range(p * p):
            motion.Q[state * p * p + e] = motion.n_agents * Q[e]
    if changed:
        motion.ready, motion.alike = True, alike
        load_model(p, motion, 0, motion.model)
    return True


cdef bint predict(
    const Motion* motion, double* beliefs, double* surplus, bint has_surplus, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t k, stop, first = 0, size = triangle(motion.p) + motion.p
    cdef bint has_more = False
    cdef Lanes doubts
    cdef double* own
    while first < count:
        stop = min(first + LANES, count)
        predict_in_packs(motion[0], beliefs, first, stop, doubts)
        for k in range(first, stop):
            own = NULL if surplus == NULL else surplus + k * size
            if doubts[k - first] != 0.0:
                predict_one(motion, beliefs + k * size, own, k)
                has_more |= own != NULL and not all_within(own, size, 0.0)
            elif has_surplus:
                memset(own, 0, size * sizeof(double))
        first = stop
    return has_more
