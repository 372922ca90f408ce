cimport cython

from flockopt_core.allocation.sweep cimport Extremes, Question, Ray, Sums, Totals

cdef double NEGLIGIBLE


@cython.final
cdef class Outcome:
    cdef Py_ssize_t r
    cdef Totals totals       # These and the slack of each limit are in the problem's own units.
    cdef double[::1] slack   # The other vectors are scaled.
    cdef Ray ray
    cdef Extremes extremes
    cdef double money
    cdef double at_stake     # The turnover, or what the cheapest variable could add to it if more.
    cdef double[::1] imbalance, drift, offset
    cdef double[::1] used    # The gross supply and demand,
    cdef double[::1] sizes   # and what the imbalance is compared with.
    cdef double[::1] gradient  # Of the dual function, with the price's proximal term.
    cdef double[:, ::1] curvature
    cdef bint is_stale       # Whether the data is far from the question's scales.
    cdef bint is_outsized    # Whether a volume is far larger than its supply and demand.
    cdef bint is_cramped     # Whether a limit that was brought nearer may bind.
    cdef bint is_unbounded   # Whether the cost provably falls for ever along the agents' steps.

    cdef bint falls_for_ever(
        self, Question asked, const Sums* sums, const unsigned char[::1] limits
    ) noexcept
    cdef double marginal_price(self, double otherwise) noexcept
    cdef void add_slack(self, Question asked, Py_ssize_t k, double centre) noexcept
    cdef double relative(self, const double[::1] errors) noexcept
    cdef double residual(self) noexcept
    cdef double proof_of_infeasibility(self, double tol) noexcept


cpdef double[::1] solved(const double[:, ::1] matrix, const double[::1] vector)
