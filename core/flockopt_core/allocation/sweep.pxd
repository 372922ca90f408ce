# What goes down the tree in an allocation of r resources, and what comes back up.
#
# Two scales make the method independent of units: a typical amount of each resource, its `volume`,
# and the typical cost of those amounts, `money`. A *scaled* amount is divided by its volume, and a
# scaled price by money / volume. An agent's `centre` is that of its proximal term.

cimport cython

# What the agents do before they answer.
cpdef enum Phase:
    SURVEY = 0    # Take up their newest data, and describe its sizes instead.
    RENEW = 1     # Take up their newest data, and move their centres.
    RECENTRE = 2  # Move their centres to their last answers.
    TRIAL = 3     # Nothing: only the price is new.


@cython.final
cdef class Question:
    cdef readonly Py_ssize_t r
    cdef readonly int phase
    cdef readonly double money
    cdef double stiffness  # The weight of the agents' proximal terms, as a share of `money`.
    cdef double[::1] volume, price, offset  # The agents answer to price + offset,
    cdef double[::1] direction  # and forecast their answers on a ladder of prices along this.
    cdef double[:, ::1] vectors  # Those four.

    cdef Question copy(self)


cdef enum:
    N_RUNGS = 33


ctypedef struct Totals:
    double gap        # What all the variables could gain within their reach: the duality gap.
    double turnover   # The size of the terms of the cost.
    double move       # The squared distance from the centres, by their stiffnesses.
    double headroom   # The most that offset . supply could still grow,
    double unlimited  # and the size of its slopes toward infinite bounds.
    double ladder[N_RUNGS]  # The change in direction . supply, if the price changed by a `rung`.


# The agents' steps from their centres, as far as they could go on for ever at the same cost.
ctypedef struct Ray:
    double slope   # The change in cost,
    double size    # and the size of its terms.
    double escape  # The turnover of costs that are not quadratic, toward infinite bounds.


# These merge by their maximum. Each is -NONE if no variable has it, and NONE if it is not known.
ctypedef struct Extremes:
    double raising   # With one resource, minus the least cost of supplying one more unit,
    double lowering  # and the most that is saved by one less.
    double stake     # Minus the least that a variable, unless it is free, costs across its range.

cdef double NONE


# The parts of the sum of the agents' answers, which is one array.
ctypedef struct Sums:
    Totals* totals
    double* demand  # (r,)
    double* supply
    double* gross   # The supply with no regard to sign.
    double* drift   # The supply that the free variables owe to their distance from the centres.
    double* slope   # (r, r) That of the supply in the price.
    # Version 2 of the messages ends here.
    double* ray_supply  # (r,)
    double* ray_gross
    Ray* ray
    Extremes* extremes


cdef inline double rung(Py_ssize_t k) noexcept nogil:
    # From -1 to 1 times the direction, and closest together around 0.
    cdef double even = k / <double>(N_RUNGS // 2) - 1
    return even * even * even


cdef inline Sums sums_in(double* numbers, Py_ssize_t r) noexcept nogil:
    cdef double* rows = numbers + sizeof(Totals) // sizeof(double)
    cdef double* more = rows + (4 + r) * r
    cdef Ray* ray = <Ray*>(more + 2 * r)
    return Sums(
        <Totals*>numbers, rows, rows + r, rows + 2 * r, rows + 3 * r, rows + 4 * r,
        more, more + r, ray, <Extremes*>(ray + 1),
    )


cpdef Py_ssize_t size_of_sums(Py_ssize_t r) noexcept
