"""Find units in which a conic program's numbers are near one, whatever units it came in.

The method is Sinkhorn's iteration on the table [[A, b], [costs, 0]], whose last column gives the
unit of length. That iteration lifts every entry that it counts toward one, however small it is. So
it does not count one that is lost beside the others, or a bound so loose that it stands for none.

Which entries those are is a guess, made in the units given. A wrong guess costs time or digits.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int32_t, int64_t

cdef double LOST = 1e-11     # An entry of A is lost below this share of its line and its column.
cdef double USUAL = 1e6      # Constants and costs count within this factor of a typical one.
cdef double LOOSEST = 100.0  # A loose bound's line is scaled down until the bound is this.
cdef double BALANCED = 1.2   # The sweeps end when no factor changes by more than this.

# A sweep carries news of the units one step along a chain of constraints, each of which may put the
# solution further out.
cdef int SWEEPS = 30, THOROUGH_SWEEPS = 500


ctypedef struct Entry:
    double size
    int32_t line, other_line, column


@cython.final
cdef class _Axis:
    """The lines of the table, or its columns."""

    cdef double[::1] factors, sums, counts
    cdef double[::1] largest  # The largest entry of A in each.

    def __init__(self, Py_ssize_t n):
        cdef double[:, ::1] rows = np.zeros((4, n))
        self.factors, self.sums, self.counts, self.largest = rows[0], rows[1], rows[2], rows[3]
        self.factors[:] = 1.0

    cdef inline void note(self, Py_ssize_t k, double size) noexcept nogil:
        self.largest[k] = max(self.largest[k], size)

    cdef bint rescale(self, bint by_root) noexcept nogil:
        # Divide each factor by the mean of its entries. Returns whether all means were near one.
        cdef Py_ssize_t k
        cdef double mean
        cdef bint balanced = True
        for k in range(self.factors.shape[0]):
            if 0.0 < self.sums[k] < INFINITY:
                mean = self.sums[k] / self.counts[k]
                self.factors[k] /= sqrt(mean) if by_root else mean
                balanced = balanced and 1 / BALANCED < mean < BALANCED
            self.sums[k] = 0.0
        return balanced


cdef double typical_of(const double[::1] ratios, bint largest) noexcept nogil:
    # Among those that are finite: the largest, or else the one that is nearest to one.
    cdef double below = 0.0, above = INFINITY, ratio
    cdef Py_ssize_t k
    for k in range(ratios.shape[0]):
        ratio = ratios[k]
        if ratio < (INFINITY if largest else 1.0):
            below = max(below, ratio)
        elif ratio < above:
            above = ratio
    return above if below == 0.0 or above * below < 1.0 else below


@cython.final
cdef class _Table:
    """The entries that count. An entry off a matrix's diagonal lies on two lines."""

    cdef _Axis lines, columns
    cdef const int64_t[:, ::1] lines_of
    cdef object memory
    cdef Entry* entries
    cdef Py_ssize_t count, width

    def __init__(self, lines_of, Py_ssize_t n_lines, Py_ssize_t width, Py_ssize_t most_entries):
        self.lines_of, self.width = lines_of, width
        self.lines, self.columns = _Axis(n_lines), _Axis(width + 1)
        cdef unsigned char[::1] memory = np.empty((most_entries + 1) * sizeof(Entry), np.uint8)
        self.memory, self.entries = memory, <Entry*>&memory[0]

    cdef inline void add(
        self, double size, Py_ssize_t line, Py_ssize_t other_line, Py_ssize_t column
    ) noexcept nogil:
        self.entries[self.count] = Entry(size, line, other_line, column)
        self.count += 1
        self.lines.counts[line] += 1
        self.lines.counts[other_line] += 1
        self.columns.counts[column] += 1

    cdef void add_coefficients(
        self, const int64_t[::1] row, const int64_t[::1] column, const double[::1] values
    ) noexcept nogil:
        cdef Py_ssize_t k, i, j
        cdef double size, around
        for k in range(values.shape[0]):
            size = fabs(values[k])
            self.lines.note(self.lines_of[0, row[k]], size)
            self.lines.note(self.lines_of[1, row[k]], size)
            self.columns.note(column[k], size)
        for k in range(values.shape[0]):
            i, j = self.lines_of[0, row[k]], self.lines_of[1, row[k]]
            around = min(self.lines.largest[i], self.lines.largest[j])
            if fabs(values[k]) > LOST * min(around, self.columns.largest[column[k]]):
                self.add(fabs(values[k]), i, j, column[k])

    cdef double add_constants(
        self, const double[::1] b, unsigned char[::1] loose, bint far
    ) except -1:
        # `loose` comes with the bounds that may be so, and leaves with those that are.
        # Returns the largest constant that counts.
        cdef double[::1] ratios = np.zeros(b.shape[0])
        cdef Py_ssize_t r, i, j
        cdef double typical, largest = 0.0
        for r in range(b.shape[0]):
            if b[r] != 0.0:
                i, j = self.lines_of[0, r], self.lines_of[1, r]
                ratios[r] = fabs(b[r]) / sqrt(self.lines.largest[i]) / sqrt(self.lines.largest[j])
        typical = typical_of(ratios, far)
        for r in range(b.shape[0]):
            loose[r] = loose[r] and USUAL * typical < ratios[r] < INFINITY
            if loose[r] or ratios[r] < typical / USUAL or b[r] == 0.0:
                continue
            largest = max(largest, fabs(b[r]))
            self.add(fabs(b[r]), self.lines_of[0, r], self.lines_of[1, r], self.width)
        return largest

    cdef int add_costs(self, const double[::1] costs, Py_ssize_t line) except -1:
        cdef double[::1] ratios = np.zeros(self.width)
        cdef Py_ssize_t j
        cdef double typical
        for j in range(self.width):
            if costs[j] != 0.0:
                ratios[j] = fabs(costs[j]) / self.columns.largest[j]
        typical = typical_of(ratios, False)
        for j in range(self.width):
            if ratios[j] > 0.0 and ratios[j] >= typical / USUAL:
                self.add(fabs(costs[j]), line, line, j)
        return 0

    cdef inline double scaled(self, const Entry* entry) noexcept nogil:
        cdef const double* by_line = &self.lines.factors[0]
        return (
            entry.size * by_line[entry.line] * by_line[entry.other_line]
            * self.columns.factors[entry.column]
        )

    cdef void equilibrate(self, bint thorough) noexcept nogil:
        cdef Py_ssize_t k, _
        cdef const Entry* entry
        cdef double size
        cdef bint balanced
        for _ in range(THOROUGH_SWEEPS if thorough else SWEEPS):
            for k in range(self.count):
                entry = self.entries + k
                size = self.scaled(entry)
                self.lines.sums[entry.line] += size
                self.lines.sums[entry.other_line] += size
            balanced = self.lines.rescale(True)
            for k in range(self.count):
                self.columns.sums[self.entries[k].column] += self.scaled(self.entries + k)
            if self.columns.rescale(False) and balanced and not thorough:
                break

    cdef double least_constant(self) noexcept nogil:
        cdef double least = 1.0
        cdef Py_ssize_t k
        for k in range(self.count):
            if self.entries[k].column == self.width:
                least = min(least, self.scaled(self.entries + k))
        return least


def balance(row, column, values, const double[::1] b, may_be_loose, list costs, lines, bint far):
    """A factor for each row, a unit for each variable, the least constant, and the loose rows.

    A has `values` at `row` and `column`. Each of the `costs` has an entry for every variable.
    `lines` comes from `number_lines`, and row r gets t[lines[0, r]] * t[lines[1, r]], for some t.
    A matrix H so becomes diag(t) H diag(t), which has eigenvalues of the same signs.
    If `far`, the solution is taken to lie as far out as the numbers suggest.
    """
    cdef Py_ssize_t r, i, n_rows = b.shape[0], width = len(costs[0])
    cdef const int64_t[:, ::1] lines_of = lines
    cdef Py_ssize_t n_lines = lines_of[0, n_rows - 1] + 1 if n_rows else 0
    cdef Py_ssize_t most_entries = len(values) + n_rows + len(costs) * width
    cdef _Table table = _Table(lines, n_lines + len(costs), width, most_entries)
    cdef unsigned char[::1] loose = may_be_loose.astype(np.uint8)
    table.add_coefficients(row, column, values)
    cdef double largest_constant = table.add_constants(b, loose, far)
    for i in range(len(costs)):
        table.add_costs(costs[i], n_lines + i)
    with nogil:
        table.equilibrate(far)

    cdef double[::1] t = table.lines.factors
    cdef double length = table.columns.factors[width], least = table.least_constant()
    for i in range(n_lines):
        if table.lines.counts[i] == 0:
            t[i] = 1 / sqrt(length * (largest_constant or 1.0))
    for r in range(n_rows):
        i = lines_of[0, r]
        if loose[r] and i == lines_of[1, r]:
            t[i] = min(t[i], sqrt(LOOSEST / (length * fabs(b[r]))))
    by_row = np.empty(n_rows)
    cdef double[::1] out = by_row
    for r in range(n_rows):
        out[r] = t[lines_of[0, r]] * t[lines_of[1, r]] * length
    units = np.asarray(table.columns.factors)[:width] / length
    return by_row, units, least, np.asarray(loose).view(bool)


def has_entry_below(const double[::1] values, double size):
    """Whether any value but zero is so small."""
    cdef Py_ssize_t k, count = 0
    for k in range(values.shape[0]):
        count += (values[k] != 0.0) & (fabs(values[k]) <= size)
    return count > 0
