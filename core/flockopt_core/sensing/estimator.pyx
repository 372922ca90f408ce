"""The filter of states that move, are measured in part, and come and go.

A plain filter adds new information to the shares, and an agent's view is n times its share. That
takes the rounds to have mixed everything evenly. A conservative one keeps the `news` apart, and
mixes rows of the identity along with it. After any rounds, `counts[i, j]` is then the weight of
agent j's news in agent i's, and dividing by the largest counts no measurement more than once.
"""

import numpy as np

cimport cython
from libc.string cimport memcpy, memset

from flockopt_core.linalg.inversion cimport PLANAR
from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.pivoted cimport CANCELLED, Terms, split, subtract, terms_in, terms_size
from flockopt_core.linalg.vectors cimport add_scaled, all_within, max_magnitude
from flockopt_core.network.mixing cimport Block
from flockopt_core.network.rounds cimport BRIEF
from flockopt_core.sensing.filter cimport (
    COUNTS, NEWS, SHARES, Filter, Observation, add_all, add_term, count_suitable,
)
from flockopt_core.sensing.limits cimport LARGEST
from flockopt_core.sensing.prediction cimport Matrices, Predictor
from flockopt_core.support cimport calls
from flockopt_core.support.memory cimport reserve_floats
from flockopt_core.support.wide cimport wide

cdef object ndarray = np.ndarray

cdef enum:
    POSITION = 2  # The numbers that are usually measured of a PLANAR state,
    # and `partial_work` of the two, as a constant.
    PLANAR_WORK = 2 * POSITION * (POSITION + 1) + POSITION * PLANAR + PLANAR * (PLANAR + 3) // 2

# Measurements z = H x + errors, of k numbers each, whose errors have the information R.
ctypedef struct Partial:
    Py_ssize_t k
    const double* z
    const unsigned char* seen
    Matrices H, R


cdef inline Matrices matrices(calls.Call* call, array, int ndim, const Py_ssize_t* shape) noexcept:
    # A stack of that shape, or one matrix that serves for all.
    if type(array) is ndarray and array.ndim == 2:
        return Matrices(calls.floats(call, array, 2, shape + ndim - 2), 0)
    return Matrices(calls.floats(call, array, ndim, shape), shape[ndim - 2] * shape[ndim - 1])


cdef inline Py_ssize_t partial_work(Py_ssize_t k, Py_ssize_t p) noexcept nogil:
    # The doubles that `add_each` needs.
    return terms_size(k) + k * p + triangle(p) + p


cdef inline void weigh(
    Py_ssize_t k, Py_ssize_t p, const Terms* terms, const double* H, double* rows, double* matrix
) noexcept nogil:
    # The terms of R are independent measurements of `rows @ x`, so H' R H is a sum of squares.
    cdef Py_ssize_t r, j
    memset(rows, 0, k * p * sizeof(double))
    memset(matrix, 0, (triangle(p) + p) * sizeof(double))
    for r in range(terms.rank):
        for j in range(k):
            subtract(rows + r * p, -terms.rows[r * k + j], H + j * p, p, CANCELLED)
        add_term(p, matrix, rows + r * p, 0.0, terms.weight[r])


cdef inline void add_each(
    Py_ssize_t k, Py_ssize_t p, double* beliefs, Partial data, Py_ssize_t count, double* work
) noexcept nogil:
    cdef Terms terms = terms_in(work, k)
    cdef double* rows = work + terms_size(k)
    cdef double* matrix = rows + k * p
    cdef double* belief
    cdef Py_ssize_t i, j, r
    cdef bint first = True
    cdef double value
    for i in range(count):
        if not data.seen[i]:
            continue
        if first or data.R.stride:
            split(k, data.R.first + i * data.R.stride, &terms)
        if first or data.R.stride or data.H.stride:
            weigh(k, p, &terms, data.H.first + i * data.H.stride, rows, matrix)
        first, belief = False, beliefs + i * (triangle(p) + p)
        add_scaled(belief, 1.0, matrix, triangle(p))
        for r in range(terms.rank):
            value = 0.0
            for j in range(k):
                value += terms.rows[r * k + j] * data.z[i * k + j]
            add_scaled(belief + triangle(p), terms.weight[r] * value, rows + r * p, p)


cdef wide add_partial(
    Py_ssize_t p, double* beliefs, Partial data, Py_ssize_t count, double* work
) noexcept nogil:
    cdef double[PLANAR_WORK] planar
    if data.k == POSITION and p == PLANAR:
        add_each(POSITION, PLANAR, beliefs, data, count, planar)
    else:
        add_each(data.k, p, beliefs, data, count, work)


cdef bint in_range(
    Matrices numbers, Py_ssize_t size, const unsigned char* seen, Py_ssize_t count
) noexcept nogil:
    # Whether those of the items that are `seen` are, each of `size` numbers.
    cdef Py_ssize_t i
    if numbers.stride == 0:
        return all_within(numbers.first, size, LARGEST)
    for i in range(count):
        if seen[i] and not all_within(numbers.first + i * size, size, LARGEST):
            return False
    return True


@cython.final
@cython.auto_pickle(False)
cdef class Estimator(Filter):
    """A `Filter` with its whole tick. The block's agents are numbered from `first`.

    The methods of a tick hold the GIL, and so need no lock. Each does nothing, and returns False or
    None, unless its arguments are just what the kernels take, their numbers are good, and the
    object is not `busy`. Whoever calls `run`, which releases the GIL, on an object that threads
    share sets `busy` meanwhile.
    """

    cdef public bint busy
    cdef public Py_ssize_t news_since  # The round at which the news was last all the agents' own.
    cdef readonly bint conservative
    cdef Py_ssize_t first, room
    cdef Predictor predictor
    cdef list scratch_memory
    cdef double* combined
    cdef double* scratch  # For measurements of up to `room` numbers.

    def __cinit__(
        self, Block block, Py_ssize_t n_total, Py_ssize_t m, Py_ssize_t p, bint conservative,
        Py_ssize_t first,
    ):
        self.conservative, self.first = conservative, first
        self.make_room(p)
        self.predictor = Predictor(n_total, m, p)
        if conservative:
            self.mix_also(self.width)
            self.mix_also(n_total)
            self.combined = reserve_floats(self.memory, self.n * self.width)
            self.clear_news()

    cpdef int make_room(self, Py_ssize_t k) except -1:
        """Let `observe`, which allocates nothing, take measurements of up to k numbers."""
        cdef list memory = []
        if k > self.room:
            self.scratch = reserve_floats(memory, partial_work(k, self.p))
            self.scratch_memory, self.room = memory, k
        return 0

    cdef void add_news(self, double* shares, bint central) noexcept nogil:
        # To each agent's share, as much as it may count. In the sum of all, each counts once.
        cdef Py_ssize_t s, n = self.n_total, width = self.width
        cdef double most
        for s in range(self.n):
            most = 1.0 if central else n * max_magnitude(self.plane(COUNTS) + s * n, n)
            add_scaled(shares + s * width, 1 / most, self.plane(NEWS) + s * width, width)

    cdef void clear_news(self) noexcept nogil:
        cdef Py_ssize_t s
        memset(self.plane(NEWS), 0, self.n * self.width * sizeof(double))
        memset(self.plane(COUNTS), 0, self.n * self.n_total * sizeof(double))
        for s in range(self.n):
            self.plane(COUNTS)[s * self.n_total + self.first + s] = 1.0
        self.news_since = self.round.nit

    cpdef void absorb_news(self) noexcept:
        """Make the news a part of the shares, so that later rounds count no more of it."""
        if self.conservative:
            self.add_news(self.plane(SHARES), False)
            self.clear_news()

    cdef double* open_news(self) noexcept:
        # Where new information goes. News that has been mixed takes no more.
        if self.round.nit != self.news_since:
            self.absorb_news()
        return self.plane(NEWS if self.conservative else SHARES)

    cdef const double* current(self, bint central) noexcept nogil:
        if not self.conservative:
            return self.plane(SHARES)
        memcpy(self.combined, self.plane(SHARES), self.n * self.width * sizeof(double))
        self.add_news(self.combined, central)
        return self.combined

    cdef inline void begin(self, calls.Call* call) noexcept:
        calls.begin(call)
        call.fits = not self.busy

    def predict(self, transition, process_noise):
        cdef Py_ssize_t[3] shape = [self.m, self.p, self.p]
        cdef calls.Call call
        self.begin(&call)
        cdef Matrices F = matrices(&call, transition, 3, shape)
        cdef Matrices Q = matrices(&call, process_noise, 3, shape)
        cdef bint good = call.fits and self.predictor.accept(F, Q)
        calls.end(&call)
        if good:
            self.absorb_news()
            self.predictor.predict(self.plane(SHARES), self.n * self.m)
        return good

    def observe(self, measurements, seen, information, matrix):
        """`seen` and `matrix` may be None."""
        cdef Observation data
        cdef calls.Call call
        if information is None:
            return False
        self.begin(&call)
        try:
            if matrix is not None:
                return self.observe_in_part(&call, measurements, seen, information, matrix)
            if not self.accept(&call, measurements, seen, information, &data):
                return False
            add_all(self.open_news(), &data, self.n * self.m, self.p)
            return True
        finally:
            calls.end(&call)

    cdef bint observe_in_part(
        self, calls.Call* call, measurements, seen, information, matrix
    ) except -1:
        if type(measurements) is not ndarray or measurements.ndim != 3:
            return False
        cdef Py_ssize_t k = measurements.shape[2], count = self.n * self.m
        cdef Py_ssize_t[4] square = [self.n, self.m, k, k], oblong = [self.n, self.m, k, self.p]
        cdef Partial data
        data.k, data.z = k, calls.floats(call, measurements, 3, square)
        data.seen = self.everything if seen is None else calls.flags(call, seen, 2, square)
        data.R, data.H = matrices(call, information, 4, square), matrices(call, matrix, 4, oblong)
        if not (call.fits and 0 < k <= self.room):
            return False
        cdef Py_ssize_t checked = count if data.R.stride else 1
        if not (
            in_range(Matrices(data.z, k), k, data.seen, count)
            and in_range(data.H, k * self.p, data.seen, count)
            and checked == count_suitable(
                data.R.first, data.seen if data.R.stride else NULL, checked, k, self.scratch
            )
        ):
            return False
        add_partial(self.p, self.open_news(), data, count, self.scratch)
        return True

    def forget(self, states):
        """Those that a mask picks."""
        cdef Py_ssize_t i
        cdef calls.Call call
        self.begin(&call)
        cdef const unsigned char* picked = calls.flags(&call, states, 1, &self.m)
        if call.fits:
            for i in range(self.m):
                if picked[i]:
                    self.forget_one(i)
        calls.end(&call)
        return call.fits

    cdef void forget_one(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t s, size = triangle(self.p) + self.p
        for s in range(self.n):
            memset(self.plane(SHARES) + s * self.width + i * size, 0, size * sizeof(double))
            if self.conservative:
                memset(self.plane(NEWS) + s * self.width + i * size, 0, size * sizeof(double))

    def step(self, rounds, out):
        """Do a few rounds, and return the agents' estimates, in `out` unless that is None."""
        cdef Py_ssize_t[3] shape = [self.n, self.m, self.p]
        cdef Py_ssize_t most = self.rounds_within(BRIEF, self.mixed_width)
        cdef calls.Call call
        if type(rounds) is not int or not 0 <= rounds <= most:
            return None
        self.begin(&call)
        try:
            out = calls.output(&call, out, 3, shape, (self.n, self.m, self.p))
            if not call.fits or self.busy:  # Allocating may have let another thread in.
                return None
            self.fuse(rounds)
            self.read(0, self.n, NULL, call.out)
            return out
        finally:
            calls.end(&call)
