"""The filter of states that move, are measured in part, and come and go.

A plain filter adds new information to the shares, and an agent's view is n times its share. That
takes the rounds to have mixed everything evenly. A conservative one keeps the `news` apart, and
mixes rows of the identity along with it. After any rounds, `counts[i, j]` is then the weight of
agent j's news in agent i's, and dividing by the largest counts no measurement more than once.

In a part of k agents that is cut off, rounds mix among k alone. A plain filter then adds only k / n
of a measurement to the share, so that it counts once in their views.
"""

import numpy as np

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from flockopt_core.linalg.inversion cimport PLANAR
from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.pivoted cimport CANCELLED, Terms, split, subtract, terms_in, terms_size
from flockopt_core.linalg.vectors cimport add_scaled, all_within, max_magnitude
from flockopt_core.network.mixing cimport Block, mix
from flockopt_core.network.rounds cimport BRIEF, Round, rounds_within, run
from flockopt_core.sensing cimport filter as filters, prediction
from flockopt_core.sensing.angles cimport align, wrap
from flockopt_core.sensing.beliefs cimport add_one, add_term, count_suitable, is_good
from flockopt_core.sensing.filter cimport CENTRAL, COUNTS, NEWS, SHARES, plane
from flockopt_core.sensing.limits cimport LARGEST
from flockopt_core.sensing.sums cimport add_with_care, is_roomy, sums_work
from flockopt_core.support cimport calls
from flockopt_core.support.arena cimport take_floats
from flockopt_core.support.loans cimport lend
from flockopt_core.support.memory cimport LayOut, laid_out, view
from flockopt_core.support.outcomes cimport DONE, REFUSED
from flockopt_core.support.wide cimport wide

cdef object ndarray = np.ndarray

cdef enum:
    POSITION = 2  # The numbers that are usually measured of a PLANAR state,
    # and `partial_work` of the two, as a constant.
    PLANAR_WORK = 2 * POSITION * (POSITION + 1) + POSITION * PLANAR + PLANAR * (PLANAR + 3) // 2
    PLANAR_BELIEF = PLANAR * (PLANAR + 3) // 2
    PLANAR_SUM = 2 * PLANAR_BELIEF + PLANAR * PLANAR  # `sum_size` of it.


cdef inline Matrices matrices(calls.Call* call, array, int ndim, const Py_ssize_t* shape) noexcept:
    # A stack of that shape, or one matrix that serves for all.
    if type(array) is ndarray and array.ndim == 2:
        return Matrices(calls.floats(call, array, 2, shape + ndim - 2), 0)
    return Matrices(calls.floats(call, array, ndim, shape), shape[ndim - 2] * shape[ndim - 1])


cdef inline Py_ssize_t partial_work(Py_ssize_t k, Py_ssize_t p) noexcept nogil:
    # The doubles that `add_each` needs.
    return terms_size(k) + k * p + triangle(p) + p


cdef inline Py_ssize_t sum_size(Py_ssize_t p) noexcept nogil:
    # The doubles that `add_extra` needs.
    return 2 * (triangle(p) + p) + p * p


cdef inline double* surplus_of(State* S, const double* belief) noexcept nogil:
    # Only the shares have one.
    cdef size_t at = (<size_t>belief - <size_t>plane(&S.filter, SHARES)) // sizeof(double)
    if S.surplus == NULL or at >= <size_t>(S.filter.n * S.filter.width):
        return NULL
    return S.surplus + at


cdef inline void add_extra(
    Py_ssize_t p, State* S, double* belief, double* extra
) noexcept nogil:
    # `extra` begins with a belief. For small p it can be the caller's own, and stay in registers.
    cdef double* work = S.extra + sum_size(p)
    cdef Py_ssize_t e, size = triangle(p) + p
    cdef double* total = extra + size
    if S.filter.angles.count:
        align(&S.filter.angles, extra, belief)
    for e in range(size):
        total[e] = belief[e] + extra[e]
    if is_roomy(p, total, total + size):
        for e in range(size):
            belief[e] = total[e]
    else:
        add_with_care(p, belief, extra, surplus_of(S, belief), work)
        if surplus_of(S, belief) != NULL:
            S.has_surplus |= not all_within(surplus_of(S, belief), size, 0.0)
    if S.filter.angles.count:
        wrap(&S.filter.angles, belief)


cdef wide add_rows(
    State* S, double* beliefs, double scale, const double* others
) noexcept nogil:
    # One agent's m beliefs += scale * others
    cdef Py_ssize_t _i, e, p = S.filter.p, size = triangle(p) + p
    cdef double[PLANAR_SUM] planar
    for _i in range(S.filter.m):
        if others[0] == 0 and all_within(others, size, 0.0):
            pass
        elif p == PLANAR:
            for e in range(PLANAR_BELIEF):
                planar[e] = scale * others[e]
            add_extra(PLANAR, S, beliefs, planar)
        else:
            for e in range(size):
                S.extra[e] = scale * others[e]
            add_extra(p, S, beliefs, S.extra)
        beliefs, others = beliefs + size, others + size


cdef inline void add_each_whole(
    Py_ssize_t p, State* S, double* beliefs, Observation data, double* extra
) noexcept nogil:
    cdef Py_ssize_t i, e, size = triangle(p) + p
    for i in range(S.filter.n * S.filter.m):
        if data.seen[i]:
            for e in range(size):
                extra[e] = 0.0
            add_one(p, extra, data.y + i * p, data.Q + i * data.stride)
            add_extra(p, S, beliefs + i * size, extra)


cdef wide add_whole(State* S, double* beliefs, Observation data) noexcept nogil:
    cdef double[PLANAR_SUM] small
    if S.filter.p == 2:
        add_each_whole(2, S, beliefs, data, small)
    elif S.filter.p == 3:
        add_each_whole(3, S, beliefs, data, small)
    else:
        add_each_whole(S.filter.p, S, beliefs, data, S.extra)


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
    Py_ssize_t k, Py_ssize_t p, State* S, double* beliefs, Partial data, double* work,
    double* extra,
) noexcept nogil:
    cdef Terms terms = terms_in(work, k)
    cdef double* rows = work + terms_size(k)
    cdef double* matrix = rows + k * p
    cdef Py_ssize_t i, j, r, size = triangle(p) + p
    cdef bint first = True
    cdef double value
    for i in range(S.filter.n * S.filter.m):
        if not data.seen[i]:
            continue
        if first or data.R.stride:
            split(k, data.R.first + i * data.R.stride, &terms)
        if first or data.R.stride or data.H.stride:
            weigh(k, p, &terms, data.H.first + i * data.H.stride, rows, matrix)
        first = False
        memcpy(extra, matrix, size * sizeof(double))
        for r in range(terms.rank):
            value = 0.0
            for j in range(k):
                value += terms.rows[r * k + j] * data.z[i * k + j]
            add_scaled(extra + triangle(p), terms.weight[r] * value, rows + r * p, p)
        add_extra(p, S, beliefs + i * size, extra)


cdef wide add_partial(State* S, double* beliefs, Partial data) noexcept nogil:
    cdef double[PLANAR_WORK] work
    cdef double[PLANAR_SUM] extra
    if data.k == POSITION and S.filter.p == PLANAR:
        add_each(POSITION, PLANAR, S, beliefs, data, work, extra)
    else:
        add_each(data.k, S.filter.p, S, beliefs, data, S.scratch, S.extra)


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


cdef Outcome mix_with_surplus(Round* round) noexcept nogil:
    cdef State* S = <State*>round
    cdef Filter* f = &S.filter
    if S.has_surplus:
        mix(round.weights, S.surplus, S.combined, f.width, 0, f.n)
        memcpy(S.surplus, S.combined, f.n * f.width * sizeof(double))
    return filters.mix_planes(round)


cdef void take_back_surplus(State* S) noexcept nogil:
    # As much as the shares can hold by now.
    cdef Filter* f = &S.filter
    cdef Py_ssize_t s
    if S.has_surplus:
        memcpy(S.combined, S.surplus, f.n * f.width * sizeof(double))
        memset(S.surplus, 0, f.n * f.width * sizeof(double))
        S.has_surplus = False
        for s in range(f.n):
            add_rows(S, plane(f, SHARES) + s * f.width, 1.0, S.combined + s * f.width)


cdef void lay_out_scratch(State* S, Arena* arena) noexcept nogil:
    S.scratch = take_floats(arena, partial_work(S.room, S.filter.p))


cdef void lay_out(State* S, Arena* arena) noexcept nogil:
    cdef Filter* f = &S.filter
    filters.lay_out(f, arena)
    S.motion.m, S.motion.p, S.motion.n_agents = f.m, f.p, f.n_total
    prediction.lay_out(&S.motion, arena)
    lay_out_scratch(S, arena)
    S.extra = take_floats(arena, sum_size(f.p) + sums_work(f.p))
    S.combined, f.round.receive = take_floats(arena, f.n * f.width), mix_with_surplus
    if not f.angles.count:
        S.surplus = take_floats(arena, f.n * f.width)
    if S.may_split:
        S.reach, S.fresh = take_floats(arena, f.n), take_floats(arena, f.n * f.width)
        S.withheld = take_floats(arena, f.n * f.width)


cdef void start(State* S) noexcept nogil:
    cdef Py_ssize_t s
    filters.start(&S.filter)
    if S.filter.conservative:
        clear_news(S)
    for s in range(S.filter.n * S.may_split):
        S.reach[s] = 1.0


cdef void add_news(State* S, double* shares, bint central) noexcept nogil:
    # To each agent's share, as much as it may count. In the sum of all, each counts once.
    cdef const Filter* f = &S.filter
    cdef Py_ssize_t s, n = f.n_total
    cdef double most
    for s in range(f.n):
        most = 1.0 if central else n * max_magnitude(plane(f, COUNTS) + s * n, n)
        add_rows(S, shares + s * f.width, 1 / most, plane(f, NEWS) + s * f.width)


cdef void settle(State* S) noexcept nogil:
    cdef Filter* f = &S.filter
    cdef Py_ssize_t s, at
    if not S.has_fresh:
        return
    for s in range(f.n):
        at = s * f.width
        add_rows(S, plane(f, SHARES) + at, S.reach[s], S.fresh + at)
        if S.reach[s] < 1:
            add_rows(S, S.withheld + at, 1 - S.reach[s], S.fresh + at)
            S.has_withheld = True
    memset(S.fresh, 0, f.n * f.width * sizeof(double))
    S.has_fresh = False


cdef void drop_withheld(State* S) noexcept nogil:
    if S.has_withheld:
        memset(S.withheld, 0, S.filter.n * S.filter.width * sizeof(double))
        S.has_withheld = False


cdef void release(State* S) noexcept nogil:
    cdef Filter* f = &S.filter
    cdef Py_ssize_t s
    for s in range(f.n * S.has_withheld):
        add_rows(S, plane(f, SHARES) + s * f.width, 1.0, S.withheld + s * f.width)
    drop_withheld(S)


cdef void clear_news(State* S) noexcept nogil:
    cdef Filter* f = &S.filter
    cdef Py_ssize_t s
    memset(plane(f, NEWS), 0, f.n * f.width * sizeof(double))
    memset(plane(f, COUNTS), 0, f.n * f.n_total * sizeof(double))
    for s in range(f.n):
        plane(f, COUNTS)[s * f.n_total + S.first + s] = 1.0
    S.news_since = f.round.nit


cdef void absorb_news(State* S) noexcept nogil:
    if S.filter.conservative:
        add_news(S, plane(&S.filter, SHARES), False)
        clear_news(S)
    settle(S)


cdef double* open_news(State* S) noexcept nogil:
    # Where new information goes. News that has been mixed takes no more.
    if S.may_split:
        S.has_fresh = True
        return S.fresh
    if S.filter.round.nit != S.news_since:
        absorb_news(S)
    return plane(&S.filter, NEWS if S.filter.conservative else SHARES)


cdef void move(const Filter* f, double* belief, const double* by) noexcept nogil:
    # Its estimate, by adding its matrix times that to its vector.
    cdef Py_ssize_t i, j
    for i in range(f.p):
        for j in range(f.p):
            belief[triangle(f.p) + i] += belief[triangle(max(i, j)) + min(i, j)] * by[j]


cdef Outcome predict(
    State* S, Matrices transition, Matrices noise, Matrices control
) noexcept nogil:
    cdef Filter* f = &S.filter
    cdef Py_ssize_t i, size = triangle(f.p) + f.p
    if control.first != NULL and not in_range(control, f.p, f.everything, f.m):
        return REFUSED
    if not prediction.accept(&S.motion, transition, noise):
        return REFUSED
    absorb_news(S)
    drop_withheld(S)
    S.n_predictions += 1
    take_back_surplus(S)
    S.has_surplus = prediction.predict(
        &S.motion, plane(f, SHARES), S.surplus, S.has_surplus, f.n * f.m
    )
    if control.first != NULL or f.angles.count:
        for i in range(f.n * f.m):
            if control.first != NULL:
                move(f, plane(f, SHARES) + i * size, control.first + i % f.m * control.stride)
            if control.first != NULL and S.has_surplus:
                move(f, S.surplus + i * size, control.first + i % f.m * control.stride)
            wrap(&f.angles, plane(f, SHARES) + i * size)
    return DONE


cdef Outcome observe(State* S, const Observation* data) noexcept nogil:
    cdef Filter* f = &S.filter
    if data.Q == NULL or not is_good(data, f.n * f.m, f.p, f.work):
        return REFUSED
    add_whole(S, open_news(S), data[0])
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
    add_partial(S, open_news(S), data[0])
    return DONE


cdef void forget(State* S, const unsigned char* picked) noexcept nogil:
    cdef Filter* f = &S.filter
    cdef Py_ssize_t i, size = triangle(f.p) + f.p
    for i in range(f.n * f.m):
        if picked[i % f.m]:
            memset(plane(f, SHARES) + i * size, 0, size * sizeof(double))
            if f.conservative:
                memset(plane(f, NEWS) + i * size, 0, size * sizeof(double))
            if S.has_surplus:
                memset(S.surplus + i * size, 0, size * sizeof(double))
            if S.may_split:
                memset(S.fresh + i * size, 0, size * sizeof(double))
                memset(S.withheld + i * size, 0, size * sizeof(double))


cdef void read(State* state, Py_ssize_t first, double* S, double* x) noexcept nogil:
    cdef Filter* f = &state.filter
    cdef double* shares = plane(f, SHARES)
    cdef bint central = first == CENTRAL
    cdef Py_ssize_t s, at
    if f.conservative or state.has_fresh or state.has_surplus or central and state.has_withheld:
        shares = <double*>memcpy(state.combined, shares, f.n * f.width * sizeof(double))
        if f.conservative:
            add_news(state, shares, central)
        for s in range(f.n * state.may_split):
            at = s * f.width
            add_rows(state, shares + at, 1.0 if central else state.reach[s], state.fresh + at)
            if central:
                add_rows(state, shares + at, 1.0, state.withheld + at)
    if state.has_surplus and central:  # Add like to like first, and leave it all in one share.
        memcpy(f.total, state.surplus, f.width * sizeof(double))
        for s in range(1, f.n):
            add_scaled(f.total, 1.0, state.surplus + s * f.width, f.width)
            add_scaled(shares, 1.0, shares + s * f.width, f.width)
        memset(shares + f.width, 0, (f.n - 1) * f.width * sizeof(double))
        add_rows(state, shares, 1.0, f.total)
    elif state.has_surplus:
        for s in range(f.n):
            add_rows(state, shares + s * f.width, 1.0, state.surplus + s * f.width)
    filters.read(f, shares, first, f.n, S, x)


# What a function that has the kernel on loan can do.
cpdef enum Action:
    STEP = 0
    PREDICT = 1
    OBSERVE = 2
    FORGET = 3
    NIT = 4
    ESTIMATES = 5
    MATRICES = 6


cdef inline Matrices stack_at(void** arguments) noexcept nogil:
    return Matrices(<double*>arguments[0], <Py_ssize_t>arguments[1])


cdef Outcome act(void* state, int64_t action, void** arguments) noexcept nogil:
    # The result goes to the first argument. A stack of matrices is followed by its stride.
    cdef State* S = <State*>state
    cdef Filter* f = &S.filter
    cdef double* out = <double*>arguments[0]
    cdef Partial data
    cdef Observation whole
    if action == STEP:
        if arguments[1] != NULL:
            settle(S)
        run(&f.round, <Py_ssize_t>arguments[1])
        read(S, 0, NULL, out)
    elif action == PREDICT:
        return predict(S, stack_at(arguments + 1), stack_at(arguments + 3), stack_at(arguments + 5))
    elif action == OBSERVE:
        data.z, data.k = <double*>arguments[1], <Py_ssize_t>arguments[2]
        data.seen = f.everything if arguments[3] == NULL else <unsigned char*>arguments[3]
        data.R, data.H = stack_at(arguments + 4), stack_at(arguments + 6)
        whole = Observation(data.z, data.seen, data.R.first, data.R.stride)
        return observe(S, &whole) if data.H.first == NULL else observe_in_part(S, &data)
    elif action == FORGET:
        forget(S, <unsigned char*>arguments[1])
    elif action == NIT:
        (<int64_t*>out)[0] = f.round.nit
    elif action == ESTIMATES:
        read(S, <Py_ssize_t>arguments[1], NULL, out)
    else:
        read(S, <Py_ssize_t>arguments[1], out, NULL)
    return DONE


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
        Py_ssize_t first, bint may_split, list angles,
    ):
        cdef State* S = &self.state
        cdef Filter* f = &S.filter
        f.n, f.n_rows, f.n_total, f.m, f.p = block.n_own, block.n_rows, n_total, m, p
        f.conservative, f.angles.count = conservative, len(angles)
        S.first, S.room, S.may_split = first, p, may_split and not conservative
        memory = laid_out(<LayOut>lay_out, S)
        for k in range(len(angles)):
            f.angles.which[k] = angles[k]
        self.show(f, memory)
        self.rewire(block)
        start(S)
        if S.surplus != NULL:
            self.surplus = view(memory, S.surplus, (f.n, f.width))
        if S.may_split:
            self.reach = view(memory, S.reach, (f.n,))
            self.fresh = view(memory, S.fresh, (f.n, f.width))
            self.withheld = view(memory, S.withheld, (f.n, f.width))

    @property
    def angles(self):
        return [self.filter.angles.which[k] for k in range(self.filter.angles.count)]

    @property
    def holds(self):
        """Whether there is anything in `fresh`, and in `withheld`."""
        return self.state.has_fresh, self.state.has_withheld

    @holds.setter
    def holds(self, value):
        self.state.has_fresh, self.state.has_withheld = value

    @property
    def has_surplus(self):
        return self.state.has_surplus

    @has_surplus.setter
    def has_surplus(self, value):
        self.state.has_surplus = value

    def lend(self):
        return lend(self, &self.busy, act, &self.state, (self.n, self.m, self.p, self.state.room))

    @property
    def n_predictions(self):
        return self.state.n_predictions

    @n_predictions.setter
    def n_predictions(self, value):
        self.state.n_predictions = value

    def settle(self):
        """Call this before `run`."""
        settle(&self.state)

    def release(self):
        release(&self.state)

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

    def predict(self, transition, process_noise, control=None):
        cdef Py_ssize_t[3] shape = [self.m, self.p, self.p]
        cdef calls.Call call
        begin(self, &call)
        cdef Matrices F = matrices(&call, transition, 3, shape)
        cdef Matrices Q = matrices(&call, process_noise, 3, shape)
        cdef Matrices u = Matrices(NULL, 0)
        if type(control) is ndarray and control.ndim == 1:
            u.first = calls.floats(&call, control, 1, shape + 1)
        elif control is not None:
            u = Matrices(calls.floats(&call, control, 2, shape), self.p)
        cdef bint done = call.fits and predict(&self.state, F, Q, u) == DONE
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
            if rounds:
                settle(&self.state)
            run(self.round, rounds)
            read(&self.state, 0, NULL, call.out)
            return out
        finally:
            calls.end(&call)
