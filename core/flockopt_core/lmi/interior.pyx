"""A primal-dual interior-point method for matrix inequalities, with one dense equation a variable.

It minimises c' w with S = B - A(w) semidefinite, block by block; the duals Z have c + A'(Z) = 0.
It follows the central path of the homogeneous self-dual embedding of Ye, Todd and Mizuno:

    A(w) + S = tau B,    A'(Z) + tau c = 0,    kappa + c' w + <B, Z> = 0.

If tau stays positive, the iterate over tau is a solution. If kappa does, Z proves the program
infeasible, or w is a ray. The direction is that of Helmberg, Rendl, Vanderbei and Wolkowicz, with
Mehrotra's corrector.
"""

from time import perf_counter

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, M_SQRT1_2, M_SQRT2, fabs
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from flockopt_core.linalg.factors cimport factorise, invert_factored, solve_factored
from flockopt_core.linalg.vectors cimport add_scaled, all_finite, divide, dot, max_magnitude
from flockopt_core.lmi.blocks cimport Blocks, multiply

cdef Py_ssize_t MOST_ITERATIONS = 80
cdef Py_ssize_t PATIENCE = 4     # Near the end, it gives up after so many steps that gain nothing.
cdef double NEAR_THE_END = 1e-3  # An iterate with a larger error is not worth checking.
cdef double START = 10.0         # S and Z begin as about this times the identity.
cdef double SHARPEST = 1e-13     # The error that is sought in a certificate.
cdef double ROUGHEST = 1e-8      # And the most that is worth checking.
cdef double FRACTION = 0.98      # A step goes this share of the way to the boundary.
cdef double SHRINK = 0.95        # The boundary is sought by shrinking a step by this factor.
cdef double SHORT = 0.2, SHORTEST = 1e-3
cdef double SMALL_MU = 1e-6      # Below this, rounding errors begin to show in the direction.
cdef double LEAST_DAMPING = 1e-15, MOST_DAMPING = 1e-8


@cython.final
cdef class _Path:
    """The iterate, and the direction in which it moves.

    H(X) stands for the symmetric part of Z X inv(S), which is how much Z falls when S rises by X.
    A change of tau is made by scaling w along with it, so that no large terms cancel.
    """

    cdef Blocks A
    cdef Py_ssize_t n, dim, order
    cdef double tau, kappa, dtau, dkappa
    cdef const double* c
    cdef double* w
    cdef double* S
    cdef double* Z
    cdef double* dw
    cdef double* dS
    cdef double* dZ
    cdef double* B
    cdef double* inverse      # inv(S)
    cdef double* excess       # tau B - A(w) - S
    cdef double* dual_excess  # A'(Z) + tau c
    cdef double* H_excess     # H(excess)
    cdef double* target       # How Z is to change if S does not.
    cdef double* schur        # A'(H(A(.))), as a matrix.
    cdef double* factor       # Of that.
    cdef double* dw_by_tau    # What else w moves by, if tau doubles.
    cdef double* gap_by_dw    # How a move of w changes the last equation,
    cdef double gap_by_tau    # and how doubling tau does.
    cdef double* correction
    cdef double* left
    cdef double* right
    cdef double[::1] iterate  # w, S and Z, end to end.
    cdef double[::1] memory
    cdef Py_ssize_t used

    def __init__(self, Blocks A, const double[::1] b, const double[::1] c):
        cdef Py_ssize_t n = A.n_entries, dim = A.dim, square = max(dim, A.largest) ** 2
        self.A, self.c, self.n, self.dim = A, &c[0], n, dim
        self.iterate = np.zeros(dim + 2 * n)
        self.w = &self.iterate[0]
        self.S, self.Z = self.w + dim, self.w + dim + n
        self.memory = np.zeros(5 * dim + 7 * n + 2 * dim * dim + 2 * square)
        self.dw, self.dS, self.dZ = self.take(dim), self.take(n), self.take(n)
        self.B, self.inverse, self.target = self.take(n), self.take(n), self.take(n)
        self.excess, self.H_excess, self.dual_excess = self.take(n), self.take(n), self.take(dim)
        self.schur, self.factor = self.take(dim * dim), self.take(dim * dim)
        self.dw_by_tau, self.gap_by_dw = self.take(dim), self.take(dim)
        self.correction = self.take(dim)
        self.left, self.right = self.take(square), self.take(square)

        cdef Py_ssize_t p, i, j, at = 0, row = 0
        self.tau, self.kappa, self.order = 1.0, START * START, 1
        for p in A.sizes:
            for i in range(p):
                for j in range(i):
                    self.B[at + i * p + j] = self.B[at + j * p + i] = M_SQRT1_2 * b[row + j]
                self.B[at + i * p + i] = b[row + i]
                self.S[at + i * p + i] = START + max(b[row + i], 0.0)
                self.Z[at + i * p + i] = START * START / self.S[at + i * p + i]
                row += i + 1
            at += p * p
            self.order += p

    cdef double* take(self, Py_ssize_t count) noexcept:
        self.used += count
        return &self.memory[self.used - count]

    cdef bint advance(self) noexcept nogil:
        # One iteration, after `measure`. False if it breaks down.
        cdef double mu = (dot(self.S, self.Z, self.n) + self.tau * self.kappa) / self.order
        cdef double sigma, step
        if not (self.invert_slack() and self.factorise_schur()):
            return False
        self.respond_to_tau()
        self.aim(0.0, mu, False)
        sigma = (1 - self.reach()) ** 3
        self.aim(sigma, mu, True)
        if mu < SMALL_MU:
            self.refine(sigma)
        step = self.reach()
        if step < SHORT:  # The corrector misleads, so move toward the centre without it.
            self.aim(1 - SHORT, mu, False)
            step = self.reach()
        if step == 0.0 or not all_finite(self.dw, self.dim + 2 * self.n):
            return False
        add_scaled(self.w, step, self.dw, self.dim + 2 * self.n)
        self.tau += step * self.dtau
        self.kappa += step * self.dkappa
        return True

    cdef double measure(self, double near_zero) noexcept nogil:
        # The error of the iterate as a solution. It fills in both excesses.
        cdef Py_ssize_t e, n = self.n, dim = self.dim
        cdef double tau = self.tau
        for e in range(n):
            self.excess[e] = tau * self.B[e] - self.S[e]
        self.A.subtract_image(self.w, self.excess)
        for e in range(dim):
            self.dual_excess[e] = tau * self.c[e]
        self.A.add_adjoint(self.Z, self.dual_excess)
        cdef double primal = max_magnitude(self.excess, n) / tau
        if max_magnitude(self.c, dim) == 0.0:  # Then any feasible point is optimal.
            return primal
        cdef double gap = dot(self.S, self.Z, n) + fabs(dot(self.dual_excess, self.w, dim))
        gap /= tau * (near_zero * tau + fabs(dot(self.c, self.w, dim)))
        return max(gap, primal, max_magnitude(self.dual_excess, dim) / tau)

    cdef double certificate_error(self) noexcept nogil:
        # Of Z as a proof of infeasibility, or of w as a ray; after `measure`.
        cdef double rise = -dot(self.B, self.Z, self.n), fall = -dot(self.c, self.w, self.dim)
        cdef double leak = 0.0
        cdef Py_ssize_t e
        if self.kappa < self.tau or max(rise, fall) <= 0.0:
            return INFINITY
        if rise > fall:
            for e in range(self.dim):
                leak = max(leak, fabs(self.dual_excess[e] - self.tau * self.c[e]))
        else:
            for e in range(self.n):
                leak = max(leak, fabs(self.excess[e] - self.tau * self.B[e]))
        return max(leak, self.tau) / max(rise, fall)

    cdef bint invert_slack(self) noexcept nogil:
        cdef Py_ssize_t block, p, at = 0
        for block in range(self.A.count):
            p = self.A.sizes[block]
            if not self.is_inside(self.S + at, self.S + at, 0.0, p):
                return False
            invert_factored(self.right, self.inverse + at, p)
            at += p * p
        return True

    cdef bint factorise_schur(self) noexcept nogil:
        # It is singular if some variables are redundant, and nearly so at many solutions. Then its
        # diagonal is raised a little.
        cdef Py_ssize_t k, dim = self.dim
        cdef double damping = LEAST_DAMPING, diagonal
        self.A.schur(self.Z, self.inverse, self.schur)
        while damping <= MOST_DAMPING:
            memcpy(self.left, self.schur, dim * dim * sizeof(double))
            for k in range(dim):
                diagonal = self.schur[k * dim + k]
                self.left[k * dim + k] = diagonal * (1 + damping) if diagonal > 0.0 else 1.0
            if factorise(self.left, dim, self.factor):
                return True
            damping *= 10
        return False

    cdef void respond_to_tau(self) noexcept nogil:
        # Doubling tau and w adds S + excess to S, and so takes Z + H(excess) from Z.
        cdef Py_ssize_t e, n = self.n, dim = self.dim
        memset(self.H_excess, 0, n * sizeof(double))
        self.add_products(self.H_excess, 1.0, self.Z, self.excess)
        memcpy(self.gap_by_dw, self.dual_excess, dim * sizeof(double))
        self.A.add_adjoint(self.H_excess, self.gap_by_dw)
        for e in range(dim):
            self.dw_by_tau[e] = self.gap_by_dw[e] - 2 * self.tau * self.c[e]
        solve_factored(self.factor, self.dw_by_tau, dim)
        self.gap_by_tau = (
            dot(self.gap_by_dw, self.dw_by_tau, dim) - self.tau * self.kappa
            - self.against_slack(self.Z) - self.against_slack(self.H_excess)
        )

    cdef inline double against_slack(self, const double* X) noexcept nogil:
        # <tau B - A(w), X>
        return dot(self.S, X, self.n) + dot(self.excess, X, self.n)

    cdef void aim(self, double sigma, double mu, bint corrected) noexcept nogil:
        # Newton's step toward Z S = sigma mu I, with the errors in the equations times sigma.
        # If `corrected`, it allows for the last direction's dZ dS.
        cdef Py_ssize_t e, n = self.n, dim = self.dim
        cdef double cut = 1 - sigma, product = self.tau * self.kappa, change = sigma * mu - product
        for e in range(n):
            self.target[e] = sigma * mu * self.inverse[e] - self.Z[e]
        if corrected:
            self.add_products(self.target, -1.0, self.dZ, self.dS)
            change -= self.dtau * self.dkappa

        # First with tau held,
        for e in range(n):
            self.dZ[e] = cut * self.H_excess[e] - self.target[e]
        for e in range(dim):
            self.dw[e] = -cut * self.dual_excess[e]
        self.A.add_adjoint(self.dZ, self.dw)
        solve_factored(self.factor, self.dw, dim)

        # and then with the growth of tau that meets the last equation.
        cdef double growth = (
            self.against_slack(self.dZ) - cut * (product + self.against_slack(self.Z))
            - change - dot(self.gap_by_dw, self.dw, dim)
        ) / self.gap_by_tau
        self.dtau, self.dkappa = growth * self.tau, change / self.tau - growth * self.kappa
        add_scaled(self.dw, growth, self.dw_by_tau, dim)
        for e in range(n):
            self.dS[e] = (cut + growth) * self.excess[e]
        self.A.subtract_image(self.dw, self.dS)
        for e in range(n):
            self.dZ[e] = self.target[e] - growth * self.Z[e]
        self.add_products(self.dZ, -1.0, self.Z, self.dS)
        add_scaled(self.dS, growth, self.S, n)
        add_scaled(self.dw, growth, self.w, dim)

    cdef void refine(self, double sigma) noexcept nogil:
        # One step of iterative refinement of the direction, in the equation of the duals.
        cdef Py_ssize_t e, n = self.n, dim = self.dim
        cdef double* move = self.correction
        cdef double* change = self.target  # Which the direction no longer needs.
        for e in range(dim):
            move[e] = (1 - sigma) * self.dual_excess[e] + self.dtau * self.c[e]
        self.A.add_adjoint(self.dZ, move)
        solve_factored(self.factor, move, dim)
        memset(change, 0, n * sizeof(double))
        self.A.subtract_image(move, change)
        add_scaled(self.dw, -1.0, move, dim)
        add_scaled(self.dS, -1.0, change, n)
        self.add_products(self.dZ, 1.0, self.Z, change)

    cdef void add_products(
        self, double* out, double factor, const double* X, const double* Y
    ) noexcept nogil:
        # out += factor times the symmetric part of X Y inv(S)
        cdef Py_ssize_t block, p, i, j, at = 0
        cdef const double* product = self.right
        cdef double half = factor / 2
        for block in range(self.A.count):
            p = self.A.sizes[block]
            if p == 1:
                out[at] += factor * X[at] * Y[at] * self.inverse[at]
            else:
                multiply(self.left, X + at, Y + at, p, p)
                multiply(self.right, self.left, self.inverse + at, p, p)
                for i in range(p):
                    for j in range(p):
                        out[at + i * p + j] += half * (product[i * p + j] + product[j * p + i])
            at += p * p

    cdef double reach(self) noexcept nogil:
        # A step of at most 1 that keeps the iterate well inside the cones, or 0.
        cdef double step = 1 / max(FRACTION, -self.dtau / self.tau, -self.dkappa / self.kappa)
        step = self.shortened(step, self.S, self.dS)
        return FRACTION * self.shortened(step, self.Z, self.dZ)

    cdef double shortened(self, double step, const double* X, const double* change) noexcept nogil:
        cdef Py_ssize_t block, p, at = 0
        for block in range(self.A.count):
            p = self.A.sizes[block]
            if p == 1:
                if X[at] + step * change[at] <= 0.0:
                    step = -X[at] / change[at]
            else:
                while step >= SHORTEST and not self.is_inside(X + at, change + at, step, p):
                    step *= SHRINK
            at += p * p
        return step if step >= SHORTEST else 0.0

    cdef inline bint is_inside(
        self, const double* X, const double* change, double step, Py_ssize_t p
    ) noexcept nogil:
        # Whether X + step * change is positive definite. Its factors are then in `right`.
        cdef Py_ssize_t e
        for e in range(p * p):
            self.left[e] = X[e] + step * change[e]
        return factorise(self.left, p, self.right)


cdef triangles(const int64_t[::1] sizes, const double* matrices, Py_ssize_t n_rows):
    result = np.empty(n_rows)
    cdef double[::1] out = result
    cdef Py_ssize_t p, i, j, row = 0
    for p in sizes:
        for i in range(p):
            for j in range(i):
                out[row + j] = M_SQRT2 * matrices[i * p + j]
            out[row + i] = matrices[i * p + i]
            row += i + 1
        matrices += p * p
    return result


def solve(sizes, tuple A, b, c, double tol, double near_zero, double deadline):
    """w, and the duals and the slack by row; or None if it came nowhere near an answer.

    A is the rows, columns and values of its entries, column by column. Its rows, and those of b,
    are the lower triangles of matrices of these `sizes`, times sqrt(2) off the diagonal.
    The gap is relative to the objective plus `near_zero`.
    The answer is the best iterate, over its tau. So a certificate or a ray is very large.
    """
    cdef _Path path = _Path(Blocks(sizes, len(c), *A), b, c)
    cdef double[::1] best = path.iterate.copy()
    cdef double error, least_error = INFINITY, best_tau = 1.0, last_tau = 1.0, as_certificate
    cdef Py_ssize_t _, idle = 0
    cdef bint gains, moved
    for _ in range(MOST_ITERATIONS):
        error = path.measure(near_zero)
        as_certificate = path.certificate_error()
        if error <= tol or as_certificate <= SHARPEST:
            least_error, best_tau, best = 0.0, path.tau, path.iterate
            break
        error = min(error, as_certificate * (NEAR_THE_END / ROUGHEST))
        gains = error < 0.9 * least_error or path.tau < 0.5 * last_tau
        idle, last_tau = 0 if gains or least_error > NEAR_THE_END else idle + 1, path.tau
        if error < least_error:
            least_error, best_tau = error, path.tau
            best[:] = path.iterate
        if idle > PATIENCE or perf_counter() > deadline:
            break
        PyErr_CheckSignals()
        with nogil:
            moved = path.advance()
        if not moved:
            break

    if least_error > NEAR_THE_END:
        return None
    divide(&best[0], best_tau, best.shape[0])
    cdef const double* S = &best[path.dim]
    z, s = triangles(sizes, S + path.n, len(b)), triangles(sizes, S, len(b))
    return np.array(best[:path.dim]), z, s
