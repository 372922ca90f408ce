"""Moves that keep a team connected."""

import numpy as np

from libc.math cimport sqrt

from flockopt_core.vectors cimport dot

cdef enum:
    SWEEPS = 60


def hold(double[::1] move, const double[:, ::1] centres, const double[::1] radii):
    """Replace `move` by about the nearest point of some balls, all of which contain zero.

    The balls of a taut chain only touch, where no iteration converges in bounded time. So this
    takes a fixed number of Dykstra's sweeps, then shortens the move until it is inside them all.
    """
    cdef Py_ssize_t k, c, _, p = move.shape[0]
    cdef double[:, ::1] corrections = np.zeros((radii.shape[0], p))
    cdef double squared, outside, a, b, room, fraction = 1.0
    for _ in range(SWEEPS):
        for k in range(radii.shape[0]):
            squared = 0.0
            for c in range(p):
                move[c] += corrections[k, c]
                squared += (move[c] - centres[k, c]) ** 2
            outside = 1 - radii[k] / sqrt(squared) if squared > radii[k] ** 2 else 0.0
            for c in range(p):
                corrections[k, c] = outside * (move[c] - centres[k, c])
                move[c] -= corrections[k, c]

    a = dot(&move[0], &move[0], p)
    for k in range(radii.shape[0] if a > 0 else 0):  # The larger t with |t move - centre| = radius.
        b = dot(&move[0], &centres[k, 0], p)
        room = radii[k] ** 2 - dot(&centres[k, 0], &centres[k, 0], p)
        fraction = min(fraction, max(0.0, (b + sqrt(b * b + a * max(room, 0.0))) / a))
    for c in range(p):
        move[c] *= fraction
