"""Mixing: each agent of a block takes a weighted sum of the rows that it has heard."""

import numpy as np

from flockopt_core.support.wide cimport wide


# A tile is a run of columns whose sums stay in registers. Its length is a type, so that one
# source compiles to a fully unrolled loop for each length.
ctypedef struct Tile1:
    double sums[1]
ctypedef struct Tile2:
    double sums[2]
ctypedef struct Tile3:
    double sums[3]
ctypedef struct Tile4:
    double sums[4]
ctypedef struct Tile8:
    double sums[8]
ctypedef struct Tile16:
    double sums[16]

ctypedef fused Tile:
    Tile1
    Tile2
    Tile3
    Tile4
    Tile8
    Tile16


cdef inline void mix_tile(
    Tile* out, const Weights* W, Py_ssize_t i, const double* x, Py_ssize_t width
) noexcept nogil:
    # out = W[i] @ x[:, :len(out)]
    cdef Tile tile
    cdef Py_ssize_t length = sizeof(Tile) // sizeof(double)
    cdef Py_ssize_t k, c
    cdef const double* heard
    for c in range(length):
        tile.sums[c] = 0.0
    for k in range(W.indptr[i], W.indptr[i + 1]):
        heard = x + W.indices[k] * width
        for c in range(length):
            tile.sums[c] += W.data[k] * heard[c]
    for c in range(length):
        out.sums[c] = tile.sums[c]


cdef inline void mix_narrow(
    Tile* y, const Weights* W, const double* x, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(start, stop):
        mix_tile(y + i, W, i, x, sizeof(Tile) // sizeof(double))


cdef inline void mix_tiled(
    double* y, const Weights* W, const double* x, Py_ssize_t width,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    cdef Py_ssize_t i, c
    cdef double* row
    for i in range(start, stop):
        row = y + i * width
        c = 0
        while c + 16 <= width:
            mix_tile(<Tile16*>(row + c), W, i, x + c, width)
            c += 16
        if c + 8 <= width:
            mix_tile(<Tile8*>(row + c), W, i, x + c, width)
            c += 8
        if c + 4 <= width:
            mix_tile(<Tile4*>(row + c), W, i, x + c, width)
            c += 4
        if width - c == 3:
            mix_tile(<Tile3*>(row + c), W, i, x + c, width)
        elif width - c == 2:
            mix_tile(<Tile2*>(row + c), W, i, x + c, width)
        elif width - c == 1:
            mix_tile(<Tile1*>(row + c), W, i, x + c, width)


cdef wide mix_any(
    Weights W, const double* x, double* y, Py_ssize_t width,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    if width == 1:
        mix_narrow(<Tile1*>y, &W, x, start, stop)
    elif width == 2:
        mix_narrow(<Tile2*>y, &W, x, start, stop)
    elif width == 3:
        mix_narrow(<Tile3*>y, &W, x, start, stop)
    elif width == 4:
        mix_narrow(<Tile4*>y, &W, x, start, stop)
    else:
        mix_tiled(y, &W, x, width, start, stop)


cdef void mix(
    const Weights* W, const double* x, double* y, Py_ssize_t width,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    mix_any(W[0], x, y, width, start, stop)  # A copy of W can stay in registers.


def hops_from(const int64_t[::1] indptr, const int64_t[::1] indices, Py_ssize_t source):
    """The length of the shortest path from a node of a CSR graph to each; -1 if there is none."""
    cdef Py_ssize_t k, head = 0, tail = 1, n = indptr.shape[0] - 1
    cdef int64_t[::1] queue = np.full(n, source, np.int64)
    result = np.full(n, -1, np.int64)
    cdef int64_t[::1] hops = result
    hops[source] = 0
    while head < tail:
        for k in range(indptr[queue[head]], indptr[queue[head] + 1]):
            if hops[indices[k]] < 0:
                hops[indices[k]], queue[tail] = hops[queue[head]] + 1, indices[k]
                tail += 1
        head += 1
    return result


cdef class Block:
    """The rows of the mixing matrix that one process, rank or robot holds.

    The arguments are the CSR arrays of an (n_own, n_rows) matrix. Rows n_own and above of
    whatever is mixed are copies of what neighbours outside the block have sent.
    """

    def __cinit__(self, indptr, indices, data, Py_ssize_t n_rows):
        self.arrays = (
            np.ascontiguousarray(indptr, np.int64),
            np.ascontiguousarray(indices, np.int32),
            np.ascontiguousarray(data, np.float64),
        )
        cdef const int64_t[::1] starts = self.arrays[0]
        cdef const int32_t[::1] columns = self.arrays[1]
        cdef const double[::1] values = self.arrays[2]
        self.n_own = starts.shape[0] - 1
        self.n_rows = n_rows
        self.weights = Weights(self.n_own, &starts[0], &columns[0], &values[0])
