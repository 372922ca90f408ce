"""What every planner starts from: the next measurements' information, linear in the moves."""

cimport cython
from libc.math cimport NAN
from libc.string cimport memchr

from flockopt_core.linalg.jacobi cimport find_least
from flockopt_core.linalg.lanes cimport LANES, chunks_for, reserve_lanes, triangle
from flockopt_core.sensing.models cimport Query
from flockopt_core.support.memory cimport reserve, reserve_floats


@cython.final
@cython.auto_pickle(False)
cdef class Forecast:
    """For n sensors, with room for that many `views`. Its owner fills `tau`, `S` and `goals`."""

    def __cinit__(
        self, Model model, Py_ssize_t n, Py_ssize_t m, Py_ssize_t p, Py_ssize_t views,
        double max_step,
    ):
        cdef Py_ssize_t chunks = chunks_for(m), t = triangle(p)
        self.model, self.n, self.m, self.p, self.views = model, n, m, p, views
        self.max_step, self.memory = max_step, []
        self.tau = reserve_floats(self.memory, m * (1 + views * (1 + p + p * p)))
        self.least = self.tau + m
        self.goals = self.least + views * m
        self.S = self.goals + views * m * p
        self.landmark = <Py_ssize_t*>reserve(self.memory, m * sizeof(Py_ssize_t))
        self.points = reserve_lanes(self.memory, chunks * (views * p + n * (1 + p) * t))
        self.Q = self.points + chunks * views * p
        self.slopes = self.Q + chunks * n * t

    cdef Py_ssize_t drop_finished(self) noexcept nogil:
        cdef Py_ssize_t view, i, c, m = self.m, left = self.views * m
        find_least(self.p, self.S, left, self.least)
        for view in range(self.views):
            for i in range(m):
                if self.least[view * m + i] >= self.tau[i]:
                    left -= 1
                    for c in range(self.p):
                        self.goals[(view * m + i) * self.p + c] = NAN
        return left

    cdef int linearise(
        self, const double* positions, const unsigned char* seen, bint everything
    ) except -1:
        cdef Py_ssize_t n = self.n, m = self.m, p = self.p, views = self.views, t = triangle(p)
        cdef Py_ssize_t i, k, s, c, number, run, count = 0
        cdef Py_ssize_t* landmark = self.landmark
        cdef const double* goals = self.goals
        cdef Lanes* rows = self.points
        cdef const double* goal
        cdef bint wanted
        for i in range(m):
            wanted, s = everything | (goals[i * p] == goals[i * p]), 1
            while not wanted and s < views:
                wanted, s = goals[(s * m + i) * p] == goals[(s * m + i) * p], s + 1
            landmark[count] = i
            count += wanted
        self.count = count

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
            p, n, chunks_for(count), positions, views, self.points, self.Q, self.slopes,
            self.max_step,
        )
        self.model.evaluate(&query)

        if seen != NULL and memchr(seen, False, n * m) != NULL:
            for s in range(n):
                for k in range(count):
                    if not seen[s * m + landmark[k]]:
                        for c in range(t):
                            self.Q[(k // LANES * n + s) * t + c][k % LANES] = 0.0
        return 0
