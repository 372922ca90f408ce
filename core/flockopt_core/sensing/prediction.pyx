"""The Kalman prediction of beliefs in information form, which may be singular.

A belief that determines its state well goes through its covariance, a chunk at a time. Any other
takes a square-root form, one by one. The choice is each belief's own, so its result does not depend
on what else is in the block.

An agent's share is an n-th of its view. Predicting the view with noise Q, and keeping an n-th of
the result, is the same as predicting the share with noise n Q.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs
from libc.string cimport memcmp, memcpy, memset

from flockopt_core.sensing.filter cimport count_suitable
from flockopt_core.sensing.inversion cimport add_product, gather, inversion_rows, invert, put, scatter
from flockopt_core.sensing.lanes cimport LANES, reserve, reserve_floats, reserve_lanes, triangle
from flockopt_core.sensing.limits cimport LARGEST
from flockopt_core.sensing.terms cimport (
    Terms, add_term, split, subtract, terms_in, terms_size,
)
from flockopt_core.vectors cimport all_finite, all_within
from flockopt_core.wide cimport wide

# Up to this condition number, two inversions keep about eleven digits.
cdef double WELL_CONDITIONED = 1e5


cdef inline Py_ssize_t eliminate(
    double* table, Py_ssize_t rows, Py_ssize_t width, Py_ssize_t column
) noexcept nogil:
    # Spend one row on clearing a column, unless it is clear. Returns how many rows are left.
    cdef Py_ssize_t i, best = 0
    for i in range(rows):
        best = i if fabs(table[i * width + column]) > fabs(table[best * width + column]) else best
    cdef double* pivot = table + best * width
    if rows == 0 or pivot[column] == 0.0:
        return rows
    for i in range(rows):
        if i != best and table[i * width + column] != 0.0:
            subtract(table + i * width, table[i * width + column] / pivot[column], pivot, width)
    if best < rows - 1:
        memcpy(pivot, table + (rows - 1) * width, width * sizeof(double))
    return rows - 1


cdef bint is_regular(
    Py_ssize_t p, const double* F, const double* Q, unsigned char* invertible, double* table
) noexcept nogil:
    # Whether [F Q] has full rank. If not, a part of x' is exactly zero: its information is infinite.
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
    cdef double* table = reserve_floats(memory, 2 * p * p)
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
    Py_ssize_t p, double* belief, const double* F, const double* Q, double* work
) noexcept nogil:
    # Each row [e, g, z] of the table is an equation g @ x' = z + e @ errors, in 2 p independent
    # errors: the belief's and the noise's. Where the belief says nothing, the error is unbounded,
    # and costs one equation. Weighted Gram-Schmidt (Thornton) makes the others independent. They
    # are then measurements of x', so the new matrix is a sum of squares.
    cdef Py_ssize_t i, j, k, r, rows = p, width = 3 * p + 1, size = triangle(p) + p
    cdef Terms terms = terms_in(work, p)
    cdef double* matrix = work + terms_size(p)
    cdef double* variances = matrix + p * p
    cdef double* table = variances + 2 * p
    cdef double* vector = belief + triangle(p)
    cdef double* row
    cdef double variance, shared
    memset(variances, 0, (2 * p + p * width) * sizeof(double))
    split(p, Q, &terms)
    memcpy(variances + p, terms.weight, terms.rank * sizeof(double))
    for i in range(p):
        row = table + i * width
        memcpy(row, F + i * p, p * sizeof(double))
        for r in range(terms.rank):
            row[p + r] = terms.rows[r * p + i]
        row[2 * p + i], variances[i] = 1.0, INFINITY
        memcpy(matrix + i * p, belief + triangle(i), (i + 1) * sizeof(double))

    split(p, matrix, &terms)
    for r in range(terms.rank):  # terms.rows[r] @ x takes the place of coordinate k.
        k = terms.pivot[r]
        variances[k], terms.rows[r * p + k] = 1 / terms.weight[r], 0.0
        subtract(vector, vector[k], terms.rows + r * p, p)
        for i in range(p):
            row = table + i * width
            subtract(row, row[k], terms.rows + r * p, p)
            row[3 * p] += row[k] * (vector[k] * variances[k])
    for k in range(p):
        if variances[k] == INFINITY:
            rows, variances[k] = eliminate(table, rows, width, k), 0.0

    memset(belief, 0, size * sizeof(double))
    for i in range(rows):
        row = table + i * width
        variance = max(weighted_dot(row, row, variances, 2 * p), 1 / LARGEST)
        if variance < INFINITY:
            add_term(p, belief, row + 2 * p, row[3 * p], 1 / variance)
            for j in range(i + 1, rows):
                shared = weighted_dot(row, table + j * width, variances, 2 * p)
                subtract(table + j * width, shared / variance, row, width)
    if not all_finite(belief, size):  # The state has left the range of a double, and is unknown.
        memset(belief, 0, size * sizeof(double))


cdef inline void propagate(
    Py_ssize_t p, const Py_ssize_t* columns, Lanes* F, Lanes* Q, Lanes* old, Lanes* new, Lanes* FP
) noexcept nogil:
    # new = F @ P @ F.T + Q, F @ x for old = P, x. Most of a motion model's F is zero.
    cdef Py_ssize_t a, b, i
    cdef const Py_ssize_t* k
    cdef Lanes total
    for a in range(p):
        for b in range(p + 1):
            for i in range(LANES):
                total[i] = 0.0
            k = columns + a * (p + 1)
            while k[0] >= 0:
                add_product(total, F[a * p + k[0]], old[triangle(max(b, k[0])) + min(b, k[0])])
                k += 1
            put(FP[b], total)
        put(new[triangle(p) + a], FP[p])
        for b in range(a + 1):
            put(total, Q[triangle(a) + b])
            k = columns + b * (p + 1)
            while k[0] >= 0:
                add_product(total, FP[k[0]], F[b * p + k[0]])
                k += 1
            put(new[triangle(a) + b], total)


cdef void load_models(const Motion* motion, Py_ssize_t first) noexcept nogil:
    # Those of the beliefs from `first` on, one in each lane.
    cdef Py_ssize_t a, b, i, at, p = motion.p
    for i in range(LANES):
        at = 0 if motion.alike else (first + i) % motion.m * p * p
        for a in range(p):
            for b in range(p):
                motion.lanes[a * p + b][i] = motion.F[at + a * p + b]
            for b in range(a + 1):
                motion.lanes[p * p + triangle(a) + b][i] = motion.Q[at + a * p + b]


cdef inline void predict_chunk(
    Py_ssize_t p, const Motion* motion, double* beliefs, Py_ssize_t count, double* doubt
) noexcept nogil:
    # All but those for which `doubt` becomes NaN.
    cdef Py_ssize_t a, i, size = triangle(p) + p
    cdef Lanes* noise = motion.lanes + p * p
    cdef Lanes* first = noise + triangle(p)
    cdef Lanes* second = first + size
    cdef Lanes* work = second + size
    cdef Lanes flags
    for i in range(LANES):
        flags[i] = 0.0
    gather(beliefs, size, count, first)
    invert(p, first, second, True, WELL_CONDITIONED, flags, work)
    propagate(p, motion.columns, motion.lanes, noise, second, first, work)
    invert(p, first, second, True, WELL_CONDITIONED, flags, work)
    for a in range(p):  # A matrix or a vector that is out of range is in doubt too.
        for i in range(LANES):
            flags[i] += 0.0 * second[triangle(p) + a][i]
            flags[i] = flags[i] if second[triangle(a) + a][i] <= LARGEST else NAN
    for i in range(count):
        if flags[i] == 0.0:
            scatter(second, size, i, beliefs + i * size)
    put(doubt, flags)


cdef wide predict_in_lanes(
    Motion motion, double* beliefs, Py_ssize_t count, double* doubt
) noexcept nogil:
    if motion.p == 4:  # Position and velocity in the plane.
        predict_chunk(4, &motion, beliefs, count, doubt)
    else:
        predict_chunk(motion.p, &motion, beliefs, count, doubt)


@cython.final
@cython.auto_pickle(False)
cdef class Predictor:
    """Predicts the shares of m states of dimension p that `n_total` agents hold."""

    def __cinit__(self, Py_ssize_t n_total, Py_ssize_t m, Py_ssize_t p):
        cdef Motion* motion = &self.motion
        cdef list memory = []
        motion.m, motion.p, self.n_total, self.memory = m, p, n_total, memory
        motion.F, motion.Q = reserve_floats(memory, m * p * p), reserve_floats(memory, m * p * p)
        motion.invertible = <unsigned char*>reserve(memory, m)
        motion.columns = <Py_ssize_t*>reserve(memory, p * (p + 1) * sizeof(Py_ssize_t))
        motion.lanes = reserve_lanes(memory, p * p + 3 * triangle(p) + 2 * p + inversion_rows(p))
        motion.work = reserve_floats(memory, terms_size(p) + p * (4 * p + 3))
        self.given = reserve_floats(memory, m * p * p)

    cdef bint accept(self, Matrices transition, Matrices noise) noexcept nogil:
        # Take the model, if it is good. One that is as it was last time is not checked again.
        cdef Motion* motion = &self.motion
        cdef Py_ssize_t e, state, p = motion.p, n_bytes = p * p * sizeof(double)
        cdef bint alike = transition.stride == noise.stride == 0
        cdef bint known = self.ready and alike == motion.alike, changed = False
        cdef const double* F
        cdef const double* Q
        for state in range(1 if alike else motion.m):
            F, Q = transition.first + state * transition.stride, noise.first + state * noise.stride
            if known and not (
                memcmp(F, motion.F + state * p * p, n_bytes)
                or memcmp(Q, self.given + state * p * p, n_bytes)
            ):
                continue
            self.ready, changed = False, True
            if not (
                all_within(F, p * p, LARGEST) and count_suitable(Q, NULL, 1, p, motion.work)
                and is_regular(p, F, Q, motion.invertible + state, motion.work)
            ):
                return False
            memcpy(motion.F + state * p * p, F, n_bytes)
            memcpy(self.given + state * p * p, Q, n_bytes)
            for e in range(p * p):
                motion.Q[state * p * p + e] = self.n_total * Q[e]
        if changed:
            self.ready, motion.alike = True, alike
            find_columns(motion)
            load_models(motion, 0)
        return True

    cdef void predict(self, double* beliefs, Py_ssize_t count) noexcept nogil:
        # Beliefs (count, size) about states 0 to m - 1 in turn, by the model last accepted.
        cdef const Motion* motion = &self.motion
        cdef Py_ssize_t i, state, chunk, first = 0, p = motion.p, size = triangle(p) + p
        cdef double* belief
        cdef Lanes doubt
        while first < count:
            chunk = min(count - first, LANES)
            if not motion.alike:
                load_models(motion, first)
            predict_in_lanes(motion[0], beliefs + first * size, chunk, doubt)
            for i in range(chunk):
                if doubt[i] != 0.0:
                    belief = beliefs + (first + i) * size
                    state = 0 if motion.alike else (first + i) % motion.m
                    if not (motion.invertible[state] and all_within(belief, size, 0.0)):
                        predict_by_roots(
                            p, belief, motion.F + state * p * p, motion.Q + state * p * p,
                            motion.work,
                        )
            first += chunk


cdef void find_columns(const Motion* motion) noexcept nogil:
    cdef Py_ssize_t a, b, state, p = motion.p
    cdef Py_ssize_t* column
    for a in range(p):
        column = motion.columns + a * (p + 1)
        for b in range(p):
            for state in range(1 if motion.alike else motion.m):
                if motion.F[(state * p + a) * p + b] != 0.0:
                    column[0] = b
                    column += 1
                    break
        column[0] = -1
