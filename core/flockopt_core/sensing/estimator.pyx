"""The filter of states that move, are measured in part, and come and go.

A plain filter adds new information to the shares, and an agent's view is n times its share. That
takes the rounds to have mixed everything evenly. A conservative one keeps the `news` apart, and
mixes rows of the identity along with it. After any rounds, `counts[i, j]` is then the weight of
agent j's news in agent i's, and dividing by the largest counts no measurement more than once.
"""

import numpy as np

cimport cython
from cpython.buffer cimport PyBUF_WRITABLE, PyBuffer_Release
from libc.string cimport memcpy, memset

from flockopt_core.linalg.vectors cimport add_scaled, all_within, max_magnitude
from flockopt_core.network.mixing cimport Block, Weights, mix
from flockopt_core.sensing.filter cimport Filter, Observation, add_all, count_suitable
from flockopt_core.sensing.inversion cimport PLANAR
from flockopt_core.sensing.lanes cimport data_of, reserve_floats, triangle
from flockopt_core.sensing.limits cimport BRIEF, LARGEST
from flockopt_core.sensing.prediction cimport Matrices, Predictor
from flockopt_core.sensing.terms cimport (
    CANCELLED, Terms, add_term, split, subtract, terms_in, terms_size,
)
from flockopt_core.support.buffers cimport borrow
from flockopt_core.support.wide cimport wide

from flockopt_core.support.arrays import aligned

cdef object ndarray = np.ndarray, empty = np.empty

# Measurements z = H x + errors, of k numbers each, whose errors have the information R.
ctypedef struct Partial:
    Py_ssize_t k
    const double* z
    const unsigned char* seen
    Matrices H, R


cdef inline bint borrow_matrices(
    array, Py_buffer* view, int ndim, const Py_ssize_t* shape, Matrices* matrices
) noexcept:
    # A stack of that shape, or one matrix. Release `view` in either case.
    cdef bint alike = type(array) is ndarray and array.ndim == 2
    if not borrow(array, ndarray, view, b"d", 2 if alike else ndim, shape + alike * (ndim - 2), 0):
        return False
    matrices[0] = Matrices(<double*>view.buf, 0 if alike else shape[ndim - 2] * shape[ndim - 1])
    return True


cdef inline void release(Py_buffer* views, Py_ssize_t count) noexcept:
    cdef Py_ssize_t k
    for k in range(count):
        PyBuffer_Release(&views[k])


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
    cdef double[34] planar  # partial_work(2, PLANAR)
    if data.k == 2 and p == PLANAR:
        add_each(2, PLANAR, beliefs, data, count, planar)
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
    cdef list news_planes, count_planes, scratch_memory
    cdef double* news[2]
    cdef double* counts[2]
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
            self.news_planes = [aligned((block.n_rows, self.width)) for _ in range(2)]
            self.count_planes = [aligned((block.n_rows, n_total)) for _ in range(2)]
            for k in range(2):
                self.news[k] = <double*>data_of(self.news_planes[k])
                self.counts[k] = <double*>data_of(self.count_planes[k])
            self.combined = reserve_floats(self.memory, self.n * self.width)
            self.mixed_width = 2 * self.width + n_total
            self.clear_news()

    cdef int make_room(self, Py_ssize_t k) except -1:
        cdef list memory = []
        self.scratch = reserve_floats(memory, partial_work(k, self.p))
        self.scratch_memory, self.room = memory, k
        return 0

    cdef void mix_rounds(self, const Weights* W, Py_ssize_t rounds) noexcept nogil:
        cdef Py_ssize_t now, k
        for k in range(rounds if self.conservative else 0):
            now = (self.nit + k) & 1
            mix(W, self.news[now], self.news[1 - now], self.width, 0, self.n)
            mix(W, self.counts[now], self.counts[1 - now], self.n_total, 0, self.n)
        Filter.mix_rounds(self, W, rounds)

    cdef void add_news(self, double* shares, bint central) noexcept nogil:
        # To each agent's share, as much as it may count. In the sum of all, each counts once.
        cdef Py_ssize_t s, now = self.nit & 1, n = self.n_total, width = self.width
        cdef double most
        for s in range(self.n):
            most = 1.0 if central else n * max_magnitude(self.counts[now] + s * n, n)
            add_scaled(shares + s * width, 1 / most, self.news[now] + s * width, width)

    cdef void clear_news(self) noexcept nogil:
        cdef Py_ssize_t s, now = self.nit & 1
        memset(self.news[now], 0, self.n * self.width * sizeof(double))
        memset(self.counts[now], 0, self.n * self.n_total * sizeof(double))
        for s in range(self.n):
            self.counts[now][s * self.n_total + self.first + s] = 1.0
        self.news_since = self.nit

    cpdef void absorb_news(self) noexcept:
        """Make the news a part of the shares, so that later rounds count no more of it."""
        if self.conservative:
            self.add_news(self.plane[self.nit & 1], False)
            self.clear_news()

    cdef double* open_news(self) noexcept:
        # Where new information goes. News that has been mixed takes no more.
        if self.nit != self.news_since:
            self.absorb_news()
        return self.news[self.nit & 1] if self.conservative else self.plane[self.nit & 1]

    cdef const double* current(self, bint central) noexcept nogil:
        if not self.conservative:
            return self.plane[self.nit & 1]
        memcpy(self.combined, self.plane[self.nit & 1], self.n * self.width * sizeof(double))
        self.add_news(self.combined, central)
        return self.combined

    def predict(self, transition, process_noise):
        cdef Py_ssize_t[3] shape = [self.m, self.p, self.p]
        cdef Py_buffer[2] views
        cdef Matrices F, Q
        memset(views, 0, sizeof(views))
        cdef bint good = (
            borrow_matrices(transition, &views[0], 3, shape, &F)
            and borrow_matrices(process_noise, &views[1], 3, shape, &Q)
            and not self.busy and self.predictor.accept(F, Q)
        )
        release(views, 2)
        if good:
            self.absorb_news()
            self.predictor.predict(self.plane[self.nit & 1], self.n * self.m)
        return good

    def observe(self, measurements, seen, information, matrix):
        """`seen` and `matrix` may be None."""
        cdef Py_buffer[4] views
        cdef Observation data
        if self.busy or information is None:
            return False
        memset(views, 0, sizeof(views))
        try:
            if matrix is not None:
                return self.observe_in_part(measurements, seen, information, matrix, views)
            if not self.accept(measurements, seen, information, views, &data):
                return False
            add_all(self.open_news(), &data, self.n * self.m, self.p)
            return True
        finally:
            release(views, 4)

    cdef bint observe_in_part(
        self, measurements, seen, information, matrix, Py_buffer* views
    ) except -1:
        if type(measurements) is not ndarray or measurements.ndim != 3:
            return False
        cdef Py_ssize_t k = measurements.shape[2], count = self.n * self.m
        cdef Py_ssize_t[4] square = [self.n, self.m, k, k], oblong = [self.n, self.m, k, self.p]
        cdef Partial data
        if not (
            k > 0 and borrow(measurements, ndarray, &views[0], b"d", 3, square, 0)
            and (seen is None or borrow(seen, ndarray, &views[1], b"?", 2, square, 0))
            and borrow_matrices(information, &views[2], 4, square, &data.R)
            and borrow_matrices(matrix, &views[3], 4, oblong, &data.H)
        ):
            return False
        if k > self.room:
            self.make_room(k)
        data.k, data.z = k, <double*>views[0].buf
        data.seen = self.everything if seen is None else <unsigned char*>views[1].buf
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
        cdef Py_ssize_t s, i, size = triangle(self.p) + self.p
        cdef Py_buffer view
        memset(&view, 0, sizeof(view))
        cdef bint good = borrow(states, ndarray, &view, b"?", 1, &self.m, 0) and not self.busy
        cdef Py_ssize_t now = self.nit & 1
        for i in range(self.m if good else 0):
            for s in range(self.n if (<unsigned char*>view.buf)[i] else 0):
                memset(self.plane[now] + s * self.width + i * size, 0, size * sizeof(double))
                if self.conservative:
                    memset(self.news[now] + s * self.width + i * size, 0, size * sizeof(double))
        PyBuffer_Release(&view)
        return good

    def step(self, rounds, out):
        """Do a few rounds, and return the agents' estimates, in `out` unless that is None."""
        cdef Py_ssize_t[3] shape = [self.n, self.m, self.p]
        cdef Py_ssize_t most = BRIEF // (self.block.weights.indptr[self.n] * self.mixed_width + 1)
        cdef Py_buffer view
        if type(rounds) is not int or not 0 <= rounds <= most:
            return None
        if out is None:
            out = empty((self.n, self.m, self.p))
        memset(&view, 0, sizeof(view))
        try:
            if not borrow(out, ndarray, &view, b"d", 3, shape, PyBUF_WRITABLE) or self.busy:
                return None
            self.fuse(rounds)
            self.read(0, self.n, NULL, <double*>view.buf)
        finally:
            PyBuffer_Release(&view)
        return out

    @property
    def mixed(self):
        """What a round mixes: the shares, and if conservative the news and the counts."""
        now = self.nit & 1
        if self.conservative:
            return [self.planes[now], self.news_planes[now], self.count_planes[now]]
        return [self.planes[now]]
