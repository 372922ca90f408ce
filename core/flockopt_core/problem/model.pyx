"""How far each coordinate of a point is from the minimiser, and how far it may be."""

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt
from libc.string cimport memcpy

from flockopt_core.costs.sums cimport MISFIT
from flockopt_core.linalg.vectors cimport max_magnitude, norm
from flockopt_core.support.memory cimport data_of

# A coordinate's error is relative to its size, which is held between these multiples of its spread.
# The cap keeps an offset of the data from loosening the test, and the floor serves one near zero.
cdef double FLOOR = 1e-2, CAP = 100.0
# A slow method pays a hundredfold for a digit, so there the floor is the size of the largest
# coordinate, in this one's units and within these limits.
cdef double LEAST_SLOW_FLOOR = 0.5, MOST_SLOW_FLOOR = 10.0

# Relative errors that rounding leaves in x after a long run, at best, and in one step. Exact data
# has no spread above the first.
cdef double RUN_ROUNDING = 1e-12, STEP_ROUNDING = 1e-13
cdef double TOWARD_ZERO = 1e-9, OF_THE_START = 1e-8  # For a minimiser at 0, with no spread either.
cdef double TIGHTEST = 1e-14  # A lower tolerance is judged on the same scales as this.

cdef object zeros = np.zeros


cdef class Model:
    """What a quadratic model of the cost at x says. Lengths are in the user's variables.

    target       The estimate of the minimiser,
    error        and a bound on how far that is from the model's own.
    spread       The change in each coordinate that doubles the misfit, if the others follow.
    scale        The square root of the Hessian's diagonal.
    inflation    The variance inflation factors.
    subgradient  Of the regulariser and the constraint at the target; None if they are inactive.
    value        The smooth part of the objective at x, or None if it is not known.
    """

    def __init__(self, x, target, error, spread, scale, inflation, subgradient=None):
        self.allocate(len(x))
        for k, numbers in enumerate((x, target, error, spread, scale, inflation)):
            self.rows[k] = numbers
        self.subgradient = None if subgradient is None else np.ascontiguousarray(subgradient)

    cdef allocate(self, Py_ssize_t dim):
        cdef Py_ssize_t k
        self.dim, self.rows = dim, zeros((<int>N_ROWS, dim))
        self.row[0] = <double*>data_of(self.rows)
        for k in range(1, N_ROWS):
            self.row[k] = self.row[k - 1] + dim

    @property
    def x(self):
        return self.rows[X]

    @property
    def target(self):
        return self.rows[TARGET]

    @property
    def error(self):
        return self.rows[ERROR]

    @property
    def spread(self):
        return self.rows[SPREAD]

    @property
    def scale(self):
        return self.rows[SCALE]

    @property
    def inflation(self):
        return self.rows[INFLATION]

    cdef void find_rounding(self) noexcept:
        # To the scratch row: what a relative error of 1 in the sums may do to each coordinate.
        cdef const double* scale = self.row[<int>SCALE]
        cdef const double* inflation = self.row[<int>INFLATION]
        cdef double* out = self.row[<int>SIZE]
        cdef Py_ssize_t j
        for j in range(self.dim):
            out[j] = scale[j] * self.row[<int>X][j]
        cdef double size = norm(out, self.dim), most = max_magnitude(inflation, self.dim)
        for j in range(self.dim):
            out[j] = sqrt(inflation[j] * most) * (size / scale[j])

    cdef void find_sizes(self, double tol, const double* start, bint slow) noexcept:
        # To the scratch row: what each coordinate's error is divided by.
        cdef const double* x = self.row[<int>X]
        cdef const double* scale = self.row[<int>SCALE]
        cdef double* sizes = self.row[<int>SIZE]
        cdef double whole = 0.0, whole_target = 0.0, whole_start = 0.0
        cdef double own, spread, floor, size, noise, zero
        cdef Py_ssize_t j
        tol = max(tol, TIGHTEST)
        for j in range(self.dim):
            whole = max(whole, fabs(scale[j] * x[j]))
            whole_target = max(whole_target, fabs(scale[j] * self.row[<int>TARGET][j]))
            if start != NULL:
                whole_start = max(whole_start, scale[j] * start[j])
        self.find_rounding()
        for j in range(self.dim):
            own, spread = fabs(x[j]), self.row[<int>SPREAD][j]
            floor = FLOOR * spread
            if slow:
                floor = max(whole / scale[j], LEAST_SLOW_FLOOR * spread)
                floor = min(floor, MOST_SLOW_FLOOR * spread)
            size = min(max(own, floor), CAP * spread)
            # Rounding may lift the cap, but never above the coordinate's own size, unless that is
            # zero to within rounding too.
            noise = RUN_ROUNDING / tol * sizes[j]
            zero = min(noise, whole / scale[j])
            size = max(size, zero if own <= tol * zero else min(noise, own))
            if whole_target <= TOWARD_ZERO * whole:
                size = max(size, OF_THE_START * whole_start / scale[j])
            sizes[j] = NAN if isnan(spread + noise) else max(size, DBL_MIN)

    cdef double worst_error(self, double tol, const double* start, bint slow) noexcept:
        cdef Py_ssize_t j
        cdef double error, worst = 0.0
        self.find_sizes(tol, start, slow)
        for j in range(self.dim):
            error = fabs(self.row[<int>TARGET][j] - self.row[<int>X][j]) + self.row[<int>ERROR][j]
            error += DBL_EPSILON / 4 * fabs(self.row[<int>X][j])  # A shorter step is lost.
            error /= self.row[<int>SIZE][j]
            worst = INFINITY if isnan(error) else max(worst, error)
        return worst

    cdef bint is_at_rounding(self) noexcept:
        # Whether the step is no longer than rounding could make it.
        cdef Py_ssize_t j
        cdef double step
        self.find_rounding()
        for j in range(self.dim):
            step = fabs(self.row[<int>TARGET][j] - self.row[<int>X][j])
            if not step <= STEP_ROUNDING * self.row[<int>SIZE][j]:
                return False
        return True

    def sizes(self, double tol, bint slow=False):
        """What each coordinate's error is divided by."""
        self.find_sizes(tol, NULL, slow)
        return self.rows[SIZE].copy()

    def residual(self, double tol, const double[::1] start, apart=None, bint slow=False):
        """The worst relative error of a coordinate, among agents up to `apart` from x.

        `start` holds the magnitudes at the start.
        """
        cdef double worst = self.worst_error(tol, &start[0], slow)
        cdef double disagreement = 0.0 if apart is None else (apart / self.rows[SIZE]).max()
        return INFINITY if isnan(disagreement) else max(worst, disagreement)


cdef double whole_misfit(Sums sums, const double* scale, Py_ssize_t n_agents) noexcept:
    cdef const double* scatter = sums.g + sums.dim
    cdef double total = 0.0
    cdef Py_ssize_t j
    for j in range(sums.dim):
        if scatter[j]:
            total += scatter[j] / scale[j] / scale[j]
    return fabs(sums.data[<int>MISFIT]) + n_agents * total / sums.dim


def misfit_of(Sums sums, const double[::1] scale, Py_ssize_t n_agents):
    """`Sums.misfit`, with what the scatter adds in those scales."""
    return whole_misfit(sums, &scale[0], n_agents)


cpdef Model regular_model(x, Sums sums, Hessian hessian, Py_ssize_t n_agents):
    cdef Model model = Model.__new__(Model)
    cdef Py_ssize_t j, dim = sums.dim
    cdef const double* scale = hessian.scales
    cdef double misfit = whole_misfit(sums, scale, n_agents)
    model.allocate(dim)
    memcpy(model.row[<int>X], data_of(x), dim * sizeof(double))
    memcpy(model.row[<int>SCALE], scale, dim * sizeof(double))
    memcpy(model.row[<int>INFLATION], hessian.inflations, dim * sizeof(double))
    cdef double* target = model.row[<int>TARGET]
    for j in range(dim):
        model.row[<int>SIZE][j] = sums.g[j] / scale[j]
    hessian.solve(model.row[<int>SIZE], target)
    for j in range(dim):
        target[j] = model.row[<int>X][j] - target[j] / scale[j]
        model.row[<int>SPREAD][j] = sqrt(misfit * hessian.inflations[j]) / scale[j]
    return model
