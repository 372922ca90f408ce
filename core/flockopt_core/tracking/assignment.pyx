"""Rectangular assignment on squared distance, warm-started from the last answer.

The method is shortest augmenting paths. With c the squared distances, a matching is optimal if
there are column potentials v <= 0 such that

    (a) each row holds a column j that minimises c[row, j] - v[j], and
    (b) each column that nobody holds has v = 0.

After the points move, rows that break (a) let go. Their columns keep their potentials, so most of
those rows find a place again in a step or two. A column that was let go with v < 0 is "open": it
breaks (b), so some path must end on it. An unheld column with v = 0 is "idle". Think of the idle
columns as held by identical dummy rows that cost nothing anywhere. A path that reaches an idle
column can then continue through its dummy to any column j, at the cost -v[j].

Distances are computed when needed, so memory is linear in the number of points.
"""

from libc.math cimport INFINITY

from flockopt_core.support.arena cimport take_floats, take_indices
from flockopt_core.support.dimensions cimport (
    Dim, Dim1, Dim2, Dim3, Dim4, DimAny, dimension, squared_distance,
)
from flockopt_core.support.wide cimport wide

cdef enum:
    NONE = -1
    POLL_EVERY = 1 << 22  # Distances.
    RUN = 1024            # Columns that stay in the cache while all rows look at them.


cdef void lay_out(Assignment* P, Py_ssize_t room, Py_ssize_t dim, Arena* arena) noexcept nogil:
    P.dim = dim
    P.column_of, P.row_of = take_indices(arena, room), take_indices(arena, room)
    P.potential, P.distance = take_floats(arena, room), take_floats(arena, room)
    P.previous, P.queue = take_indices(arena, room), take_indices(arena, room)


cdef void reset(Assignment* A, Py_ssize_t n_rows, Py_ssize_t n_columns) noexcept nogil:
    cdef Py_ssize_t j
    A.n_rows, A.n_columns = n_rows, n_columns
    for j in range(n_columns):
        A.column_of[j], A.row_of[j], A.potential[j] = NONE, NONE, 0.0


cdef inline bint stop_requested(Assignment* A, Py_ssize_t* work, Py_ssize_t more) noexcept nogil:
    work[0] += more
    if work[0] < POLL_EVERY or A.interrupted == NULL:
        return False
    work[0] = 0
    return A.interrupted()


cdef inline bint holds_its_best(
    Dim* tag, const Assignment* A, Py_ssize_t i, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    # Whether none of those columns is better for row i.
    cdef Py_ssize_t j = A.column_of[i], dim = dimension(tag, A.dim)
    cdef const double* point = A.rows + i * dim
    cdef double held = squared_distance(point, A.columns + j * dim, dim) - A.potential[j]
    cdef Py_ssize_t better = 0
    for j in range(first, stop):  # Nearly always none is, so counting beats stopping at the first.
        better += squared_distance(point, A.columns + j * dim, dim) - A.potential[j] < held
    return better == 0


cdef bint augment(
    Dim* tag, Assignment* A, Py_ssize_t start, bint idle_will_do, Py_ssize_t* work
) noexcept nogil:
    # Dijkstra's search over the columns, from the unmatched row `start`. queue[:settled] holds
    # the columns whose distance is final. previous[j] is the row from which j was reached, or
    # NONE for the dummy of the column `idle`.
    cdef Py_ssize_t dim = dimension(tag, A.dim), n = A.n_columns
    cdef Py_ssize_t i = start, idle = NONE, settled = 0, j, k, nearest
    cdef double* distance = A.distance
    cdef double* v = A.potential
    cdef Py_ssize_t* queue = A.queue
    cdef const double* point
    cdef double offset = 0.0, reached, candidate, rise
    for j in range(n):
        queue[j], distance[j] = j, INFINITY

    while True:
        if stop_requested(A, work, n):
            return False
        A.scans += 1
        point, reached, nearest = A.rows + max(i, 0) * dim, INFINITY, settled
        for k in range(settled, n):
            j = queue[k]
            candidate = offset - v[j]
            if i != NONE:
                candidate += squared_distance(point, A.columns + j * dim, dim)
            if candidate < distance[j]:
                distance[j], A.previous[j] = candidate, i
            # Among equals an unheld column is best, since it may end the search.
            if distance[j] <= reached and (distance[j] < reached or A.row_of[j] == NONE):
                reached, nearest = distance[j], k
        j = queue[nearest]
        queue[nearest], queue[settled] = queue[settled], j
        settled += 1

        i = A.row_of[j]
        if i != NONE:
            offset = reached - (squared_distance(A.rows + i * dim, A.columns + j * dim, dim) - v[j])
        elif v[j] < 0.0 or idle_will_do:
            break
        else:  # Go on through the dummy, from which all other idle columns are no further.
            idle, offset = j, reached
            for k in range(settled, n):
                j = queue[k]
                if A.row_of[j] == NONE and v[j] == 0.0:
                    queue[k], queue[settled], distance[j] = queue[settled], j, reached
                    settled += 1

    # v -= reached - distance on settled columns keeps (a). Then all rise so that idle ones are 0.
    rise = 0.0 if idle == NONE else reached - distance[idle]
    for k in range(settled if idle == NONE else n):
        nearest = queue[k]
        candidate = reached - distance[nearest] if k < settled else 0.0
        v[nearest] = min(v[nearest] + (rise - candidate), 0.0)

    while True:  # Shift each row on the path to the next column.
        i = A.row_of[j] = A.previous[j]
        if i == NONE:
            v[j], j = 0.0, idle
            continue
        A.column_of[i], j = j, A.column_of[i]
        if i == start:
            return True


cdef bint repair(Dim* tag, Assignment* A) noexcept nogil:
    cdef Py_ssize_t i, j, n_open, stop, first = 0, n_free = 0, work = 0
    A.scans = 0
    while first < A.n_columns:
        stop = min(first + RUN, A.n_columns)
        for i in range(A.n_rows):
            if stop_requested(A, &work, stop - first):
                return False
            if A.column_of[i] != NONE and not holds_its_best(tag, A, i, first, stop):
                A.row_of[A.column_of[i]] = NONE
                A.column_of[i] = NONE
        first = stop
    for i in range(A.n_rows):
        n_free += A.column_of[i] == NONE
    for i in range(A.n_rows):
        if A.column_of[i] == NONE:
            n_open = 0
            for j in range(A.n_columns):
                n_open += (A.row_of[j] == NONE) & (A.potential[j] < 0.0)
            if not augment(tag, A, i, n_free > n_open, &work):
                return False
            n_free -= 1
    return True


cdef wide repair_any(Assignment* A, bint* finished) noexcept nogil:
    if A.dim == 1:
        finished[0] = repair(<Dim1*>NULL, A)
    elif A.dim == 2:
        finished[0] = repair(<Dim2*>NULL, A)
    elif A.dim == 3:
        finished[0] = repair(<Dim3*>NULL, A)
    elif A.dim == 4:
        finished[0] = repair(<Dim4*>NULL, A)
    else:
        finished[0] = repair(<DimAny*>NULL, A)


cdef bint solve(Assignment* A) noexcept nogil:
    cdef bint finished
    cdef double top = -INFINITY
    cdef Py_ssize_t j
    if A.n_rows == A.n_columns:  # With no idle column to anchor them, potentials would sink.
        for j in range(A.n_columns):
            top = max(top, A.potential[j])
        for j in range(A.n_columns):
            A.potential[j] -= top
    repair_any(A, &finished)
    return finished
