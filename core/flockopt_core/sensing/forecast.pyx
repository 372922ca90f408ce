"""What every planner starts from: the next measurements' information, linear in the moves."""

from libc.math cimport NAN
from libc.string cimport memchr

from flockopt_core.linalg.jacobi cimport find_least
from flockopt_core.linalg.lanes cimport LANES, chunks_for, take_lanes, triangle
from flockopt_core.sensing.models cimport Query
from flockopt_core.support.arena cimport take_floats, take_indices
from flockopt_core.support.outcomes cimport CALLBACK, DONE


cdef void lay_out(Forecast* f, Arena* arena) noexcept nogil:
    cdef Py_ssize_t m = f.m, p = f.p, chunks = chunks_for(m), t = triangle(p)
    f.tau, f.S = take_floats(arena, m), take_floats(arena, f.views * m * p * p)
    f.least, f.goals = take_floats(arena, f.views * m), take_floats(arena, f.views * m * p)
    f.landmark, f.points = take_indices(arena, m), take_lanes(arena, chunks * f.views * p)
    f.Q, f.slopes = take_lanes(arena, chunks * f.n * t), take_lanes(arena, chunks * f.n * p * t)


cdef Py_ssize_t drop_finished(Forecast* f) noexcept nogil:
    cdef Py_ssize_t view, i, c, m = f.m, left = f.views * m
    find_least(f.p, f.S, left, f.least)
    for view in range(f.views):
        for i in range(m):
            if f.least[view * m + i] >= f.tau[i]:
                left -= 1
                for c in range(f.p):
                    f.goals[(view * m + i) * f.p + c] = NAN
    return left


cdef Outcome linearise(
    Forecast* f, const double* positions, const unsigned char* seen, bint everything
) noexcept nogil:
    cdef Py_ssize_t n = f.n, m = f.m, p = f.p, views = f.views, t = triangle(p)
    cdef Py_ssize_t i, k, s, c, number, run, count = 0
    cdef Py_ssize_t* landmark = f.landmark
    cdef const double* goals = f.goals
    cdef Lanes* rows = f.points
    cdef const double* goal
    cdef bint wanted
    for i in range(m):
        wanted, s = everything | (goals[i * p] == goals[i * p]), 1
        while not wanted and s < views:
            wanted, s = goals[(s * m + i) * p] == goals[(s * m + i) * p], s + 1
        landmark[count] = i
        count += wanted
    f.count = count

    for number in range(chunks_for(count)):
        run = min(<Py_ssize_t>LANES, count - number * LANES)
        for s in range(views):
            for k in range(run):
                goal = goals + (s * m + landmark[number * LANES + k]) * p
                rows[0][k], rows[1][k], rows[p - 1][k] = goal[0], goal[1], goal[p - 1]
            for c in range(p):
                for k in range(run, LANES):
                    rows[c][k] = NAN
            rows += p
    cdef Query query = Query(
        p, n, chunks_for(count), positions, views, f.points, f.Q, f.slopes, f.max_step
    )
    if f.model.evaluate(f.model, &query) != DONE:
        return CALLBACK

    if seen != NULL and memchr(seen, False, n * m) != NULL:
        for s in range(n):
            for k in range(count):
                if not seen[s * m + landmark[k]]:
                    for c in range(t):
                        f.Q[(k // LANES * n + s) * t + c][k % LANES] = 0.0
    return DONE
