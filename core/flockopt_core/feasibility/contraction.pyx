"""One stage of adaptive random projection (Subramanian, DeLaurentis and Sun, 2016).

A node is a group of sets. From node i the walk proposes another node j, whose violation c is the
largest distance from x to a member. Then::

    mean[i, j] += 0.1 (c - mean[i, j])
    w[i, j] = 2 / (1 + exp(gamma mean[i, j]))

and with probability w[i, j] the walk moves to j, and x to the mean of its projections onto j's
members. gamma grows by a constant factor in each step.
"""

import numpy as np

from libc.math cimport INFINITY, exp
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from flockopt_core.feasibility.family cimport Family
from flockopt_core.linalg.vectors cimport add_scaled
from flockopt_core.support.draws cimport Stream, below, uniform

cdef double MEMORY = 0.1


def walk(
    Family family, const int64_t[::1] members, const int64_t[::1] first,
    const int64_t[::1] mandatory, double[::1] x, Py_ssize_t steps, double gamma, double growth,
    uint64_t key,
):
    """Move x, and return w. Node j holds the sets members[first[j]:first[j + 1]]."""
    cdef Py_ssize_t n = first.shape[0] - 1, dim = family.dim, here, there, k, _
    cdef double[:, ::1] mean = np.zeros((n, n))
    cdef double[::1] step = np.empty(2 * dim), total = np.empty(dim)
    cdef double length, worst
    cdef Stream stream = Stream(key, 0)
    with nogil:
        here = below(&stream, n)
        for _ in range(steps):
            there = (here + 1 + below(&stream, n - 1)) % n
            worst = 0.0
            memset(&total[0], 0, dim * sizeof(double))
            for k in range(first[there], first[there + 1]):
                length = family.toward(members[k], &x[0], &step[0])
                worst = max(worst, length)
                if 0.0 < length < INFINITY:
                    add_scaled(&total[0], 1.0, &step[0], dim)
            mean[here, there] = (1.0 - MEMORY) * mean[here, there] + MEMORY * worst
            if uniform(&stream) * (1.0 + exp(gamma * mean[here, there])) < 2.0:
                add_scaled(&x[0], 1.0 / (first[there + 1] - first[there]), &total[0], dim)
                here = there
                for k in range(mandatory.shape[0]):
                    if 0.0 < family.toward(mandatory[k], &x[0], &step[0]) < INFINITY:
                        add_scaled(&x[0], 1.0, &step[0], dim)
            gamma *= growth
    return 1.0 - np.tanh(gamma / 2 * np.asarray(mean))
