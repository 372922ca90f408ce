"""The search for the maximum of the dual function along a line. Each trial takes a sweep.

With linear costs its slope is a staircase of narrow ramps, and Newton's step sees only the ramp
that it is on. So the agents also forecast their answers on a ladder of steps around each trial.
That is exact if their costs are quadratic and separable, and a bracket guards against the rest.
"""

from libc.math cimport INFINITY, fabs

from flockopt_core.allocation.sweep cimport N_RUNGS, rung

cdef enum:
    FLATTER = 10  # It ends where the slope is this many times less than the first.
    LONGER = 16   # The growth of a ladder that was too short.
    MOST_TRIALS = 60
    MIDDLE = N_RUNGS // 2


cdef Search both_ways(double span) noexcept:
    return Search(0.0, span, 0.0, -INFINITY, INFINITY, INFINITY, INFINITY, 1)


cdef Search uphill(double t, double slope) noexcept:
    return Search(t, min(LONGER * t, 2.0), slope, 0.0, INFINITY, INFINITY, INFINITY, 1)


cdef bint try_again(
    Search* S, double slope, double bend, const double* falls, double leap
) noexcept:
    # Choose the next trial, or return False to go on from this one. `falls` is by how much the
    # slope is forecast to be lower at each rung. A trial does not risk overshooting by more than
    # `leap` in the slope, but stops at the rung before.
    if FLATTER * fabs(slope) <= S.first_slope or S.trials >= MOST_TRIALS:
        return False
    if slope > 0:
        S.low = S.t
    else:
        S.high = S.t
    cdef double width = S.high - S.low
    follow_the_ladder(S, slope, bend, falls, leap)
    if width > S.older_width / 2 or not S.low < S.t < S.high:
        S.t, S.span = S.low + width / 2, width / 2
    S.older_width, S.last_width, S.trials = S.last_width, width, S.trials + 1
    return S.low < S.t < S.high


cdef void follow_the_ladder(
    Search* S, double slope, double bend, const double* falls, double leap
) noexcept:
    # Step to where the slope should vanish, and let the next ladder span how far that may be out.
    cdef Py_ssize_t k, way = 1 if slope > 0 else -1
    cdef double near, far, least, most, need = fabs(slope), step = need / bend
    for k in range(1, MIDDLE + 1):
        least, most = way * falls[MIDDLE + way * (k - 1)], way * falls[MIDDLE + way * k]
        if least < need <= most:
            near, far = rung(MIDDLE + k - 1) * S.span, rung(MIDDLE + k) * S.span
            if most - need > leap and near > 0 and not near <= step <= far:
                step = near
            elif not near <= step <= far:
                step = near + (far - near) * (need - least) / (most - least)
            S.t, S.span = S.t + way * step, far - near
            return
    S.t, S.span = S.t + way * S.span, LONGER * S.span
