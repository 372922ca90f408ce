"""The violation h+ of a matrix inequality, its gradient, and the Polyak step.

For H(z) = F0 + sum_j z_j F_j, with X the projection of H(z) onto the positive semidefinite cone,
h+ = |X| is convex in z, and its gradient has the entries trace(F_j X) / |X|. These are (9) to (12)
of Freundlich, Lee and Zavlanos, "Distributed active state estimation with user-specified accuracy".
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from flockopt_core.linalg.eigen cimport eigen_work_size, positive_part
from flockopt_core.linalg.lanes cimport LANES
from flockopt_core.linalg.vectors cimport add_scaled, divide, dot, max_magnitude, norm
from flockopt_core.lmi.screen cimport holds, screen
from flockopt_core.sets.projections cimport project
from flockopt_core.support.memory cimport data_or_null

# An eigenvalue this small beside the rest of its matrix has few correct digits.
cdef double GRADED = 1e-11


cdef inline void add_row(
    const Inequalities* S, Py_ssize_t row, double factor, double* gradient
) noexcept nogil:
    cdef Py_ssize_t k
    if S.indptr == NULL:
        add_scaled(gradient, factor, S.values + row * S.dim, S.dim)
    else:
        for k in range(S.indptr[row], S.indptr[row + 1]):
            gradient[S.indices[k]] += factor * S.values[k]


cdef double cone_violation(
    const Inequalities* S, Py_ssize_t i, double* gradient, double* largest, double* X
) noexcept nogil:
    cdef Py_ssize_t k, first = S.starts[i], n = S.starts[i + 1] - first
    cdef double length = norm(X + 1, n - 1)
    largest[0] = X[0] + length
    if largest[0] <= 4 * DBL_EPSILON * length:
        return 0.0
    if X[0] < length:  # Project onto the cone |v| <= t.
        X[0] = largest[0] / 2
        divide(X + 1, length / X[0], n - 1)
    length = norm(X, n)
    if gradient != NULL:
        memset(gradient, 0, S.dim * sizeof(double))
        for k in range(n):
            add_row(S, first + k, X[k] / length, gradient)
    return length


cdef double graded_violation(double* X, Py_ssize_t p, double* largest, double* work) noexcept nogil:
    # X holds H, whose violation is tiny beside its other entries. With D scaling it to a unit
    # diagonal, take X = D positive_part(D H D) D instead: trace(X H) / |X| is just as valid a cut.
    cdef Py_ssize_t r, c
    cdef double excess, length, trace = 0.0, floor = 1e-60 * max_magnitude(X, p * p)
    for r in range(p):
        work[r] = 1 / sqrt(max(fabs(X[r * p + r]), floor))
    for r in range(p * p):
        X[r] = X[r] * work[r // p] * work[r % p]
    positive_part(X, p, work + p)
    excess = dot(X, X, p * p)
    for r in range(p):
        for c in range(p):
            X[r * p + c] = X[r * p + c] * work[r] * work[c]
        trace += X[r * p + r]
    length = norm(X, p * p)
    if not length > 0.0:
        return 0.0
    largest[0] = excess / trace
    divide(X, length, p * p)
    return excess / length


cdef double violation(
    const Inequalities* S, Py_ssize_t i, const double* z, double* gradient, double* largest,
    double* work,
) noexcept nogil:
    cdef Py_ssize_t r, c, p = S.sizes[i], row = S.starts[i]
    cdef double* X = work
    cdef double length, size
    if holds(S, i, z, 0.0, X, work + p * p):
        return 0.0
    if p == 0:
        return cone_violation(S, i, gradient, largest, X)
    size = norm(X, p * p)
    if not size < INFINITY:
        largest[0] = INFINITY
        return INFINITY
    largest[0] = positive_part(X, p, work + p * p)
    if largest[0] > GRADED * size:
        length = norm(X, p * p)
        divide(X, length, p * p)
    else:
        holds(S, i, z, 0.0, X, work + p * p)
        length = graded_violation(X, p, largest, work + p * p)
    if gradient != NULL and length > 0.0:
        memset(gradient, 0, S.dim * sizeof(double))
        for r in range(p):
            for c in range(r + 1):
                add_row(S, row, (1.0 if r == c else 2.0) * X[r * p + c], gradient)
                row += 1
    return length


cdef void precondition(
    const StepRule* rule, const double* gradient, double* direction, Py_ssize_t dim
) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(dim):
        if rule.dense:
            direction[c] = dot(rule.inverse + c * dim, gradient, dim)
        else:
            direction[c] = rule.inverse[c] * gradient[c]


cdef double polyak_step(
    const Inequalities* S, Py_ssize_t i, const StepRule* rule, double* z, double* work
) noexcept nogil:
    cdef double* gradient = work
    cdef double* direction = work + S.dim
    cdef double largest, unit, slope, distance
    cdef double excess = violation(S, i, z, gradient, &largest, work + 2 * S.dim)
    if excess == 0.0 or not excess < INFINITY:
        return excess if excess == 0.0 else INFINITY
    unit = max_magnitude(gradient, S.dim)
    divide(gradient, unit, S.dim)
    precondition(rule, gradient, direction, S.dim)
    slope = sqrt(dot(gradient, direction, S.dim))
    distance = excess / unit / slope
    if not distance < INFINITY:
        return INFINITY
    add_scaled(z, -(rule.relaxation * distance + rule.margin) / slope, direction, S.dim)
    return distance


cdef inline bint is_suspect(
    const Inequalities* S, Py_ssize_t i, const double* z, const double* scales, double level,
    unsigned* failing,
) noexcept nogil:
    # For a loop over all i in order: false if constraint i is known to be below level * scales[i].
    cdef int64_t[LANES] chosen
    cdef double[LANES] levels
    cdef Py_ssize_t k
    if i % LANES == 0:
        for k in range(LANES):
            chosen[k] = min(i + k, S.count - 1)
            levels[k] = 0.0 if scales == NULL else level * scales[chosen[k]]
        failing[0] = screen(S, chosen, z, levels)
    return failing[0] >> (i % LANES) & 1


cdef double largest_eigenvalue(
    const Inequalities* S, Py_ssize_t i, const double* z, double level, double* work
) noexcept nogil:
    # Of constraint i, whatever its sign; or -infinity if it is below `level`.
    cdef Py_ssize_t p = S.sizes[i]
    if holds(S, i, z, level, work, work + p * p):
        return -INFINITY
    if p == 0:
        return work[0] + norm(work + 1, S.starts[i + 1] - S.starts[i] - 1)
    if not norm(work, p * p) < INFINITY:
        return INFINITY
    return positive_part(work, p, work + p * p)


cdef void add_cut(
    const Inequalities* S, Py_ssize_t i, const double* z, double* cut, double* X
) noexcept nogil:
    # For any X in the dual cone, the product of X and the rows is at most zero.
    cdef Py_ssize_t r, c, p = S.sizes[i], first = S.starts[i], n = S.starts[i + 1] - first
    cdef double largest = largest_eigenvalue(S, i, z, -INFINITY, X)
    if not largest < INFINITY:
        return
    if p == 0:
        X[0] = norm(X + 1, n - 1)
    else:
        if largest <= 0.0:  # Raise it until its largest eigenvalue just shows.
            holds(S, i, z, -INFINITY, X, X + p * p)
            largest -= sqrt(GRADED) * max_magnitude(X, p * p) + 1e-305
            for r in range(p):
                X[r * p + r] -= largest
            positive_part(X, p, X + p * p)
        for r in range(p):
            for c in range(r + 1):
                X[r * (r + 1) // 2 + c] = (1.0 if r == c else 2.0) * X[r * p + c]
    largest = max_magnitude(X, n)
    if largest > 0.0:
        for r in range(n):
            cut[0] += X[r] / largest * S.constant[first + r]
            add_row(S, first + r, X[r] / largest, cut + 1)


cdef inline void replace_least(
    double* heap, int64_t* labels, Py_ssize_t n, double value, int64_t label
) noexcept nogil:
    # heapq.heapreplace
    cdef Py_ssize_t parent = 0, child = 1
    while child < n:
        child += child + 1 < n and heap[child + 1] < heap[child]
        if heap[child] >= value:
            break
        heap[parent], labels[parent] = heap[child], labels[child]
        parent, child = child, 2 * child + 1
    heap[parent], labels[parent] = value, label


cdef StepRule step_rule(inverse, double relaxation, double margin) except *:
    return StepRule(<double*>data_or_null(inverse), inverse.ndim == 2, relaxation, margin)


cdef class System:
    """Owns the C-ordered arrays behind an `Inequalities`, whose fields they are named after."""

    def __cinit__(self, Py_ssize_t dim, starts, sizes, constant, values, indptr, indices):
        self.arrays = starts, sizes, constant, values, indptr, indices
        cdef Py_ssize_t p = sizes.max(initial=0), longest = np.diff(starts).max(initial=0)
        self.inequalities = Inequalities(
            len(sizes), dim, 2 * dim + max(longest, p * (p + 1) + eigen_work_size(p)),
            <int64_t*>data_or_null(starts), <int64_t*>data_or_null(sizes),
            <double*>data_or_null(constant), <double*>data_or_null(values),
            <int64_t*>data_or_null(indptr), <int32_t*>data_or_null(indices),
        )

    def violations(self, const double[::1] z):
        """Each constraint's h+, and its largest eigenvalue if that is positive."""
        cdef const Inequalities* S = &self.inequalities
        result = np.zeros((2, S.count))
        cdef double[:, ::1] out = result
        cdef double[::1] work = np.empty(S.work_size)
        cdef double largest
        cdef Py_ssize_t i
        cdef unsigned failing = 0
        with nogil:
            for i in range(S.count):
                if is_suspect(S, i, &z[0], NULL, 0.0, &failing):
                    out[0, i] = violation(S, i, &z[0], NULL, &largest, &work[0])
                    out[1, i] = 0.0 if out[0, i] == 0.0 else largest
        return result

    def tightest(
        self, const double[::1] z, const double[::1] scales, Py_ssize_t most,
        const unsigned char[::1] skipped,
    ):
        """The constraints with the greatest largest eigenvalue over scale, and those ratios.

        There are up to `most` of them, in no order, and none that is `skipped`. Only a constraint
        that beats the least so far has its eigenvalues computed.
        """
        cdef const Inequalities* S = &self.inequalities
        chosen, ratios = np.full(most, -1, np.int64), np.full(most, -INFINITY)
        cdef int64_t[::1] labels = chosen
        cdef double[::1] heap = ratios, work = np.empty(S.work_size)
        cdef double ratio
        cdef Py_ssize_t i
        cdef unsigned failing = 0
        with nogil:
            for i in range(S.count):
                if is_suspect(S, i, &z[0], &scales[0], heap[0], &failing) and not skipped[i]:
                    ratio = largest_eigenvalue(S, i, &z[0], heap[0] * scales[i], &work[0])
                    ratio /= scales[i]
                    if ratio > heap[0]:
                        replace_least(&heap[0], &labels[0], most, ratio, i)
        found = chosen >= 0
        return chosen[found], ratios[found]

    def slopes(self, const double[::1] units):
        """The Euclidean norm of each constraint's rows of `matrix * units`."""
        cdef const Inequalities* S = &self.inequalities
        result = np.zeros(S.count)
        cdef double[::1] out = result
        cdef double total
        cdef Py_ssize_t i, row, k
        with nogil:
            for i in range(S.count):
                total = 0.0
                if S.indptr == NULL:
                    for row in range(S.starts[i], S.starts[i + 1]):
                        for k in range(S.dim):
                            total += (S.values[row * S.dim + k] * units[k]) ** 2
                else:
                    for k in range(S.indptr[S.starts[i]], S.indptr[S.starts[i + 1]]):
                        total += (S.values[k] * units[S.indices[k]]) ** 2
                out[i] = sqrt(total)
        return result

    def gradients(self, const double[::1] z, const int64_t[::1] chosen):
        """The gradient of h+ for each chosen constraint; zero where it holds."""
        cdef const Inequalities* S = &self.inequalities
        result = np.zeros((chosen.shape[0], S.dim))
        cdef double[:, ::1] out = result
        cdef double[::1] work = np.empty(S.work_size)
        cdef double largest
        cdef Py_ssize_t k
        with nogil:
            for k in range(chosen.shape[0]):
                violation(S, chosen[k], &z[0], &out[k, 0], &largest, &work[0])
        return result

    def cuts(self, const double[::1] z, const int64_t[::1] chosen):
        """For each chosen constraint, a row (a, g) with a + g @ x <= 0 wherever it holds.

        It is the tangent of h+ at z, or nearly that of the largest eigenvalue if z is inside.
        """
        cdef const Inequalities* S = &self.inequalities
        result = np.zeros((chosen.shape[0], 1 + S.dim))
        cdef double[:, ::1] out = result
        cdef double[::1] work = np.empty(S.work_size)
        cdef Py_ssize_t k
        with nogil:
            for k in range(chosen.shape[0]):
                add_cut(S, chosen[k], &z[0], &out[k, 0], &work[0])
        return result

    def sweep(
        self, double[::1] z, const int64_t[::1] chosen, inverse, double relaxation, double margin,
        tuple constraint, Py_ssize_t passes,
    ):
        """Take Polyak steps on the chosen constraints in turn, until a pass needs none.

        `constraint` holds the addresses of a set (0 for none) and its scratch; z is projected onto
        it after each step. Returns whether the last pass needed no step.
        """
        cdef const Inequalities* S = &self.inequalities
        cdef StepRule rule = step_rule(inverse, relaxation, margin)
        cdef size_t spec = constraint[0], set_work = constraint[1]
        cdef double[::1] work = np.empty(S.work_size)
        cdef bint clean = False
        cdef Py_ssize_t k
        with nogil:
            while passes > 0 and not clean:
                passes, clean = passes - 1, True
                for k in range(chosen.shape[0]):
                    if polyak_step(S, chosen[k], &rule, &z[0], &work[0]) > 0.0:
                        clean = False
                        if spec:
                            project(<double*>spec, &z[0], S.dim, <double*>set_work)
        return clean
