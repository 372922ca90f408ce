"""The default planner: projected subgradient ascent in which sensor s owns only its move u.

The team wants to raise the least eigenvalue of S + sum_s (Q + dQ u) for each unfinished landmark.
Each sensor tracks the mean of those terms by dynamic consensus. With v the eigenvector of the least
eigenvalue, the subgradient in its own move is the sum over landmarks of v' dQ v.
"""

from libc.math cimport sqrt

from flockopt_core.network cimport Block, mix
from flockopt_core.sensing.small cimport Square, diagonalise, least
from flockopt_core.vectors cimport add_scaled, dot
from flockopt_core.wide cimport wide

# One sensor of a team of n, with m landmarks.
ctypedef struct Sensor:
    Py_ssize_t n, m
    double max_step
    const double* S        # (m, p, p)
    const double* dQ       # (m, p, p, p)
    const double* weights  # (m,)
    double* tracked        # (m, p, p)
    double* u              # (p,)
    double* squares        # The sum of its squared subgradients.


cdef inline void improve(Py_ssize_t p, Py_ssize_t k, Sensor me) noexcept nogil:
    cdef Square A, V
    cdef double[3] g = [0.0, 0.0, 0.0]
    cdef double[9] outer
    cdef double factor
    cdef Py_ssize_t i, j, c, e, size = p * p
    for i in range(me.m):
        if me.weights[i] > 0:
            for e in range(size):
                A.at[e // p][e % p] = me.S[i * size + e] + me.n * me.tracked[i * size + e]
            diagonalise(p, &A, &V)
            j = least(p, &A)
            for e in range(size):
                outer[e] = V.at[j][e // p] * V.at[j][e % p]
            for c in range(p):
                g[c] += me.weights[i] * dot(outer, me.dQ + (i * p + c) * size, size)
    me.squares[0] += dot(g, g, p)
    if not me.squares[0] > 0:
        return

    for c in range(p):
        g[c] = me.u[c] + 2 * me.max_step * g[c] / sqrt(k * me.squares[0])
    factor = min(1.0, me.max_step / sqrt(dot(g, g, p)))
    for c in range(p):  # Now g is the change of u.
        g[c] = factor * g[c] - me.u[c]
        me.u[c] += g[c]
    for i in range(me.m):
        for c in range(p):
            add_scaled(me.tracked + i * size, g[c], me.dQ + (i * p + c) * size, size)


cdef wide improve_in(Py_ssize_t p, Py_ssize_t k, Sensor me) noexcept nogil:
    if p == 2:
        improve(2, k, me)
    else:
        improve(3, k, me)


def run(
    Block block, Py_ssize_t n, Py_ssize_t first, Py_ssize_t rounds, tuple terms,
    double[:, :, ::1] tracked, double[:, ::1] moves, double[::1] squares, double max_step,
):
    """Do some rounds, after the `first` that are done, for a block of a team of n.

    `terms` are its sensors' S (own, m, p, p), dQ and weights (own, m); a landmark of weight zero is
    left out. The two planes of `tracked`, (2, rows, m p p), take turns, and the first starts as Q.
    `moves` and `squares` start as zeros.
    """
    cdef const double[:, :, :, ::1] S = terms[0]
    cdef const double[:, :, :, :, ::1] dQ = terms[1]
    cdef const double[:, ::1] weights = terms[2]
    cdef Py_ssize_t k, s, own = S.shape[0], m = S.shape[1]
    with nogil:
        for k in range(first + 1, first + 1 + (rounds if m else 0)):
            mix(
                &block.weights, &tracked[1 - k % 2, 0, 0], &tracked[k % 2, 0, 0], tracked.shape[2],
                0, own,
            )
            for s in range(own):
                improve_in(S.shape[2], k, Sensor(
                    n, m, max_step, &S[s, 0, 0, 0], &dQ[s, 0, 0, 0, 0], &weights[s, 0],
                    &tracked[k % 2, s, 0], &moves[s, 0], &squares[s],
                ))
