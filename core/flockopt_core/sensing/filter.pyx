"""The rounds of the information filter, which average the agents' shares of the beliefs."""

import numpy as np

from libc.string cimport memcpy, memset

from flockopt_core.linalg.inversion cimport packs_to_invert
from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.vectors cimport add_scaled
from flockopt_core.network.mixing cimport mix
from flockopt_core.sensing.angles cimport add_aligned, mix_aligned, wrap
from flockopt_core.sensing.beliefs cimport read_all
from flockopt_core.support cimport calls
from flockopt_core.support.arena cimport take, take_flags, take_floats
from flockopt_core.support.memory cimport data_of, view
from flockopt_core.support.outcomes cimport DONE, Outcome

cdef object ndarray = np.ndarray, empty = np.empty


cdef void mix_plane(
    const Filter* f, Py_ssize_t k, const Weights* W, const double* x, double* y,
    const double* shares,
) noexcept nogil:
    if f.angles.count and k != COUNTS:
        mix_aligned(&f.angles, W, x, y, shares, f.m)
    else:
        mix(W, x, y, f.widths[k], 0, f.n)


cdef Outcome mix_planes(Round* round) noexcept nogil:
    cdef Filter* f = <Filter*>round
    cdef Py_ssize_t k, now = round.nit & 1
    cdef double** mixed = f.planes[1 - now]
    for k in range(round.n_sent):
        mix_plane(f, k, round.weights, f.planes[now][k], mixed[k], mixed[<int>SHARES])
    return DONE


cdef void lay_out(Filter* f, Arena* arena) noexcept nogil:
    cdef Py_ssize_t k
    f.width, f.mixed_width = f.m * (triangle(f.p) + f.p), 0
    f.round.receive, f.round.n_sent = mix_planes, MOST_MIXED if f.conservative else 1
    f.round.sent[0], f.round.sent[1] = f.planes[0], f.planes[1]
    for k in range(f.round.n_sent):
        f.widths[k] = f.n_total if k == COUNTS else f.width
        f.mixed_width += f.widths[k]
        f.planes[0][k] = take_floats(arena, f.n_rows * f.widths[k])
        f.planes[1][k] = take_floats(arena, f.n_rows * f.widths[k])
    f.everything, f.total = take_flags(arena, f.n * f.m), take_floats(arena, f.width)
    f.work = take_floats(arena, 2 * f.p * f.p)
    f.angles.p, f.angles.work = f.p, take_floats(arena, f.p * (f.p + 3) + triangle(f.p))
    f.angles.which = <Py_ssize_t*>take(arena, f.angles.count * sizeof(Py_ssize_t))
    f.packs = <Pack*>take(arena, packs_to_invert(f.p) * sizeof(Pack))


cdef void start(Filter* f) noexcept nogil:
    memset(f.everything, True, f.n * f.m)


cdef void average(Filter* f) noexcept nogil:
    cdef const double* shares = plane(f, SHARES)
    f.round.nit += 1
    cdef double* mixed = plane(f, SHARES)
    cdef Py_ssize_t s
    mix(f.round.weights, shares, mixed, f.width, 0, 1)
    for s in range(1, f.n):
        memcpy(mixed + s * f.width, mixed, f.width * sizeof(double))


cdef void read(
    Filter* f, const double* shares, Py_ssize_t first, Py_ssize_t count, double* S, double* x
) noexcept nogil:
    cdef Py_ssize_t s, i, size = triangle(f.p) + f.p
    cdef double* total
    if first == CENTRAL:
        memcpy(f.total, shares, f.width * sizeof(double))
        for s in range(1, f.n):
            if not f.angles.count:
                add_scaled(f.total, 1.0, shares + s * f.width, f.width)
                continue
            for i in range(f.m):
                total = f.total + i * size
                add_aligned(&f.angles, total, 1.0, shares + s * f.width + i * size, total)
                wrap(&f.angles, total)
        read_all(f.total, f.m, f.p, 1.0, S, x, f.packs)
    else:
        read_all(shares + first * f.width, count * f.m, f.p, f.n_total, S, x, f.packs)


cdef Observation borrow(const Filter* f, Call* call, measurements, seen, information) noexcept:
    cdef Py_ssize_t[4] shape = [f.n, f.m, f.p, f.p]
    cdef Observation data = Observation(NULL, f.everything, NULL, 0)
    data.y = calls.floats(call, measurements, 3, shape)
    if seen is not None:
        data.seen = calls.flags(call, seen, 2, shape)
    if type(information) is ndarray and information.ndim == 2:
        data.Q = calls.floats(call, information, 2, &shape[2])
    elif information is not None:
        data.Q, data.stride = calls.floats(call, information, 4, shape), f.p * f.p
    return data


cdef class Fusion(Rounds):
    """Python's way to a `Filter`, which a subclass holds.

    A block with outside neighbours writes what they sent into `shares[n:]` before each round.
    """

    cdef show(self, Filter* f, memory):
        # The filter has been laid out in that memory.
        self.filter, self.round, self.planes = f, &f.round, ([], [])
        self.n, self.n_total, self.m, self.p = f.n, f.n_total, f.m, f.p
        for parity in range(2):
            for k in range(f.round.n_sent):
                rows = view(memory, f.planes[parity][k], (f.n_rows, f.widths[k]))
                self.planes[parity].append(rows)

    cdef void read(self, Py_ssize_t first, double* S, double* x) noexcept:
        read(self.filter, plane(self.filter, SHARES), first, self.n, S, x)

    cdef object copied(self, Py_ssize_t first, tuple leading, bint matrices):
        result = empty(leading + (self.m, self.p) + (self.p,) * matrices)
        cdef double* out = <double*>data_of(result)
        self.read(first, out if matrices else NULL, NULL if matrices else out)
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
