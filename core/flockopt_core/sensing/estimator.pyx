"""The filter of states that move, are measured in part, and come and go.

A plain filter adds new information to the shares, and an agent's view is n times its share. That
takes the rounds to have mixed everything evenly. A conservative one keeps the `news` apart, and
mixes rows of the identity along with it. After any rounds, `counts[i, j]` is then the weight of
agent j's news in agent i's, and dividing by the largest counts no measurement more than once.
"""

import numpy as np

from libc.string cimport memcpy, memset

from flockopt_core.linalg.inversion cimport PLANAR
from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.pivoted cimport CANCELLED, Terms, split, subtract, terms_in, terms_size
from flockopt_core.linalg.vectors cimport add_scaled, all_within, max_magnitude
from flockopt_core.network.mixing cimport Block
from flockopt_core.network.rounds cimport BRIEF, rounds_within, run
from flockopt_core.sensing cimport filter as filters, prediction
from flockopt_core.sensing.beliefs cimport add_all, add_term, count_suitable, is_good
from flockopt_core.sensing.filter cimport CENTRAL, COUNTS, NEWS, SHARES, plane
from flockopt_core.sensing.limits cimport LARGEST
from flockopt_core.support cimport calls
from flockopt_core.support.arena cimport take_floats
from flockopt_core.support.memory cimport LayOut, laid_out
from flockopt_core.support.outcomes cimport DONE, REFUSED
from flockopt_core.support.wide cimport wide

cdef object ndarray = np.ndarray

cdef enum:
    POSITION = 2  # The numbers that are usually measured of a PLANAR state,
    # and `partial_work` of the two, as a constant.
    PLANAR_WORK = 2 * POSITION * (POSITION + 1) + POSITION * PLANAR + PLANAR * (PLANAR + 3) // 2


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


cdef void lay_out_scratch(State* S, Arena* arena) noexcept nogil:
    S.scratch = take_floats(arena, partial_work(S.room, S.filter.p))


cdef void lay_out(State* S, Arena* arena) noexcept nogil:
    cdef Filter* f = &S.filter
    filters.lay_out(f, arena)
    S.motion.m, S.motion.p, S.motion.n_agents = f.m, f.p, f.n_total
    prediction.lay_out(&S.motion, arena)
    lay_out_scratch(S, arena)
    if f.conservative:
        S.combined = take_floats(arena, f.n * f.width)


cdef void start(State* S) noexcept nogil:
    filters.start(&S.filter)
    if S.filter.conservative:
        clear_news(S)


cdef void add_news(const Filter* f, double* shares, bint central) noexcept nogil:
    # To each agent's share, as much as it may count. In the sum of all, each counts once.
    cdef Py_ssize_t s, n = f.n_total
    cdef double most
    for s in range(f.n):
        most = 1.0 if central else n * max_magnitude(plane(f, COUNTS) + s * n, n)
        add_scaled(shares + s * f.width, 1 / most, plane(f, NEWS) + s * f.width, f.width)


cdef void clear_news(State* S) noexcept nogil:
    cdef Filter* f = &S.filter
    cdef Py_ssize_t s
    memset(plane(f, NEWS), 0, f.n * f.width * sizeof(double))
    memset(plane(f, COUNTS), 0, f.n * f.n_total * sizeof(double))
    for s in range(f.n):
        plane(f, COUNTS)[s * f.n_total + S.first + s] = 1.0
    S.news_since = f.round.nit


cdef void absorb_news(State* S) noexcept nogil:
    # Make the news a part of the shares, so that later rounds count no more of it.
    if S.filter.conservative:
        add_news(&S.filter, plane(&S.filter, SHARES), False)
        clear_news(S)


cdef double* open_news(State* S) noexcept nogil:
    # Where new information goes. News that has been mixed takes no more.
    if S.filter.round.nit != S.news_since:
        absorb_news(S)
    return plane(&S.filter, NEWS if S.filter.conservative else SHARES)


cdef Outcome predict(State* S, Matrices transition, Matrices noise) noexcept nogil:
    if not prediction.accept(&S.motion, transition, noise):
        return REFUSED
    absorb_news(S)
    prediction.predict(&S.motion, plane(&S.filter, SHARES), S.filter.n * S.filter.m)
    return DONE


cdef Outcome observe(State* S, const Observation* data) noexcept nogil:
    cdef Filter* f = &S.filter
    if data.Q == NULL or not is_good(data, f.n * f.m, f.p, f.work):
        return REFUSED
    add_all(open_news(S), data, f.n * f.m, f.p)
    return DONE


cdef Outcome observe_in_part(State* S, const Partial* data) noexcept nogil:
    cdef Py_ssize_t k = data.k, p = S.filter.p, count = S.filter.n * S.filter.m
    cdef Py_ssize_t checked = count if data.R.stride else 1
    if not (
        0 < k <= S.room
        and in_range(Matrices(data.z, k), k, data.seen, count)
        and in_range(data.H, k * p, data.seen, count)
        and checked == count_suitable(
            data.R.first, data.seen if data.R.stride else NULL, checked, k, S.scratch
        )
    ):
        return REFUSED
    add_partial(p, open_news(S), data[0], count, S.scratch)
    return DONE


cdef void forget(State* S, const unsigned char* picked) noexcept nogil:
    cdef Filter* f = &S.filter
    cdef Py_ssize_t i, size = triangle(f.p) + f.p
    for i in range(f.n * f.m):
        if picked[i % f.m]:
            memset(plane(f, SHARES) + i * size, 0, size * sizeof(double))
            if f.conservative:
                memset(plane(f, NEWS) + i * size, 0, size * sizeof(double))


cdef void read(State* state, Py_ssize_t first, double* S, double* x) noexcept nogil:
    cdef Filter* f = &state.filter
    cdef double* shares = plane(f, SHARES)
    if f.conservative:
        shares = <double*>memcpy(state.combined, shares, f.n * f.width * sizeof(double))
        add_news(f, shares, first == CENTRAL)
    filters.read(f, shares, first, f.n, S, x)


cdef inline void begin(Estimator owner, calls.Call* call) noexcept:
    calls.begin(call)
    call.fits = not owner.busy


cdef class Estimator(Fusion):
    """Owns a `State`. The block's agents are numbered from `first`.

    The methods of a tick hold the GIL, and so need no lock. Each does nothing, and returns False or
    None, unless its arguments are just what the kernels take, their numbers are good, and the
    object is not `busy`. Whoever calls `run`, which releases the GIL, on an object that threads
    share sets `busy` meanwhile.
    """

    def __cinit__(
        self, Block block, Py_ssize_t n_total, Py_ssize_t m, Py_ssize_t p, bint conservative,
        Py_ssize_t first,
    ):
        cdef Filter* f = &self.state.filter
        f.n, f.n_rows, f.n_total, f.m, f.p = block.n_own, block.n_rows, n_total, m, p
        f.conservative, self.state.first, self.state.room = conservative, first, p
        self.show(f, laid_out(<LayOut>lay_out, &self.state))
        self.rewire(block)
        start(&self.state)

    @property
    def conservative(self):
        return self.filter.conservative

    @property
    def news_since(self):
        return self.state.news_since

    @news_since.setter
    def news_since(self, value):
        self.state.news_since = value

    def make_room(self, Py_ssize_t k):
        """Let `observe`, which allocates nothing, take measurements of up to k numbers."""
        cdef State larger = self.state
        if k > larger.room:
            larger.room = k
            self.scratch = laid_out(<LayOut>lay_out_scratch, &larger)
            self.state.room, self.state.scratch = k, larger.scratch

    def absorb_news(self):
        absorb_news(&self.state)

    cdef void read(self, Py_ssize_t first, double* S, double* x) noexcept:
        read(&self.state, first, S, x)

    def predict(self, transition, process_noise):
        cdef Py_ssize_t[3] shape = [self.m, self.p, self.p]
        cdef calls.Call call
        begin(self, &call)
        cdef Matrices F = matrices(&call, transition, 3, shape)
        cdef Matrices Q = matrices(&call, process_noise, 3, shape)
        cdef bint done = call.fits and predict(&self.state, F, Q) == DONE
        calls.end(&call)
        return done

    def observe(self, measurements, seen, information, matrix):
        """`seen` and `matrix` may be None."""
        if matrix is not None:
            return self.observe_in_part(measurements, seen, information, matrix)
        cdef calls.Call call
        begin(self, &call)
        cdef Observation data = filters.borrow(self.filter, &call, measurements, seen, information)
        cdef bint done = call.fits and observe(&self.state, &data) == DONE
        calls.end(&call)
        return done

    def observe_in_part(self, measurements, seen, information, matrix):
        if type(measurements) is not ndarray or measurements.ndim != 3:
            return False
        cdef Py_ssize_t k = measurements.shape[2]
        cdef Py_ssize_t[4] square = [self.n, self.m, k, k], oblong = [self.n, self.m, k, self.p]
        cdef Partial data
        cdef calls.Call call
        begin(self, &call)
        data.k, data.z = k, calls.floats(&call, measurements, 3, square)
        data.seen = self.filter.everything if seen is None else calls.flags(&call, seen, 2, square)
        data.R, data.H = matrices(&call, information, 4, square), matrices(&call, matrix, 4, oblong)
        cdef bint done = call.fits and observe_in_part(&self.state, &data) == DONE
        calls.end(&call)
        return done

    def forget(self, states):
        """Those that a mask picks."""
        cdef calls.Call call
        begin(self, &call)
        cdef const unsigned char* picked = calls.flags(&call, states, 1, &self.m)
        if call.fits:
            forget(&self.state, picked)
        calls.end(&call)
        return call.fits

    def step(self, rounds, out):
        """Do a few rounds, and return the agents' estimates, in `out` unless that is None."""
        cdef Py_ssize_t[3] shape = [self.n, self.m, self.p]
        cdef Py_ssize_t most = rounds_within(self.round, BRIEF, self.filter.mixed_width)
        cdef calls.Call call
        if type(rounds) is not int or not 0 <= rounds <= most:
            return None
        begin(self, &call)
        try:
            out = calls.output(&call, out, 3, shape, (self.n, self.m, self.p))
            if not call.fits or self.busy:  # Allocating may have let another thread in.
                return None
            run(self.round, rounds)
            read(&self.state, 0, NULL, call.out)
            return out
        finally:
            calls.end(&call)
