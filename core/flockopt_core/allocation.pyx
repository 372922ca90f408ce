"""The agents' answers to a price, and the sums of them that go to the root.

An agent with cost f, coupling A and centre c answers with the x in its box that minimises::

    f(x) - (price + offset) . A x + (x - c) . D (x - c) / 2

Here f is a quadratic, given by its Hessian H and its gradient at a point. The `offset` is kept
apart from the price, because with a small D the answer is more sensitive than their sum is precise.

A variable's *reach* is the amount of it that would supply a whole `volume` of the resources. D is
diagonal, and such that a change of price worth `stiffness` on that volume moves the variable across
its box, or by its reach if that is less. So nothing depends on units.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

cpdef enum Total:
    # These are followed by the ladder; r numbers each of supply, gross supply and drift; and the
    # r * r slopes of the supply in the price.
    GAP = 0       # The sum of what each variable could gain within its reach.
    TURNOVER = 1  # The size of the terms of the cost.
    MOVE = 2      # The squared distance from the centres, by D.
    HEADROOM = 3  # The most that offset . supply could still grow,
    OPEN = 4      # and the size of its slopes toward infinite bounds.
    SCALARS = 5

cdef enum:
    N_RUNGS = 33

# The ladder forecasts the change in direction . supply, for these multiples of a change in price.
RUNGS = np.linspace(-1, 1, N_RUNGS) ** 3
cdef double[N_RUNGS] STEPS = RUNGS.tolist()

cdef double LEAST_SHARE = 1e-11  # Of the curvature, in D, so that a singular H can be factorised.
cdef double CANCELLED = 1e-5     # What terms that cancel in a gradient count for in its size.
cdef double ROUNDING = 1e-14
cdef double UNBOUNDED = 1e12     # A box as wide as this says nothing of sizes.


@cython.final
cdef class Agents:
    """`stiffnesses` holds the D of the last call."""

    cdef const double[:, :, ::1] A
    cdef const double[:, ::1] lower, upper
    cdef readonly object stiffnesses
    cdef double[:, ::1] D, K, L, Y
    cdef double[::1] reach, slope, worth, low, high, u, goal, pull, rate
    cdef Py_ssize_t[::1] free
    cdef signed char[::1] side  # Of a variable: -1 or 1 on a bound, and otherwise 0.
    cdef Py_ssize_t[::1] choosers  # The agents that have a choice.
    cdef double[::1] fixed         # The supply and the gross supply of the others.
    cdef Py_ssize_t r, dim, n_free, n_choosers

    def __init__(self, coupling, lower, upper):
        cdef Py_ssize_t i
        self.A, self.lower, self.upper = coupling, lower, upper
        n, self.r, self.dim = coupling.shape
        self.D = self.stiffnesses = np.zeros((n, self.dim))
        self.K, self.L = np.zeros((2, self.dim, self.dim))
        self.Y = np.zeros((self.r + 1, self.dim))
        self.reach, self.slope, self.worth, self.low, self.high = np.zeros((5, self.dim))
        self.u, self.goal, self.pull, self.rate = np.zeros((4, self.dim))
        self.free, self.side = np.zeros(self.dim, np.intp), np.zeros(self.dim, np.int8)
        self.choosers, self.fixed = np.empty(n, np.intp), np.zeros(2 * self.r)
        for i in range(n):
            if self.has_a_choice(i):
                self.choosers[self.n_choosers], self.n_choosers = i, self.n_choosers + 1
            else:
                self.add_supply(i, &self.lower[i, 0], &self.fixed[0])

    def survey(
        self, const double[:, :, ::1] H, const double[:, ::1] gradient, const double[:, ::1] point,
        const double[:, ::1] x, const double[:, ::1] demand,
    ):
        """The sizes of the problem at x: the rows of a `Survey` in flockopt.allocation."""
        result = np.zeros((7 + self.r, self.r))
        cdef double[:, ::1] rows = result
        cdef double slope, width, weight, give, room, a
        cdef Py_ssize_t i, j, k, m
        for i in range(x.shape[0]):
            for k in range(self.r):
                rows[1, k] += demand[i, k]
                rows[2, k] += fabs(demand[i, k])
            for j in range(self.dim):
                slope, width = gradient[i, j], self.upper[i, j] - self.lower[i, j]
                for k in range(self.dim):
                    slope += H[i, j, k] * (x[i, k] - point[i, k])
                give = 1 / H[i, j, j] if width > 0 and H[i, j, j] > 0 else 0.0
                weight = width if width < UNBOUNDED else 1.0
                room = width if width < UNBOUNDED else fabs(slope) * give
                for k in range(self.r):
                    a = self.A[i, k, j]
                    rows[0, k] += fabs(a * x[i, j])
                    rows[3, k] += fabs(a) * room
                    rows[4, k] += fabs(a * slope) * weight
                    rows[5, k] += a * a * give
                    rows[6, k] += a * slope * weight
                    for m in range(self.r if a else 0):
                        rows[7 + k, m] += a * weight * self.A[i, m, j]
        return result.ravel()

    def answer(
        self, const double[:, :, ::1] H, const double[:, ::1] gradient, const double[:, ::1] point,
        const double[:, ::1] centre, double[:, ::1] x, double stiffness,
        const double[::1] volume, const double[::1] price, const double[::1] offset,
        const double[::1] direction,
    ):
        """Replace x, which is a guess within the boxes, by the answers. Returns their totals."""
        result = np.zeros(SCALARS + N_RUNGS + self.r * (3 + self.r))
        cdef double[::1] totals = result
        cdef double* ladder = &totals[<int>SCALARS]
        cdef Py_ssize_t i, k
        with nogil:
            for k in range(2 * self.r):
                ladder[N_RUNGS + k] = self.fixed[k]
            for k in range(self.n_choosers):
                i = self.choosers[k]
                self.pose(i, &H[i, 0, 0], &gradient[i, 0], &point[i, 0], &centre[i, 0],
                          stiffness, &volume[0], &price[0], &offset[0])
                self.solve(i, &centre[i, 0], &x[i, 0])
                self.add_merits(i, &H[i, 0, 0], &x[i, 0], &price[0], &totals[0])
                self.add_ladder(i, &direction[0], ladder)
                self.add_slopes(i, ladder + N_RUNGS + 2 * self.r)
                self.add_supply(i, &x[i, 0], ladder + N_RUNGS)
        return result

    cdef inline bint has_a_choice(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.lower[i, j] < self.upper[i, j]:
                return True
        return False

    cdef void pose(
        self, Py_ssize_t i, const double* H, const double* gradient, const double* point,
        const double* c, double stiffness, const double* volume, const double* price,
        const double* offset,
    ) noexcept nogil:
        # In u = x - c the problem is min u . K u / 2 + (slope - worth) . u, for low <= u <= high.
        cdef Py_ssize_t j, k, dim = self.dim
        cdef double share, slope, worth, width
        for j in range(dim):
            share, slope, worth = 0.0, gradient[j], 0.0
            for k in range(dim):
                slope += H[j * dim + k] * (c[k] - point[k])
                self.K[j, k] = H[j * dim + k]
            for k in range(self.r):
                share += fabs(self.A[i, k, j]) / volume[k]
                slope -= self.A[i, k, j] * price[k]
                worth += self.A[i, k, j] * offset[k]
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
        self, Py_ssize_t i, const double* H, const double* x, const double* price, double* totals
    ) noexcept nogil:
        cdef Py_ssize_t j, k, dim = self.dim
        cdef double bend, excess, paid, room, size, u
        for j in range(dim):
            bend, paid, u = 0.0, self.worth[j], self.u[j]
            for k in range(dim):
                bend += H[j * dim + k] * self.u[k]
            for k in range(self.r):
                paid += self.A[i, k, j] * price[k]
            excess = self.slope[j] - self.worth[j] + bend  # The marginal cost, above what is paid.
            self.pull[j] = excess + self.D[i, j] * u
            size = fabs(excess + paid) + CANCELLED * H[j * dim + j] * fabs(x[j])
            totals[<int>TURNOVER] += size * fabs(x[j])
            totals[<int>MOVE] += self.D[i, j] * u * u
            if x[j] > self.lower[i, j] if excess > 0 else x[j] < self.upper[i, j]:
                totals[<int>GAP] += fabs(excess) * max(self.reach[j], fabs(x[j]))
            room = self.upper[i, j] - x[j] if self.worth[j] > 0 else x[j] - self.lower[i, j]
            if room < INFINITY:
                totals[<int>HEADROOM] += fabs(self.worth[j]) * room
            else:
                totals[<int>OPEN] += fabs(self.worth[j]) * max(self.reach[j], fabs(x[j]))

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
            for k in range(N_RUNGS if fabs(rate) > fabs(lag) else 0):
                ladder[k] += weight * min(max(STEPS[k] * rate - lag, low), high)

    cdef void add_slopes(self, Py_ssize_t i, double* drift) noexcept nogil:
        # On the free variables: drift += A @ solve(K, D * u);  slope += A @ solve(K, A.T)
        cdef Py_ssize_t a, j, k, m, r = self.r
        cdef double total
        for k in range(r + 1 if self.n_free else 0):
            for a in range(self.n_free):
                j = self.free[a]
                self.Y[k, a] = self.A[i, k - 1, j] if k else self.D[i, j] * self.u[j]
            self.forward(&self.Y[k, 0])
            for m in range(k + 1 if k else 0):
                total = 0.0
                for a in range(self.n_free):
                    total += self.Y[k, a] * self.Y[m, a]
                drift[m * r + k - 1] += total
                if 0 < m < k:
                    drift[k * r + m - 1] += total

    cdef inline void add_supply(self, Py_ssize_t i, const double* x, double* supply) noexcept nogil:
        cdef Py_ssize_t j, k
        for k in range(self.r):
            for j in range(self.dim):
                supply[k] += self.A[i, k, j] * x[j]
                supply[self.r + k] += fabs(self.A[i, k, j] * x[j])
