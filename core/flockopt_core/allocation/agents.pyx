"""The agents' answers to a price, and the sums of them that go to the root.

An agent with cost f, coupling A and centre c answers with the x in its box that minimises::

    f(x) - (price + offset) . A x + (x - c) . D (x - c) / 2

Here f is a quadratic, given by its Hessian H and its gradient at a point. The `offset` is kept
apart from the price, because with a small D the answer is more sensitive than their sum is precise.

A variable's *reach* is the amount of it that would supply a whole `volume` of the resources. D is
diagonal, and such that a change of `stiffness` in the scaled price moves the variable across its
box, or by its reach if that is less. So nothing depends on units; `sweep.pxd` defines the scales.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from flockopt_core.allocation.sweep cimport (
    N_RUNGS, NONE, Extremes, Question, Sums, Totals, rung, size_of_sums, sums_in,
)

cdef double[N_RUNGS] RUNGS = [rung(k) for k in range(N_RUNGS)]
cdef double LEAST_SHARE = 1e-11  # Of the curvature, in D, so that a singular H can be factorised.
cdef double CANCELLED = 1e-5     # What terms that cancel in a gradient count for in its size.
cdef double ROUNDING = 1e-14
cdef double FLAT = 1e-13         # Less curvature than this, beside its terms, is rounding.
cdef double NO_LIMIT = 1e100     # It stands for an infinite one, which a message cannot hold.
cdef double UNBOUNDED = 1e12     # A box as wide as this says nothing of sizes.

cdef enum:
    N_SCRATCH_VECTORS = 10  # From `reach` to `marginal`. They share one array with K, L and Y.

# The rows of a survey, which `Survey` in flockopt.allocation describes. GRAM is the first of r,
# and NARROWNESS and BOXES come after those.
cdef enum:
    GROSS, DEMAND, GROSS_DEMAND, ROOM, WORTH, ELASTICITY, MOMENT, GRAM

cdef enum:
    NARROWNESS, BOXES, N_LAST_ROWS


@cython.final
cdef class Agents:
    """`stiffnesses` holds the D of the last call.

    Room for less than `dust` of a volume counts as none. The costs are `exact` if they are the
    quadratics that they are given as.
    """

    cdef const double[:, :, ::1] A
    cdef const double[:, ::1] demand, lower, upper
    cdef readonly object stiffnesses
    cdef double[:, ::1] D, K, L, Y
    cdef double[::1] reach, slope, worth, low, high, u, goal, pull, rate, marginal
    cdef Py_ssize_t[::1] free
    cdef signed char[::1] side  # Of a variable: -1 or 1 on a bound, and otherwise 0.
    cdef Py_ssize_t[::1] choosers  # The agents that have a choice.
    cdef object fixed              # The sums of the others, and the demand.
    cdef Py_ssize_t r, dim, n_free, n_choosers
    cdef double dust
    cdef bint exact

    def __init__(self, coupling, demand, lower, upper, double dust, bint exact):
        cdef Py_ssize_t i, k, n
        self.dust, self.exact, demand = dust, exact, np.minimum(demand, NO_LIMIT)
        self.A, self.demand, self.lower, self.upper = coupling, demand, lower, upper
        n, self.r, self.dim = coupling.shape
        self.D = self.stiffnesses = np.zeros((n, self.dim))
        cdef Py_ssize_t n_rows = N_SCRATCH_VECTORS + 2 * self.dim + self.r + 1
        cdef double[:, ::1] rows = np.zeros((n_rows, self.dim))
        self.reach, self.slope, self.worth, self.low = rows[0], rows[1], rows[2], rows[3]
        self.high, self.u, self.goal, self.pull = rows[4], rows[5], rows[6], rows[7]
        self.rate, self.marginal, rows = rows[8], rows[9], rows[N_SCRATCH_VECTORS:]
        self.K, self.L, self.Y = rows[:self.dim], rows[self.dim:2 * self.dim], rows[2 * self.dim:]
        self.free, self.side = np.zeros(self.dim, np.intp), np.zeros(self.dim, np.int8)
        self.choosers, self.fixed = np.empty(n, np.intp), np.zeros(size_of_sums(self.r))
        cdef Sums fixed = self.parts_of(self.fixed)
        fixed.extremes[0] = Extremes(-NONE, -NONE, -NONE)
        for i in range(n):
            for k in range(self.r):
                fixed.demand[k] += self.demand[i, k]
            if self.has_a_choice(i):
                self.choosers[self.n_choosers], self.n_choosers = i, self.n_choosers + 1
            else:
                self.add_supply(i, &self.lower[i, 0], &fixed)

    def survey(
        self, const double[:, :, ::1] H, const double[:, ::1] gradient, const double[:, ::1] point,
        const double[:, ::1] x, Question asked,
    ):
        """The sizes of the problem at x. In a second survey, a box weighs at most its reach."""
        result = np.zeros((GRAM + self.r + N_LAST_ROWS, self.r))
        cdef double[:, ::1] rows = result
        cdef double slope, width, weight, give, room, a
        cdef Py_ssize_t i, j, k, m
        for i in range(x.shape[0]):
            for k in range(self.r):
                rows[DEMAND, k] += self.demand[i, k]
                rows[GROSS_DEMAND, k] += fabs(self.demand[i, k])
            for j in range(self.dim):
                slope, width = gradient[i, j], self.upper[i, j] - self.lower[i, j]
                for k in range(self.dim):
                    slope += H[i, j, k] * (x[i, k] - point[i, k])
                give = 1 / H[i, j, j] if width > 0 and H[i, j, j] > 0 else 0.0
                weight = width if width < UNBOUNDED else 1.0
                for k in range(self.r):
                    if asked.stiffness < 1 and fabs(self.A[i, k, j]) * weight > asked.volume[k]:
                        weight = asked.volume[k] / fabs(self.A[i, k, j])
                room = width if width < UNBOUNDED else fabs(slope) * give
                for k in range(self.r):
                    a = self.A[i, k, j]
                    rows[GROSS, k] += fabs(a * x[i, j])
                    rows[ROOM, k] += fabs(a) * room
                    rows[WORTH, k] += fabs(a * slope) * weight
                    rows[ELASTICITY, k] += a * a * give
                    rows[MOMENT, k] += a * slope * weight
                    if fabs(a) * room > 1 / NO_LIMIT:
                        rows[GRAM + self.r + NARROWNESS, k] += 1 / (fabs(a) * room)
                        rows[GRAM + self.r + BOXES, k] += 1
                    if a:
                        for m in range(self.r):
                            rows[GRAM + k, m] += a * weight * self.A[i, m, j]
        return result.ravel()

    def answer(
        self, const double[:, :, ::1] H, const double[:, ::1] gradient, const double[:, ::1] point,
        const double[:, ::1] centre, double[:, ::1] x, Question asked,
    ):
        """Replace x, which is a guess within the boxes, by the answers. Returns their sums."""
        result = self.fixed.copy()
        cdef Sums sums = self.parts_of(result)
        cdef Py_ssize_t i, k
        with nogil:
            for k in range(self.n_choosers):
                i = self.choosers[k]
                self.pose(i, &H[i, 0, 0], &gradient[i, 0], &point[i, 0], &centre[i, 0], asked)
                self.solve(i, &centre[i, 0], &x[i, 0])
                self.add_merits(i, &H[i, 0, 0], &x[i, 0], sums.totals)
                self.add_margins(i, &H[i, 0, 0], &x[i, 0], asked.volume[0], sums.extremes)
                self.add_ray(i, &H[i, 0, 0], &x[i, 0], &sums)
                self.add_ladder(i, &asked.direction[0], sums.totals.ladder)
                self.add_slopes(i, &sums)
                self.add_supply(i, &x[i, 0], &sums)
        return result

    cdef Sums parts_of(self, double[::1] numbers) noexcept:
        return sums_in(&numbers[0], self.r)

    cdef inline bint has_a_choice(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.lower[i, j] < self.upper[i, j]:
                return True
        return False

    cdef void pose(
        self, Py_ssize_t i, const double* H, const double* gradient, const double* point,
        const double* c, Question asked,
    ) noexcept nogil:
        # In u = x - c the problem is min u . K u / 2 + (slope - worth) . u, for low <= u <= high.
        cdef Py_ssize_t j, k, dim = self.dim
        cdef double share, slope, worth, width, stiffness = asked.stiffness * asked.money
        for j in range(dim):
            share, slope, worth = 0.0, gradient[j], 0.0
            for k in range(dim):
                slope += H[j * dim + k] * (c[k] - point[k])
                self.K[j, k] = H[j * dim + k]
            self.marginal[j] = slope  # That of the cost at the centre.
            for k in range(self.r):
                share += fabs(self.A[i, k, j]) / asked.volume[k]
                slope -= self.A[i, k, j] * asked.price[k]
                worth += self.A[i, k, j] * asked.offset[k]
            self.low[j], self.high[j] = self.lower[i, j] - c[j], self.upper[i, j] - c[j]
            width = self.upper[i, j] - self.lower[i, j]
            self.reach[j] = 1 / share if share else max(fabs(c[j]), 1.0)
            self.reach[j] = width if not share and 0 < width < INFINITY else self.reach[j]
            width = min(width, self.reach[j]) if width else self.reach[j]
            self.D[i, j] = max(stiffness / self.reach[j] / width, LEAST_SHARE * self.K[j, j])
            self.K[j, j] += self.D[i, j]
            self.slope[j], self.worth[j] = slope, worth

    cdef void solve(self, Py_ssize_t i, const double* c, double* x) noexcept nogil:
        # The primal active-set method. It leaves L as the factor of K on the free variables.
        cdef Py_ssize_t j, turn, last = 10 * self.dim + 10
        for j in range(self.dim):
            self.side[j] = -1 if x[j] <= self.lower[i, j] else x[j] >= self.upper[i, j]
            self.u[j] = min(max(x[j] - c[j], self.low[j]), self.high[j])
        for turn in range(last + 1):
            self.aim()
            if turn == last or self.advance() and not self.release():
                break
        for j in range(self.dim):
            x[j] = min(max(c[j] + self.u[j], self.lower[i, j]), self.upper[i, j])
            if self.side[j]:
                x[j] = self.upper[i, j] if self.side[j] > 0 else self.lower[i, j]

    cdef void aim(self) noexcept nogil:
        # L = cholesky(K[free][:, free]);  goal = the minimiser over the free variables
        cdef Py_ssize_t a, b, j, k, m = 0
        cdef double total
        for j in range(self.dim):
            self.free[m] = j
            m += not self.side[j]
        self.n_free = m
        for a in range(m):
            j = self.free[a]
            for b in range(a + 1):
                total = self.K[j, self.free[b]]
                for k in range(b):
                    total -= self.L[a, k] * self.L[b, k]
                if b < a:
                    self.L[a, b] = total / self.L[b, b]
            self.L[a, a] = sqrt(max(total, LEAST_SHARE * self.K[j, j] / 2))
            self.goal[a] = self.worth[j] - self.slope[j]
            for k in range(self.dim):
                self.goal[a] -= self.K[j, k] * self.u[k] if self.side[k] else 0.0
        self.forward(&self.goal[0])
        self.backward(&self.goal[0])

    cdef inline void forward(self, double* v) noexcept nogil:
        # v = solve(L, v)
        cdef Py_ssize_t a, k
        for a in range(self.n_free):
            for k in range(a):
                v[a] -= self.L[a, k] * v[k]
            v[a] /= self.L[a, a]

    cdef inline void backward(self, double* v) noexcept nogil:
        # v = solve(L.T, v)
        cdef Py_ssize_t a, k
        for a in range(self.n_free - 1, -1, -1):
            for k in range(a + 1, self.n_free):
                v[a] -= self.L[k, a] * v[k]
            v[a] /= self.L[a, a]

    cdef bint advance(self) noexcept nogil:
        # Go toward the goal as far as the box allows, and return whether that is all the way.
        cdef Py_ssize_t a, j, blocking = -1
        cdef double t = 1.0, ratio, bound
        for a in range(self.n_free):
            j = self.free[a]
            bound = min(max(self.goal[a], self.low[j]), self.high[j])
            ratio = (bound - self.u[j]) / (self.goal[a] - self.u[j])
            if bound != self.goal[a] and ratio <= t:
                t, blocking = ratio, a
        for a in range(self.n_free):
            j = self.free[a]
            self.u[j] = self.goal[a] if blocking < 0 else self.u[j] + t * (self.goal[a] - self.u[j])
            if a == blocking:
                self.side[j] = 1 if self.goal[a] > self.high[j] else -1
                self.u[j] = self.high[j] if self.side[j] > 0 else self.low[j]
        return blocking < 0

    cdef bint release(self) noexcept nogil:
        # Free the variable that gains most by leaving its bound, if any does.
        cdef Py_ssize_t j, k, best = -1
        cdef double pull, size, most = 0.0
        for j in range(self.dim):
            if self.side[j] and self.low[j] < self.high[j]:
                pull, size = self.slope[j] - self.worth[j], fabs(self.slope[j])
                for k in range(self.dim):
                    pull += self.K[j, k] * self.u[k]
                    size += fabs(self.K[j, k] * self.u[k])
                if self.side[j] * pull > ROUNDING * size and pull * pull / self.K[j, j] > most:
                    most, best = pull * pull / self.K[j, j], j
        if best >= 0:
            self.side[best] = 0
        return best >= 0

    cdef void add_merits(
        self, Py_ssize_t i, const double* H, const double* x, Totals* totals
    ) noexcept nogil:
        cdef Py_ssize_t j, k, dim = self.dim
        cdef double bend, excess, room, size, u
        for j in range(dim):
            bend, u = 0.0, self.u[j]
            for k in range(dim):
                bend += H[j * dim + k] * self.u[k]
            self.marginal[j] += bend  # And now at x.
            excess = self.slope[j] - self.worth[j] + bend  # The marginal cost, above what is paid.
            self.pull[j] = excess + self.D[i, j] * u
            size = fabs(self.marginal[j]) + CANCELLED * H[j * dim + j] * fabs(x[j])
            totals.turnover += size * fabs(x[j])
            totals.move += self.D[i, j] * u * u
            if x[j] > self.lower[i, j] if excess > 0 else x[j] < self.upper[i, j]:
                totals.gap += fabs(excess) * max(self.reach[j], fabs(x[j]))
            room = self.upper[i, j] - x[j] if self.worth[j] > 0 else x[j] - self.lower[i, j]
            if room < INFINITY:
                totals.headroom += fabs(self.worth[j]) * room
            else:
                totals.unlimited += fabs(self.worth[j]) * max(self.reach[j], fabs(x[j]))

    cdef void add_margins(
        self, Py_ssize_t i, const double* H, const double* x, double volume, Extremes* extremes
    ) noexcept nogil:
        cdef Py_ssize_t j
        cdef double a, cost, above, below, width
        for j in range(self.dim):
            cost, width = self.marginal[j], min(self.high[j] - self.low[j], self.reach[j])
            if width > 0 and (cost != 0 or H[j * self.dim + j] > 0):
                extremes.stake = max(extremes.stake, -fabs(cost) * width)
            a = self.A[i, 0, j]
            if self.r == 1 and a != 0:
                above, below = a * (self.upper[i, j] - x[j]), a * (self.lower[i, j] - x[j])
                if max(above, below) > self.dust * volume:
                    extremes.raising = max(extremes.raising, -cost / a)
                if min(above, below) < -self.dust * volume:
                    extremes.lowering = max(extremes.lowering, cost / a)

    cdef void add_ray(
        self, Py_ssize_t i, const double* H, const double* x, Sums* sums
    ) noexcept nogil:
        # The step, without what heads for a bound. If the cost bends along that, then also without
        # the variables in which it bends.
        cdef Py_ssize_t j, k, dim = self.dim
        cdef double bend = 0.0, terms = 0.0
        cdef double* step = &self.goal[0]
        for j in range(dim):
            step[j] = self.u[j]
            if fabs(self.upper[i, j] if step[j] > 0 else self.lower[i, j]) < INFINITY:
                step[j] = 0.0
            if not self.exact and fabs(self.upper[i, j] if x[j] > 0 else self.low[j]) == INFINITY:
                sums.ray.escape += fabs(self.marginal[j] * x[j])
        if not self.exact:
            return
        for j in range(dim):
            if step[j] != 0:
                for k in range(dim):
                    bend += step[j] * H[j * dim + k] * step[k]
                terms += step[j] * H[j * dim + j] * step[j]
        for j in range(dim):
            if step[j] != 0 and (bend <= FLAT * terms or H[j * dim + j] == 0):
                sums.ray.slope += self.marginal[j] * step[j]
                sums.ray.size += fabs(self.marginal[j] * step[j])
                for k in range(self.r):
                    sums.ray_supply[k] += self.A[i, k, j] * step[j]
                    sums.ray_gross[k] += fabs(self.A[i, k, j] * step[j])

    cdef void add_ladder(
        self, Py_ssize_t i, const double* direction, double* ladder
    ) noexcept nogil:
        # The free variables move together as far as their bounds, and each other one by itself.
        cdef Py_ssize_t a, j, k
        cdef double rate, lag, weight, low, high
        for j in range(self.dim):
            self.rate[j] = 0.0
            for k in range(self.r):
                self.rate[j] += self.A[i, k, j] * direction[k]
        for a in range(self.n_free):
            self.goal[a] = self.rate[self.free[a]]
        self.forward(&self.goal[0])
        self.backward(&self.goal[0])
        a = 0
        for j in range(self.dim):
            rate = weight = self.rate[j]
            if self.side[j]:
                for k in range(self.n_free):
                    rate -= self.K[j, self.free[k]] * self.goal[k]
                rate, lag = rate / self.K[j, j], self.pull[j] / self.K[j, j]
            else:
                rate, lag, a = self.goal[a], 0.0, a + 1
            low, high = self.low[j] - self.u[j], self.high[j] - self.u[j]
            if fabs(rate) > fabs(lag):
                for k in range(N_RUNGS):
                    ladder[k] += weight * min(max(RUNGS[k] * rate - lag, low), high)

    cdef void add_slopes(self, Py_ssize_t i, Sums* sums) noexcept nogil:
        # On the free variables: drift += A @ solve(K, D * u);  slope += A @ solve(K, A.T)
        # Row 0 of Y is solve(L, D * u), and row k is solve(L, A[k - 1]).
        cdef Py_ssize_t a, j, k, m, r = self.r
        cdef double total
        if not self.n_free:
            return
        for k in range(r + 1):
            for a in range(self.n_free):
                j = self.free[a]
                self.Y[k, a] = self.A[i, k - 1, j] if k else self.D[i, j] * self.u[j]
            self.forward(&self.Y[k, 0])
            if not k:
                continue
            for m in range(k + 1):
                total = 0.0
                for a in range(self.n_free):
                    total += self.Y[k, a] * self.Y[m, a]
                if not m:
                    sums.drift[k - 1] += total
                else:
                    sums.slope[(m - 1) * r + k - 1] += total
                    sums.slope[(k - 1) * r + m - 1] = sums.slope[(m - 1) * r + k - 1]

    cdef inline void add_supply(self, Py_ssize_t i, const double* x, Sums* sums) noexcept nogil:
        cdef Py_ssize_t j, k
        for k in range(self.r):
            for j in range(self.dim):
                sums.supply[k] += self.A[i, k, j] * x[j]
                sums.gross[k] += fabs(self.A[i, k, j] * x[j])
