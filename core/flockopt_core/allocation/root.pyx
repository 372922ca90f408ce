"""The root's side of the proximal method of multipliers (Rockafellar, 1976).

Proximal terms keep the agents near their centres, so the dual function is concave with a continuous
gradient, the imbalance. The root climbs it by Newton steps with a line search. When the imbalance
is small, the centres move to the answers and the stiffness falls. The price has a proximal term
too, of weight `damping`, which keeps it finite when the demand cannot be met. An upper limit is an
equality with a slack, which the root keeps. `sweep.pxd` defines the scales.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, pow, sqrt

from flockopt_core.allocation.dual cimport NEGLIGIBLE, Outcome, solved
from flockopt_core.allocation.line_search cimport Search, both_ways, try_again, uphill
from flockopt_core.allocation.sweep cimport (
    N_RUNGS, NONE, RECENTRE, RENEW, SURVEY, TRIAL, Question, rung,
)
from flockopt_core.linalg.vectors cimport dot, max_magnitude

cpdef enum Verdict:
    SEARCHING = 0
    CONVERGED = 1
    INFEASIBLE = 2
    DIVERGED = 3
    PRECISION_LIMIT = 4

cdef double COLD = 0.1, WARM = 1e-3, SOFTEST = 1e-12  # Stiffnesses.
cdef double SOFTER = 0.1  # The factor on them at each new centre.
cdef double HARDER = 0.2  # What each Newton step at the last centre takes off its power.
cdef double LEAP = 0.025  # The overshoot that a warm trial may risk, in gross supply and demand.
cdef double BALANCED = 0.05  # The Newton decrement that is let stand, as a share of the move.
cdef double DAMPING = 1e-7, LOOSER = 0.1, LOOSEST = 1e-11  # The first, its factor, and the least.
cdef double TRUST = 4.0, REACH = 100.0  # In stiffnesses: the longest first trial, the first ladder.
# A cost has run away if it passes this many times its scale after a LONG_RUN of centres, or ABSURD
# times at any time.
cdef double RUNAWAY = 1e9, ABSURD = 1e30
cdef double LARGEST = 1e140  # Beyond it, squares overflow.

cdef enum:
    LONG_RUN = 8
    MOST_STEPS = 50  # At one centre.
    MOST_CENTRES = 40
    MOST_SURVEYS = 12
    MOST_SWEEPS = 1000


@cython.final
cdef class Root:
    """What the root knows between sweeps. Each method that Python sees returns a new one."""

    cdef public Question question  # To go down next, or the last if there is a verdict.
    cdef public double[::1] slack  # The centre of what is left of each limit.
    cdef public double[::1] start, direction  # The line search tries the scaled price offsets
    cdef public Search search                 # start + search.t * direction.
    cdef public double damping, residual
    cdef public int steps                     # Newton steps at this centre.
    cdef public int centres, sweeps, surveys  # On this data.
    cdef public bint infeasible               # Whether that has been proven.
    cdef public int verdict
    cdef Py_ssize_t r

    def __init__(self, Question question):
        cdef double[:, ::1] rows = np.zeros((3, question.r))
        self.question, self.r = question.copy(), question.r
        self.slack, self.start, self.direction = rows[0], rows[1], rows[2]
        self.begin(0)

    def surveyed(self, money, const double[::1] volume, const double[::1] price, slack):
        """With the scales and the first price that a survey has given."""
        cdef Root root = Root(Question(self.r))
        root.question.money, root.slack, root.surveys = money, slack, self.surveys + 1
        root.question.volume[:], root.question.price[:] = volume, price
        root.recentre(RECENTRE, COLD)
        return root

    def renewed(self, Question asked):
        """A start for new data, from the prices of that question unless they have run away."""
        if asked.phase == SURVEY or self.infeasible or self.verdict > CONVERGED:
            return Root(Question(self.r))
        cdef Root root = Root(asked)
        root.slack[:] = self.slack
        root.recentre(RENEW, WARM)
        return root

    def following(self, sums, limits, double tol):
        """With the next question, or a verdict. `limits` says which resources are upper limits."""
        cdef Outcome now = Outcome(self.question, sums, self.slack, limits, self.damping)
        if self.question.phase == RENEW and now.is_stale:
            return Root(Question(self.r))
        cdef Root root = self.copy()
        root.sweeps, root.residual = self.sweeps + 1, now.residual()
        if not self.surveys and now.is_outsized:  # A warm run has left its scales far behind.
            return Root(Question(self.r))
        if not root.end(now, tol, limits[0]) and not root.climb(now, tol):
            root.move_centres(now)
        return root

    cdef bint end(self, Outcome now, double tol, bint is_limit) except -1:
        # Give a verdict or start afresh, if either is due.
        cdef double turnover = now.totals.turnover, proof, most
        cdef double* imbalance = &now.imbalance[0]
        cdef bint plain
        cdef Py_ssize_t k
        if now.is_unbounded and not self.infeasible:
            # The demand may be impossible too, which is the more useful thing to say.
            if self.centres >= LONG_RUN or now.relative(now.imbalance) <= tol:
                self.verdict = DIVERGED
                return True
        if not turnover < (RUNAWAY if self.centres >= LONG_RUN else ABSURD) * now.money:
            # Only a quadratic has a ray to show. Short of an infinite bound, the scales were wrong.
            if now.is_unbounded or not turnover < LARGEST or now.ray.escape > turnover / 4:
                self.verdict = INFEASIBLE if self.infeasible else DIVERGED
            elif self.surveys < MOST_SURVEYS:
                self.survey_again()
            else:
                self.verdict = INFEASIBLE if self.infeasible else PRECISION_LIMIT
            return True
        if now.is_cramped and self.centres and self.surveys < MOST_SURVEYS:
            self.survey_again()
            return True
        if self.residual <= tol or self.centres >= MOST_CENTRES or self.sweeps >= MOST_SWEEPS:
            plain = now.totals.gap <= tol * now.at_stake
            for k in range(self.r):
                plain &= fabs(imbalance[k]) <= tol * now.used[k]
            if self.surveys < (MOST_SURVEYS if now.is_cramped else 0 if plain else 2):
                self.survey_again()  # Wrong scales can cause a failure, or a false success.
            else:
                self.slack, self.verdict = now.slack, CONVERGED
                if now.is_cramped or not self.residual <= tol:
                    self.verdict = INFEASIBLE if self.infeasible else PRECISION_LIMIT
                elif self.r == 1:
                    self.settle_the_price(now, is_limit)
            return True
        proof = now.proof_of_infeasibility(tol)
        most = sqrt(dot(imbalance, imbalance, self.r) * squared(now.offset))
        if proof and (proof >= (1 - tol) * most or self.damping <= LOOSEST):
            self.verdict = INFEASIBLE  # No imbalance is smaller.
            return True
        if not proof or self.infeasible:
            return False
        # What is left is to find the least imbalance, which is easier with strong damping.
        self.begin(max(self.surveys, 2))
        self.slack, self.damping, self.infeasible = now.slack, 1.0, True
        self.question.offset[:] = 0.0
        self.recentre(RECENTRE, COLD)
        return True

    cdef void settle_the_price(self, Outcome now, bint is_limit) noexcept:
        # At a step of the merit order, any price on the step balances the market.
        cdef Question asked = self.question
        cdef double price = now.marginal_price(asked.price[0] + asked.offset[0])
        if is_limit and (now.extremes.raising == -NONE or price > 0):
            price = 0.0
        asked.price[0], asked.offset[0] = price, 0.0

    cdef bint climb(self, Outcome now, double tol) except -1:
        # Set the next trial up the dual function, unless the imbalance is small enough.
        cdef double[::1] step = solved(now.curvature, now.gradient)
        cdef double decrement = dot(&now.gradient[0], &step[0], self.r)
        cdef double error = now.relative(now.gradient), stiffness = self.question.stiffness
        cdef double trust = TRUST * stiffness
        # The decrement alone can be small because a variable is free that has little room left.
        cdef bint far = decrement > BALANCED * now.totals.move / now.money
        far = far or error * error > BALANCED * stiffness
        if not far or error <= tol / 10 or self.steps >= MOST_STEPS:
            return False
        if not (self.search.trials and self.search_on(now)):
            self.start, self.direction, self.steps = now.offset, step, self.steps + 1
            self.search = uphill(trust / max(max_magnitude(&step[0], self.r), trust), decrement)
        self.question.phase = TRIAL
        self.ask_for_the_trial()
        return True

    cdef bint search_on(self, Outcome now) noexcept:
        cdef double* direction = &self.direction[0]
        cdef double span = self.search.span, bend = 0.0, leap = INFINITY
        cdef double damped = self.damping * span * squared(self.direction)
        cdef double[N_RUNGS] falls
        cdef Py_ssize_t k
        for k in range(N_RUNGS):
            falls[k] = now.totals.ladder[k] / (now.money * span) + damped * rung(k)
        for k in range(self.r):
            bend += direction[k] * dot(&now.curvature[k, 0], direction, self.r)
        if not self.surveys:  # It is following new data, and the shares are in use.
            leap = LEAP * max_magnitude(direction, self.r) * max_magnitude(&now.sizes[0], self.r)
        return try_again(&self.search, dot(&now.gradient[0], direction, self.r), bend, falls, leap)

    cdef int move_centres(self, Outcome now) except -1:
        # Also weaken whichever proximal term is larger: that of the price or the agents'.
        cdef double stiffness = self.question.stiffness, turnover = now.at_stake
        if self.damping * squared(now.offset) > now.totals.move / now.money:
            self.damping = max(self.damping * LOOSER, LOOSEST)
        else:
            self.foresee_the_price(now)
            stiffness = max(stiffness * pow(SOFTER, max(1 - HARDER * self.steps, 0.5)), SOFTEST)
        if not self.centres and 0 < turnover < NEGLIGIBLE * now.money:
            # A volume is far too large, or else the survey was near the pole of a logarithm.
            if self.surveys < 2 and min(now.used) < NEGLIGIBLE:
                self.survey_again()
                return 0
            self.question.money = turnover
        self.slack, self.centres = now.slack, self.centres + 1
        self.recentre(RECENTRE, stiffness)
        return 0

    cdef int foresee_the_price(self, Outcome now) except -1:
        # If the same variables stay free, it is the one at which they no longer drift.
        cdef Question asked = self.question
        cdef double[::1] change = np.empty(self.r)
        cdef Py_ssize_t k
        for k in range(self.r):
            change[k] = now.gradient[k] * SOFTER - now.drift[k]
        change = solved(now.curvature, change)
        cdef double largest = max_magnitude(&change[0], self.r)
        cdef double trusted = asked.stiffness / max(largest, asked.stiffness)
        for k in range(self.r):
            asked.offset[k] += change[k] * trusted * (asked.money / asked.volume[k])
        return 0

    cdef void recentre(self, int phase, double stiffness) noexcept:
        cdef Question asked = self.question
        cdef Py_ssize_t k
        asked.phase, asked.stiffness, self.steps, self.search.trials = phase, stiffness, 0, 0
        for k in range(self.r):
            asked.price[k] += asked.offset[k]
            asked.offset[k] = asked.direction[k] = 0.0
        if self.r == 1:  # There is only one line, so its search can begin.
            self.start[0], self.direction[0] = 0.0, 1.0
            self.search = both_ways(min(REACH * stiffness, 1.0))
            self.ask_for_the_trial()

    cdef void ask_for_the_trial(self) noexcept:
        cdef Question asked = self.question
        cdef double unit
        cdef Py_ssize_t k
        for k in range(self.r):
            unit = asked.money / asked.volume[k]
            asked.offset[k] = (self.start[k] + self.search.t * self.direction[k]) * unit
            asked.direction[k] = self.direction[k] * (self.search.span * unit)

    cdef void survey_again(self) noexcept:
        self.begin(max(self.surveys, 1))
        self.question.phase = SURVEY

    cdef void begin(self, int surveys) noexcept:
        self.damping, self.residual = DAMPING, INFINITY
        self.surveys, self.infeasible = surveys, False
        self.steps = self.centres = self.sweeps = self.search.trials = 0

    cdef Root copy(self):
        cdef Root root = Root(self.question)
        root.slack[:], root.start[:], root.direction[:] = self.slack, self.start, self.direction
        root.search, root.damping, root.infeasible = self.search, self.damping, self.infeasible
        root.steps, root.centres, root.surveys = self.steps, self.centres, self.surveys
        return root


cdef inline double squared(const double[::1] vector) noexcept:
    return dot(&vector[0], &vector[0], vector.shape[0])
