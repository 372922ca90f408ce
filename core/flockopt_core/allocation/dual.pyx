"""What a sweep's sums say of the dual function, in the scaled units of `sweep.pxd`."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, isfinite
from scipy.linalg.cython_lapack cimport dposv

from flockopt_core.allocation.sweep cimport N_RUNGS, NONE, rung, sums_in
from flockopt_core.linalg.vectors cimport all_finite, dot, max_magnitude

NEGLIGIBLE = 1e-6  # The least scaled size that an error is compared with.
cdef double STALE = 1e3  # Data that has changed in scale by this factor is surveyed again.
cdef double ROUNDING = 1e-14
# A limit counts as no more than this many volumes, or its slack would swallow the supply's digits.
cdef double FARTHEST = 1e3
cdef double CLOSED = 1e-9  # The imbalance of a ray that is let pass, as a share of its length.
cdef double CERTAIN = 1e-12  # Less than this share of its terms, a proof may be rounding.
cdef double LIMITLESS = 1e99

cdef enum:
    N_VECTORS = 7  # Of an `Outcome`. They share one array with its curvature.


@cython.final
cdef class Outcome:
    """`slack` holds the centres of the slacks of the resources that are `limits`."""

    def __init__(
        self, Question asked, const double[::1] numbers, const double[::1] slack,
        const unsigned char[::1] limits, double damping,
    ):
        cdef Py_ssize_t k, m, r = asked.r
        cdef Sums sums = sums_in(<double*>&numbers[0], r)
        cdef double[:, ::1] rows = np.zeros((N_VECTORS + r, r))
        cdef double volume, unit, demand, centre, most_supplied = 0.0
        self.r, self.money, self.totals = r, asked.money, sums.totals[0]
        self.ray, self.extremes = sums.ray[0], sums.extremes[0]
        self.at_stake = self.totals.turnover
        if self.extremes.stake > -NONE:
            self.at_stake = max(self.at_stake, -self.extremes.stake)
        self.slack, self.imbalance, self.drift, self.offset = rows[0], rows[1], rows[2], rows[3]
        self.used, self.sizes, self.gradient = rows[4], rows[5], rows[6]
        self.curvature = rows[N_VECTORS:]
        for k in range(r):
            volume, demand, centre = asked.volume[k], sums.demand[k], slack[k]
            if limits[k] and demand > FARTHEST * volume:
                demand = FARTHEST * volume
                self.is_cramped |= sums.supply[k] > demand / 2
            if limits[k] and centre > 2 * (fabs(demand) + sums.gross[k]):  # The limit has fallen.
                centre = max(demand - sums.supply[k], 0.0)
            self.imbalance[k] = (demand - sums.supply[k]) / volume
            self.drift[k] = sums.drift[k] / volume
            for m in range(r):
                unit = self.money / asked.volume[m]
                self.curvature[k, m] = sums.slope[k * r + m] * (unit / volume)
            if limits[k]:
                self.add_slack(asked, k, centre)
            self.offset[k] = asked.offset[k] / (self.money / volume)
            self.used[k] = (sums.gross[k] + fabs(demand)) / volume
            self.sizes[k] = max(self.used[k], NEGLIGIBLE)
            self.gradient[k] = self.imbalance[k] - damping * self.offset[k]
            self.curvature[k, k] += damping
            most_supplied = max(most_supplied, sums.gross[k] / volume)
        cdef double worth = self.at_stake / self.money
        self.is_stale = not (1 / STALE < worth < STALE and 1 / STALE < most_supplied < STALE)
        for k in range(r):
            self.is_outsized |= sums.demand[k] != 0 and self.used[k] < NEGLIGIBLE
        self.is_unbounded = self.falls_for_ever(asked, &sums, limits)

    cdef bint falls_for_ever(
        self, Question asked, const Sums* sums, const unsigned char[::1] limits
    ) noexcept:
        # The ray must keep the balance, and save more than what is left over could be worth.
        cdef double excess, doubt = CLOSED * self.ray.size, length = 0.0
        cdef Py_ssize_t k
        for k in range(self.r):
            length = max(length, sums.ray_gross[k] / asked.volume[k])
        for k in range(self.r):
            excess = fabs(sums.ray_supply[k])
            if limits[k] and (sums.ray_supply[k] < 0 or sums.demand[k] > LIMITLESS):
                continue
            if excess > CLOSED * length * asked.volume[k]:
                return False
            doubt += 2 * excess * fabs(asked.price[k] + asked.offset[k])
        return self.ray.slope < -doubt

    cdef double marginal_price(self, double otherwise) noexcept:
        # With one resource: the cost of one more unit, or of the last if there is no more.
        if fabs(self.extremes.raising) < NONE:
            return -self.extremes.raising
        if self.extremes.raising < 0 and fabs(self.extremes.lowering) < NONE:
            return self.extremes.lowering
        return otherwise

    cdef void add_slack(self, Question asked, Py_ssize_t k, double centre) noexcept:
        # The root answers like an agent whose variable costs nothing, and is at least zero.
        cdef double volume = asked.volume[k], offset = asked.offset[k], rate = asked.direction[k]
        cdef double give = max(volume, centre) ** 2 / (asked.stiffness * self.money)
        cdef double wish = centre + give * asked.price[k] + give * offset
        cdef double slack = max(wish, 0.0), price = asked.price[k] + offset
        cdef Py_ssize_t j
        self.slack[k] = slack
        self.imbalance[k] -= slack / volume
        if slack > 0:
            self.drift[k] += (slack - centre) / volume
            self.curvature[k, k] += give * (self.money / volume / volume)
        if slack > 0 or price > 0:
            self.totals.gap += fabs(price) * volume
        self.totals.move += (slack - centre) * ((slack - centre) / give)
        self.totals.headroom += max(-offset, 0.0) * slack
        self.totals.unlimited += max(offset, 0.0) * volume
        for j in range(N_RUNGS):
            self.totals.ladder[j] += (max(wish + rung(j) * (give * rate), 0.0) - slack) * rate

    cdef double relative(self, const double[::1] errors) noexcept:
        # (abs(errors) / sizes).max()
        cdef double worst = 0.0
        cdef Py_ssize_t k
        for k in range(self.r):
            worst = max(worst, fabs(errors[k]) / self.sizes[k])
        return worst

    cdef double residual(self) noexcept:
        # The worse of the imbalance and the duality gap.
        cdef double at_stake = min(max(self.totals.turnover / self.money, NEGLIGIBLE), STALE)
        if not (all_finite(&self.imbalance[0], self.r) and isfinite(self.totals.gap)):
            return INFINITY
        return max(self.relative(self.imbalance), self.totals.gap / self.money / at_stake)

    cdef double proof_of_infeasibility(self, double tol) noexcept:
        # Farkas's certificate: with the offset as a price, by how much the demand is worth more
        # than any supply within the bounds. It is 0 if that proves nothing.
        cdef double worth = dot(&self.offset[0], &self.imbalance[0], self.r), size = 0.0
        cdef double proof = worth - self.totals.headroom / self.money
        cdef double lack = max(max_magnitude(&self.imbalance[0], self.r), 1.0)
        cdef bint bounded = self.totals.unlimited / self.money * lack <= NEGLIGIBLE * proof
        cdef Py_ssize_t k
        for k in range(self.r):
            size += fabs(self.offset[k]) * self.sizes[k]
        cdef double doubt = max(tol, CERTAIN) * size + CERTAIN * fabs(worth)
        return proof if bounded and proof > doubt else 0.0


cpdef double[::1] solved(const double[:, ::1] matrix, const double[::1] vector):
    """For a positive definite matrix. If rounding has spoiled it, only its diagonal is used."""
    cdef int k, failed, r = vector.shape[0], one = 1
    cdef double[:, ::1] rows = np.empty((r + 1, r))
    rows[:r], rows[r] = matrix, vector
    for k in range(r):
        rows[k, k] += ROUNDING * rows[k, k]
    dposv(b"L", &r, &one, &rows[0, 0], &r, &rows[r, 0], &r, &failed)
    if failed:
        for k in range(r):
            rows[r, k] = vector[k] / matrix[k, k]
    return rows[r]
