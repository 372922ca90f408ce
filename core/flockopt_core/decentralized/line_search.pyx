"""The root's search along a step, which takes one sweep for each trial."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy

from flockopt_core.costs.sums cimport VALUE
from flockopt_core.problem.model cimport TARGET, X
from flockopt_core.support.memory cimport data_of

cdef double ARMIJO = 1e-4, WOLFE = 0.9
cdef double OVERSHOOT = 0.5  # If rounding hides the values, the slope may turn by this share.
cdef double VALUE_ROUNDING = 1e-9  # Generous, as a residual may be a difference of large numbers.
cdef double SAFEGUARD = 0.1  # A trial keeps this share of the bracket from its ends.

cdef object empty = np.empty


cdef class Line:
    """From `start` toward `target`, with the value and the gradient at the start.

    Slopes are in the fraction t of the way. They are those of the cost plus a linear bound on the
    regulariser, through its subgradient at the target, whose own slope is `bound_slope`. That needs
    no values of the regulariser, and the objective falls if it does.
    """

    def __init__(self, start, target, value, gradient, bound_slope, slope, t, too_short, too_long):
        self.hold(np.array([start, target, gradient], float))
        self.value, self.bound_slope, self.slope, self.t = value, bound_slope, slope, t
        self.near, self.far = End(too_short[0], too_short[1]), End(too_long[0], too_long[1])

    cdef hold(self, rows):
        self.rows, self.dim = rows, rows.shape[1]
        self.origin = <double*>data_of(rows)
        self.end, self.g = self.origin + self.dim, self.origin + 2 * self.dim

    @property
    def start(self):
        return self.rows[0]

    @property
    def target(self):
        return self.rows[1]

    @property
    def gradient(self):
        return self.rows[2]

    @property
    def too_short(self):
        return self.near.t, self.near.slope

    @property
    def too_long(self):
        return self.far.t, self.far.slope

    cdef object trial(self):
        point = empty(self.dim)
        cdef double* x = <double*>data_of(point)
        cdef Py_ssize_t j
        for j in range(self.dim):
            if self.t == 1:  # Exactly, since it may lie on a bound or a kink.
                x[j] = self.end[j]
            else:
                x[j] = self.origin[j] + self.t * (self.end[j] - self.origin[j])
        return point

    cdef double slope_at(self, Sums sums) noexcept:
        cdef double change = 0.0
        cdef Py_ssize_t j
        for j in range(self.dim):
            change += (sums.g[j] - self.g[j]) * (self.end[j] - self.origin[j])
        return self.slope + change

    cdef Line after(self, Sums sums, bint has_values):
        # The search with its next trial, or None to accept the one that gave these sums.
        cdef double slope = self.slope_at(sums), t = self.t
        cdef double rise = sums.data[<int>VALUE] - self.value + t * self.bound_slope
        cdef bint fallen
        if not (sums.is_finite() and isfinite(slope + rise)):
            return self.bracketed(self.near, End(t, INFINITY))
        if slope <= 0:  # By convexity it has fallen all the way.
            if self.far.t < INFINITY and slope < WOLFE * self.slope:
                return self.bracketed(End(t, slope), self.far)
            return None
        # Armijo's test, or a test of slopes if rounding hides the change in value.
        if has_values and fabs(rise) > VALUE_ROUNDING * fabs(self.value):
            fallen = rise <= ARMIJO * t * self.slope
        else:
            fallen = slope <= -OVERSHOOT * self.slope
        return None if fallen else self.bracketed(self.near, End(t, slope))

    cdef Line bracketed(self, End near, End far):
        cdef Line line = Line.__new__(Line)
        cdef double share = near.slope / (near.slope - far.slope)  # The secant's root.
        cdef double deepest
        line.hold(self.rows)
        line.value, line.bound_slope, line.slope = self.value, self.bound_slope, self.slope
        line.near, line.far = near, far
        if near.t and far.t > 10 * near.t:
            line.t = sqrt(near.t) * sqrt(far.t)
        elif near.t:
            line.t = near.t + (far.t - near.t) * min(max(share, SAFEGUARD), 1 - SAFEGUARD)
        else:  # The scale may be wrong by many powers of ten, so the cuts get ever deeper.
            deepest = far.t * max(min(SAFEGUARD, far.t), 1e-30)
            line.t = deepest if far.t < SAFEGUARD else min(max(share * far.t, deepest), 0.7 * far.t)
        return line

    cdef bint is_exhausted(self) noexcept:
        # Whether the bracket is too narrow to hold another point.
        cdef double move, width = self.far.t - self.near.t
        cdef Py_ssize_t j
        if width <= 4 * DBL_EPSILON * self.t or not self.t > 0:
            return True
        for j in range(self.dim):
            move = self.end[j] - self.origin[j]
            if width * fabs(move) > 4 * DBL_EPSILON * fabs(self.origin[j] + self.t * move):
                return False
        return True


cdef Line toward(Model model, Sums sums):
    cdef Line line = Line.__new__(Line)
    cdef const double* x = model.row[<int>X]
    cdef const double* target = model.row[<int>TARGET]
    cdef const double* subgradient = NULL
    cdef Py_ssize_t j, dim = model.dim
    if model.subgradient is not None:
        subgradient = <double*>data_of(model.subgradient)
    for j in range(dim):
        line.slope += sums.g[j] * (target[j] - x[j])
        if subgradient != NULL:
            line.bound_slope += subgradient[j] * (target[j] - x[j])
    line.slope += line.bound_slope
    if not line.slope < 0:
        return None
    line.hold(empty((3, dim)))
    memcpy(line.origin, x, dim * sizeof(double))
    memcpy(line.end, target, dim * sizeof(double))
    memcpy(line.g, sums.g, dim * sizeof(double))
    line.value, line.t = sums.data[<int>VALUE], 1.0
    line.near, line.far = End(0.0, line.slope), End(INFINITY, 0.0)
    return line
