# cython: language_level=3, boundscheck=False, wraparound=False
"""A control loop that calls the tracker's tick without Python and without the GIL."""

from flockopt_core.tracking.team cimport Team
from flockopt_core.tracking.tick cimport DONE, tick


def follow(tracker, const double[:, :, ::1] frames):
    """Tick once for each (n_targets, dim) frame, and return how many frames were refused."""
    cdef Team team = tracker.kernel
    cdef Py_ssize_t k, refused = 0
    if frames.shape[1] != team.state.n_targets or frames.shape[2] != team.state.dim:
        raise ValueError("frames must have shape (ticks, n_targets, dim)")
    with nogil:
        for k in range(frames.shape[0]):
            # After each tick, team.state.positions holds what to send to the motors.
            if tick(&team.state, &frames[k, 0, 0], NULL, NULL) != DONE:
                refused += 1
    return refused
