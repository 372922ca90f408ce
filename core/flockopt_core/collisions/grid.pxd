# Agents sorted into cubic cells, so that those within a cell's side of each other are found in
# linear time. Space is unbounded, so cells share the slots of a table: cell (a, b, c) has slot
# (a + b * strides[1] + c * strides[2]) % n_slots. A row of cells is then a run of slots, and its
# agents are a run of `sorted`. Agents of other cells turn up there too, and fail the distance test.

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset

from flockopt_core.support.arena cimport Arena, take


ctypedef struct Entry:
    double x[3]
    int32_t agent, slot


ctypedef struct Grid:
    Py_ssize_t n_slots  # A power of two, and at least 64.
    Py_ssize_t rows[9]  # From a slot to the first of each row of three around it.
    Py_ssize_t strides[3]
    int32_t* slot_of    # (n,)
    int32_t* first      # (n_slots + 4,) where each slot's agents begin in `sorted`
    Entry* sorted       # (2 n,) The first slots come again at the end, so that no run wraps.


cdef inline Py_ssize_t slots_for(Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t n_slots = 64
    while n_slots < 2 * n:
        n_slots *= 2
    return n_slots


cdef inline Py_ssize_t rows_around(Py_ssize_t dim) noexcept nogil:
    return 3 if dim == 2 else 9


cdef inline void lay_out_grid(Grid* G, Py_ssize_t n, Py_ssize_t dim, Arena* arena) noexcept nogil:
    # Irrational strides spread any compact or straight group evenly over the slots, and keep the
    # rows around a cell from overlapping. Row 0 is the cell's own, and odd rows mirror even ones.
    cdef Py_ssize_t k
    cdef Py_ssize_t[4] ahead
    G.n_slots = slots_for(n)
    G.slot_of = <int32_t*>take(arena, n * sizeof(int32_t))
    G.first = <int32_t*>take(arena, (G.n_slots + 4) * sizeof(int32_t))
    G.sorted = <Entry*>take(arena, 2 * n * sizeof(Entry))
    G.strides[0] = 1
    G.strides[1] = <Py_ssize_t>(G.n_slots * (0.381966011250105 if dim == 2 else 0.324717957244746))
    G.strides[2] = <Py_ssize_t>(G.n_slots * 0.105572809000084)
    ahead[0], ahead[1] = G.strides[1], G.strides[2]
    ahead[2], ahead[3] = G.strides[1] + G.strides[2], G.strides[1] - G.strides[2]
    G.rows[0] = -1
    for k in range(4):
        G.rows[2 * k + 1], G.rows[2 * k + 2] = ahead[k] - 1, -ahead[k] - 1


cdef inline int64_t cell_along(double x, double per_side) noexcept nogil:
    # The offset makes truncation round down. Beyond it all share a cell, which is only slower.
    cdef double offset = 2.0 ** 40
    return <int64_t>(min(max(x * per_side, -offset), offset) + offset)


cdef inline void sort_into_cells(
    Grid* G, const double* x, Py_ssize_t n, Py_ssize_t dim, double reach
) noexcept nogil:
    # A counting sort. `cell_along` rounds by up to 2 ** -11 cells, so they are that much wider.
    cdef double per_side = (1 - 2.0 ** -10) / reach
    cdef Py_ssize_t i, c, n_slots = G.n_slots
    cdef size_t slot
    cdef int32_t total = 0
    cdef int32_t* first = G.first
    cdef Entry* entry
    memset(first, 0, n_slots * sizeof(int32_t))
    for i in range(n):
        slot = cell_along(x[i * dim], per_side)
        for c in range(1, dim):
            slot += <size_t>cell_along(x[i * dim + c], per_side) * G.strides[c]
        slot &= n_slots - 1
        G.slot_of[i] = slot
        first[slot] += 1
    for i in range(n_slots):
        total += first[i]
        first[i] = total
    for i in range(n - 1, -1, -1):
        slot = G.slot_of[i]
        first[slot] -= 1
        entry = G.sorted + first[slot]
        entry.agent, entry.slot = i, slot
        for c in range(dim):
            entry.x[c] = x[i * dim + c]
    for i in range(4):
        first[n_slots + i] = n + first[i]
    memcpy(G.sorted + n, G.sorted, first[3] * sizeof(Entry))


cdef inline const int32_t* row_at(const Grid* G, Py_ssize_t slot, Py_ssize_t row) noexcept nogil:
    # The agents of that row around a slot are sorted[result[0] : result[3]].
    return G.first + ((slot + G.rows[row]) & (G.n_slots - 1))
