"""The information filter. Keeping one triangle makes symmetry exact, and sums stay definite."""

import numpy as np

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from flockopt_core.linalg.definite cimport negative_definite, solve_packed
from flockopt_core.linalg.inversion cimport (
    PLANAR, PLANAR_PACKS, gather_beliefs, invert, packs_to_invert,
)
from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.packs cimport PACK, Pack, clear, lane
from flockopt_core.linalg.pivoted cimport SINGULAR
from flockopt_core.linalg.vectors cimport add_scaled, all_within, max_magnitude
from flockopt_core.network.mixing cimport Block, mix
from flockopt_core.sensing.limits cimport LARGEST
from flockopt_core.support cimport calls
from flockopt_core.support.memory cimport data_of, reserve, reserve_floats
from flockopt_core.support.outcomes cimport DONE, Outcome
from flockopt_core.support.wide cimport wide

from flockopt_core.support.arrays import aligned

# The asymmetry or negative eigenvalue that rounding could explain. One part is relative to the
# diagonal entries concerned, so that each coordinate may have its own unit. The other is relative
# to the largest entry, since a small one may be a difference of large ones, as in I - u u'.
ctypedef struct Tolerance:
    double scaled, overall

cdef Tolerance DOUBLE = Tolerance(1e-10, 1e-13), SINGLE = Tolerance(1e-6, 5e-7)

cdef enum:
    SMALL = 3  # Up to this dimension, loops unroll and scratch stays in registers.

cdef object ndarray = np.ndarray, empty = np.empty


cdef inline void add_one(
    Py_ssize_t p, double* belief, const double* y, const double* Q
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double total
    for i in range(p):
        total = belief[triangle(p) + i]
        for j in range(p):
            total += Q[max(i, j) * p + min(i, j)] * y[j]
        belief[triangle(p) + i] = total
    for i in range(p):
        for j in range(i + 1):
            belief[triangle(i) + j] += Q[i * p + j]


cdef void add_measurement(
    double* belief, const double* y, const double* Q, Py_ssize_t p
) noexcept nogil:
    add_one(p, belief, y, Q)


cdef void estimate(const double* belief, double* x, Py_ssize_t p, double* work) noexcept nogil:
    solve_packed(p, belief, x, work)


cdef inline void add_each(
    Py_ssize_t p, double* beliefs, Observation data, Py_ssize_t count
) noexcept nogil:
    cdef double[SMALL] y
    cdef double[SMALL * SMALL] Q
    cdef Py_ssize_t k, e
    for k in range(count):
        if data.seen[k] and p > SMALL:
            add_one(p, beliefs, data.y, data.Q)
        elif data.seen[k]:  # Copies cannot overlap the beliefs, so they are loaded only once.
            for e in range(p * p):
                y[e % p], Q[e] = data.y[e % p], data.Q[e]
            add_one(p, beliefs, y, Q)
        beliefs, data.y, data.Q = beliefs + triangle(p) + p, data.y + p, data.Q + data.stride


cdef wide add_in(Py_ssize_t p, double* beliefs, Observation data, Py_ssize_t count) noexcept nogil:
    if p == 2:
        add_each(2, beliefs, data, count)
    elif p == 3:
        add_each(3, beliefs, data, count)
    else:
        add_each(p, beliefs, data, count)


cdef void add_all(
    double* beliefs, const Observation* data, Py_ssize_t count, Py_ssize_t p
) noexcept nogil:
    add_in(p, beliefs, data[0], count)


cdef inline void solve_in_packs(
    Py_ssize_t p, const double* beliefs, Py_ssize_t count, double* x, Pack* work
) noexcept nogil:
    cdef Py_ssize_t a, i, size = triangle(p) + p
    cdef Pack doubt
    while count > 0:
        clear(&doubt)
        gather_beliefs(beliefs, size, count, work)
        invert(p, work, 1 / SINGULAR, &doubt)
        for i in range(PACK):
            if i < count:
                for a in range(p):
                    x[i * p + a] = lane(work[triangle(p) + a] + doubt, i)
        beliefs, x, count = beliefs + PACK * size, x + PACK * p, count - PACK


cdef inline void read_each(
    Py_ssize_t p, const double* beliefs, Py_ssize_t count, double scale, double* S, double* x,
    Pack* work,
) noexcept nogil:
    cdef double[SMALL] point
    cdef double[SMALL * SMALL] factors
    cdef Py_ssize_t k, a, b, size = triangle(p) + p
    if x != NULL and p > SMALL:
        solve_in_packs(p, beliefs, count, x, work)
    elif x != NULL:
        for k in range(count):
            solve_packed(p, beliefs + k * size, point, factors)
            for a in range(min(p, SMALL)):
                x[k * p + a] = point[a]
    if S != NULL:
        for k in range(count):
            for a in range(p):
                for b in range(a + 1):
                    S[a * p + b] = S[b * p + a] = scale * beliefs[k * size + triangle(a) + b]
            S += p * p


cdef wide read_in(
    Py_ssize_t p, const double* beliefs, Py_ssize_t count, double scale, double* S, double* x,
    Pack* work,
) noexcept nogil:
    cdef Pack[PLANAR_PACKS] planar
    if p == 2:
        read_each(2, beliefs, count, scale, S, x, work)
    elif p == 3:
        read_each(3, beliefs, count, scale, S, x, work)
    elif p == PLANAR:
        read_each(PLANAR, beliefs, count, scale, S, x, planar)
    else:
        read_each(p, beliefs, count, scale, S, x, work)


cdef inline bint is_suitable(
    Py_ssize_t p, const double* Q, Tolerance tolerance, double* work
) noexcept nogil:
    cdef double largest = max_magnitude(Q, p * p), slack = tolerance.overall * largest, skew
    cdef Py_ssize_t i, j
    for i in range(p):
        for j in range(i):
            work[i * p + j], skew = -Q[i * p + j], fabs(Q[i * p + j] - Q[j * p + i]) - slack
            if not (skew <= 0.0 or skew <= tolerance.scaled * sqrt(Q[i * p + i] * Q[j * p + j])):
                return False
        work[i * p + i] = -(1 + tolerance.scaled) * Q[i * p + i]
    return largest <= LARGEST and negative_definite(work, p, slack + DBL_MIN, work + p * p)


cdef inline bint all_plainly_suitable(
    const double* Q, const unsigned char* seen, Py_ssize_t count, double tolerance
) noexcept nogil:
    # Enough for 2 by 2 matrices to be suitable. It neither stops nor divides, so it is vector code.
    cdef Py_ssize_t k, doubtful = 0
    cdef double a, b, c, d
    cdef bint good
    for k in range(count):
        a, b, c, d = Q[4 * k], Q[4 * k + 1], Q[4 * k + 2], Q[4 * k + 3]
        good = (a > 0) & (a + d <= LARGEST) & (a * d > c * c)
        good &= (b - c) * (b - c) <= tolerance * tolerance * (a * d)
        doubtful += (not good) & (seen == NULL or seen[k] != 0)
    return doubtful == 0


cdef wide find_unsuitable(
    Py_ssize_t p, const double* Q, const unsigned char* seen, Py_ssize_t* count,
    Tolerance tolerance, double* work,
) noexcept nogil:
    # Shorten `count` to the matrices before the first such one.
    cdef double[2 * SMALL * SMALL] factors
    cdef Py_ssize_t k
    if p == 2 and all_plainly_suitable(Q, seen, count[0], tolerance.scaled):
        return
    for k in range(count[0]):
        if (seen == NULL or seen[k]) and not (
            is_suitable(2, Q + k * 4, tolerance, factors) if p == 2
            else is_suitable(3, Q + k * 9, tolerance, factors) if p == 3
            else is_suitable(p, Q + k * p * p, tolerance, work)
        ):
            count[0] = k
            return


cdef Py_ssize_t count_suitable(
    const double* Q, const unsigned char* seen, Py_ssize_t count, Py_ssize_t p, double* work
) noexcept nogil:
    find_unsuitable(p, Q, seen, &count, DOUBLE, work)
    return count


def first_unsuitable(const double[:, :, ::1] Q, bint single):
    """The first matrix that is not in range, symmetric and positive semidefinite, or -1."""
    cdef Py_ssize_t count = Q.shape[0], p = Q.shape[1]
    cdef Tolerance tolerance = SINGLE if single else DOUBLE
    cdef list memory = []
    if count:
        find_unsuitable(p, &Q[0, 0, 0], NULL, &count, tolerance, reserve_floats(memory, 2 * p * p))
    return count if count < Q.shape[0] else -1


cdef wide check_range(Py_ssize_t p, Observation data, Py_ssize_t count, bint* good) noexcept nogil:
    cdef Py_ssize_t k, c, outside = 0
    if not all_within(data.y, count * p, LARGEST):
        for c in range(p):
            for k in range(count):
                outside += (not fabs(data.y[k * p + c]) <= LARGEST) & (data.seen[k] != 0)
    good[0] = outside == 0


cdef Outcome mix_planes(Round* round) noexcept nogil:
    cdef Mixing* mixing = <Mixing*>round
    cdef Py_ssize_t k, now = round.nit & 1
    for k in range(round.n_sent):
        mix(
            round.weights, mixing.planes[now][k], mixing.planes[1 - now][k], mixing.widths[k], 0,
            round.weights.n_own,
        )
    return DONE


@cython.auto_pickle(False)
cdef class Filter(Rounds):
    """The shares of a block's n agents, out of `n_total`, in the beliefs about m states.

    A block with outside neighbours writes what they sent into `shares[n:]` before each round.
    """

    def __cinit__(self, Block block, Py_ssize_t n_total, Py_ssize_t m, Py_ssize_t p, *_):
        self.n, self.n_total, self.m, self.p = block.n_own, n_total, m, p
        self.width, self.memory, self.planes = m * (triangle(p) + p), [], ([], [])
        self.round = &self.mixing.round
        self.round.receive = mix_planes
        self.round.sent[0], self.round.sent[1] = self.mixing.planes[0], self.mixing.planes[1]
        self.rewire(block)
        self.mix_also(self.width)
        self.total = reserve_floats(self.memory, self.width)
        self.work = reserve_floats(self.memory, 2 * p * p)
        self.packs = reserve_floats(self.memory, PACK * packs_to_invert(p))
        self.everything = <unsigned char*>reserve(self.memory, self.n * m)
        memset(self.everything, True, self.n * m)

    cdef int mix_also(self, Py_ssize_t width) except -1:
        # One more array for the rounds to mix, which starts at zero.
        cdef Py_ssize_t parity, k = self.round.n_sent
        for parity in range(2):
            self.planes[parity].append(aligned((self._block.n_rows, width)))
            self.mixing.planes[parity][k] = <double*>data_of(self.planes[parity][k])
        self.mixing.widths[k] = width
        self.mixed_width += width
        self.round.n_sent += 1
        return 0

    cdef bint accept(self, Call* call, measurements, seen, information, Observation* data) noexcept:
        # Fill `data`, if the arrays are just what the kernels take and their numbers are good.
        # The last two may be None.
        cdef Py_ssize_t[4] shape = [self.n, self.m, self.p, self.p]
        cdef Py_ssize_t p = self.p, count = self.n * self.m
        cdef bint in_range
        data[0] = Observation(NULL, self.everything, NULL, p * p)
        data.y = calls.floats(call, measurements, 3, shape)
        if seen is not None:
            data.seen = calls.flags(call, seen, 2, shape)
        if not call.fits:
            return False
        check_range(p, data[0], count, &in_range)
        if information is None or not in_range:
            return in_range
        if type(information) is ndarray and information.ndim == 2:
            data.Q, data.stride = calls.floats(call, information, 2, &shape[2]), 0
            return call.fits and count_suitable(data.Q, NULL, 1, p, self.work) == 1
        data.Q = calls.floats(call, information, 4, shape)
        return call.fits and count_suitable(data.Q, data.seen, count, p, self.work) == count

    cdef void add(self, const Observation* data) noexcept nogil:
        add_all(self.plane(SHARES), data, self.n * self.m, self.p)

    cdef int fuse(self, Py_ssize_t rounds) except -1:
        return self.run_until_interrupted(rounds, self.mixed_width)

    cdef void average(self) noexcept nogil:
        # A round of a complete network, in which every agent works out the same.
        cdef const double* shares = self.plane(SHARES)
        self.round.nit += 1
        cdef double* mixed = self.plane(SHARES)
        cdef Py_ssize_t s
        mix(self.round.weights, shares, mixed, self.width, 0, 1)
        for s in range(1, self.n):
            memcpy(mixed + s * self.width, mixed, self.width * sizeof(double))

    cdef const double* current(self, bint central) noexcept nogil:
        # The shares to read.
        return self.plane(SHARES)

    cdef void read(self, Py_ssize_t first, Py_ssize_t count, double* S, double* x) noexcept nogil:
        # Some agents' views: matrices S (count, m, p, p) and estimates x. Either may be NULL.
        cdef const double* shares = self.current(first == CENTRAL)
        cdef Py_ssize_t s
        if first == CENTRAL:
            memcpy(self.total, shares, self.width * sizeof(double))
            for s in range(1, self.n):
                add_scaled(self.total, 1.0, shares + s * self.width, self.width)
            read_in(self.p, self.total, self.m, 1.0, S, x, <Pack*>self.packs)
        else:
            shares += first * self.width
            read_in(self.p, shares, count * self.m, self.n_total, S, x, <Pack*>self.packs)

    cdef object copied(self, Py_ssize_t first, tuple leading, bint matrices):
        result = empty(leading + (self.m, self.p) + (self.p,) * matrices)
        cdef double[::1] flat = result.reshape(-1)
        self.read(first, self.n, &flat[0] if matrices else NULL, NULL if matrices else &flat[0])
        return result

    @property
    def mixed(self):
        """What a round mixes: the shares, and if conservative the news and the counts."""
        return self.planes[self.round.nit & 1]

    @property
    def shares(self):
        """A row for each of the block's rows, which holds m beliefs."""
        return self.mixed[<int>SHARES]

    @property
    def x(self):
        return self.copied(CENTRAL, (), False)

    @property
    def information(self):
        return self.copied(CENTRAL, (), True)

    @property
    def x_agents(self):
        return self.copied(0, (self.n,), False)

    @property
    def information_agents(self):
        return self.copied(0, (self.n,), True)
