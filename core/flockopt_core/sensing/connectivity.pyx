"""Who can hear whom, and moves that keep it that way."""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from flockopt_core.linalg.vectors cimport dot
from flockopt_core.sensing.limits cimport INSIDE
from flockopt_core.support.arena cimport take, take_flags, take_floats, take_indices
from flockopt_core.support.dimensions cimport apart, squared_distance

cdef double SPARE = 1e-9  # Links are held this much inside the range, against rounding.

cdef enum:
    NONE = -1
    SWEEPS = 60


cdef inline void shorten(Py_ssize_t p, double* move, Ball* balls, Py_ssize_t count) noexcept nogil:
    # Scale `move` back until it is inside some balls, all of which contain zero.
    cdef Py_ssize_t k, c
    cdef double a, b, room, fraction = 1.0
    a = dot(move, move, p)
    if a > 0:  # The larger t with |t move - centre| = radius.
        for k in range(count):
            b = dot(move, balls[k].centre, p)
            room = balls[k].radius ** 2 - dot(balls[k].centre, balls[k].centre, p)
            fraction = min(fraction, max(0.0, (b + sqrt(b * b + a * max(room, 0.0))) / a))
    for c in range(p):
        move[c] *= fraction


cdef inline void project(Py_ssize_t p, double* move, Ball* balls, Py_ssize_t count) noexcept nogil:
    # Replace `move` by about the nearest point of some balls, all of which contain zero. Those of
    # a taut chain only touch, where no iteration converges in bounded time. So this takes a bounded
    # number of Dykstra's sweeps, then shortens the move until it is inside them all.
    cdef Py_ssize_t k, c, _
    cdef double squared, outside, correction
    cdef bint changed
    cdef Ball* ball
    for _ in range(SWEEPS):
        changed = False
        for k in range(count):
            ball = balls + k
            for c in range(p):
                move[c] += ball.correction[c]
            squared = squared_distance(move, ball.centre, p)
            outside = 1 - ball.radius / sqrt(squared) if squared > ball.radius ** 2 else 0.0
            for c in range(p):
                correction = outside * (move[c] - ball.centre[c])
                changed |= correction != ball.correction[c]
                ball.correction[c], move[c] = correction, move[c] - correction
        if not changed:
            break
    shorten(p, move, balls, count)


cdef inline Py_ssize_t link_number(Py_ssize_t i, Py_ssize_t j, Py_ssize_t n) noexcept nogil:
    # It breaks ties between lengths, so that every sensor finds the same tree.
    return min(i, j) * n + max(i, j)


cdef void lay_out(Radio* radio, Arena* arena) noexcept nogil:
    cdef Py_ssize_t n = radio.n
    radio.parent, radio.cost = take_indices(arena, n), take_floats(arena, n)
    radio.joined, radio.balls = take_flags(arena, n), <Ball*>take(arena, n * sizeof(Ball))
    if radio.whole:
        radio.indptr = <int64_t*>take(arena, (n + 1) * sizeof(int64_t))
        radio.indices = <int32_t*>take(arena, n * n * sizeof(int32_t))
        radio.weights = take_floats(arena, n * n)


cdef void link_all(Radio* radio) noexcept nogil:
    cdef Py_ssize_t i, j, n = radio.n
    for i in range(n):
        radio.indptr[i + 1] = (i + 1) * n
        for j in range(n):
            radio.indices[i * n + j], radio.weights[i * n + j] = j, 1.0 / n


cdef void listen(Radio* radio, const double* positions) noexcept nogil:
    cdef Py_ssize_t i, j, k, longer, own = 0, count = 0, p = radio.p
    cdef int64_t* starts = radio.indptr
    cdef double given
    for i in range(radio.n):
        for j in range(radio.n):
            radio.indices[count] = j
            count += apart(p, positions + i * p, positions + j * p) <= radio.reach
        starts[i + 1] = count
    for i in range(radio.n):
        given = 0.0
        for k in range(starts[i], starts[i + 1]):
            j = radio.indices[k]
            if j == i:
                own = k
            else:  # A row's length is one more than its sensor's degree.
                longer = max(starts[i + 1] - starts[i], starts[j + 1] - starts[j])
                radio.weights[k] = 1.0 / longer
                given += radio.weights[k]
        radio.weights[own] = 1 - given


cdef double span(Radio* radio, const double* positions, Py_ssize_t root) noexcept nogil:
    # Set `parent` to the shortest spanning tree, by Prim's method, and return the greatest
    # distance between two sensors.
    cdef Py_ssize_t j, nearest, n = radio.n, p = radio.p, newest = root
    cdef Py_ssize_t* parent = radio.parent
    cdef double* cost = radio.cost
    cdef double length, widest = 0.0
    for j in range(n):
        parent[j], cost[j] = NONE, INFINITY
        radio.joined[j] = positions[j * p] != positions[j * p]
    while newest != NONE:
        radio.joined[newest], nearest = True, NONE
        for j in range(n):
            if radio.joined[j]:
                continue
            length = apart(p, positions + newest * p, positions + j * p)
            widest = max(widest, length)
            length = 1 + length / radio.reach  # Lengths that differ only by rounding now tie.
            if length < cost[j] or length == cost[j] and (
                link_number(newest, j, n) < link_number(parent[j], j, n)
            ):
                parent[j], cost[j] = newest, length
            if nearest == NONE or cost[j] < cost[nearest] or cost[j] == cost[nearest] and (
                link_number(parent[j], j, n) < link_number(parent[nearest], nearest, n)
            ):
                nearest = j
        newest = nearest
    return widest


cdef void keep_connected(
    Radio* radio, const double* positions, Py_ssize_t first, Py_ssize_t count, double* moves,
    double max_step,
) noexcept nogil:
    # Both ends of each link of the tree stay near its midpoint. Moves are projected, not only
    # shortened, so that a taut team can still slide along.
    cdef Py_ssize_t s, links, p = radio.p
    radio.taut = radio.reach < INFINITY and (
        span(radio, positions, first) + 2 * max_step >= radio.reach
    )
    if not radio.taut:
        return
    for s in range(first, first + count):
        links = tether(radio, positions, s, max_step, moves)
        if p == 2:
            project(2, moves, radio.balls, links)
        else:
            project(3, moves, radio.balls, links)
        moves += p


cdef void hold(
    Radio* radio, const double* positions, double* moves, double max_step
) noexcept nogil:
    cdef Py_ssize_t s, links
    if radio.taut:
        for s in range(radio.n):
            links = tether(radio, positions, s, max_step, NULL)
            shorten(radio.p, moves + s * radio.p, radio.balls, links)


cdef Py_ssize_t tether(
    Radio* radio, const double* positions, Py_ssize_t s, double max_step, double* move
) noexcept nogil:
    # Set `balls` to those that the move of sensor s must stay in, and return their number. If
    # drift has broken a link, and `move` is not NULL, point it back along the first such link.
    cdef Py_ssize_t j, c, p = radio.p, links = 0
    cdef Ball* balls = radio.balls
    cdef double length
    for j in range(radio.n):
        if radio.parent[j] == s or radio.parent[s] == j:
            length = apart(p, positions + s * p, positions + j * p)
            memset(balls + links, 0, sizeof(Ball))
            balls[links].radius = max(radio.reach * (1 - SPARE), length) / 2
            for c in range(p):
                balls[links].centre[c] = (positions[j * p + c] - positions[s * p + c]) / 2
            if length > radio.reach and move != NULL:
                memcpy(move, balls[links].centre, p * sizeof(double))
                move = NULL
            links += 1
    memset(balls + links, 0, sizeof(Ball))
    balls[links].radius = INSIDE * max_step
    return links + 1
