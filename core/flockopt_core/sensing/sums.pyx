"""Sums of beliefs, formed from their square roots.

A *measurement* here is a row of p + 2 numbers [h, z, w]: h @ x = z, with the variance 1 / w.
"""

from libc.string cimport memcpy, memset

from flockopt_core.linalg.pivoted cimport CANCELLED, Terms, split, subtract, terms_in
from flockopt_core.linalg.vectors cimport all_within
from flockopt_core.sensing.beliefs cimport add_term

# Fainter directions may be rounding, and nothing is given up for them. That of a user's matrix can
# be large, if a small entry was a difference of large ones.
cdef double KNOWN = 5 * SINGULAR, MEASURED = 1e-6
cdef double MOST_SURPLUS = 1e12  # Times what is kept. More would claim digits that x does not have.


cdef Terms terms_of(Py_ssize_t p, const double* belief, double* work) noexcept nogil:
    # They take `terms_size` of the work, and p * p more while they are made.
    cdef Terms terms = terms_in(work, p)
    cdef double* matrix = work + terms_size(p)
    cdef Py_ssize_t i
    for i in range(p):
        memcpy(matrix + i * p, belief + triangle(i), (i + 1) * sizeof(double))
    split(p, matrix, &terms)
    return terms


cdef Py_ssize_t to_measurements(
    Py_ssize_t p, const double* belief, double least, double* rows, double* work
) noexcept nogil:
    # Independent ones that add up to the belief, as far as their pivots are at least that share of
    # their diagonal entries. Returns their number.
    cdef Terms terms = terms_of(p, belief, work)
    cdef double* vector = work + terms_size(p)
    cdef double* row
    cdef Py_ssize_t r, k
    memcpy(vector, belief + triangle(p), p * sizeof(double))
    for r in range(terms.rank):
        k = terms.pivot[r]
        if terms.weight[r] < least * belief[triangle(k) + k]:
            return r
        row = <double*>memcpy(rows + r * (p + 2), terms.rows + r * p, p * sizeof(double))
        row[p], row[p + 1] = vector[k] / terms.weight[r], terms.weight[r]
        subtract(vector, vector[k], row, p, 0.0)
    return terms.rank


cdef bint shows_all(
    Py_ssize_t p, const double* belief, Py_ssize_t rank, double* work
) noexcept nogil:
    # Whether it has that rank, with room to spare.
    cdef Py_ssize_t r, k
    if rank == p:
        return is_roomy(p, belief, work)
    cdef Terms terms = terms_of(p, belief, work)
    for r in range(min(terms.rank, rank)):
        k = terms.pivot[r]
        if terms.weight[r] < 10 * SINGULAR * belief[triangle(k) + k]:
            return False
    return terms.rank >= rank


cdef Py_ssize_t rank_of(
    Py_ssize_t p, const double* rows, Py_ssize_t count, const double* scales, double* work
) noexcept nogil:
    # That of the measurements, if all counted alike.
    cdef Py_ssize_t r, k
    cdef const double* row
    cdef double size
    memset(work, 0, (triangle(p) + p) * sizeof(double))
    for r in range(count):
        row, size = rows + r * (p + 2), 0.0
        for k in range(p):
            if scales[k] > 0:
                size += row[k] * row[k] / scales[k]
        add_term(p, work, row, 0.0, 1 / size)
    return terms_of(p, work, work + triangle(p) + p).rank


cdef Py_ssize_t triangulate(
    Py_ssize_t p, double* rows, Py_ssize_t count, Py_ssize_t rank, const double* scales,
    double* root, Py_ssize_t* pivots,
) noexcept nogil:
    # Weighted Gram-Schmidt on the columns. It leaves at most `rank` measurements in `root`, of
    # which each is 1 at its pivot and 0 at the earlier ones, and returns their number.
    cdef Py_ssize_t r, i, j, k, width = p + 2
    cdef double weight, best
    cdef double* term
    for r in range(rank):
        term, best = root + r * width, 0.0
        for j in range(p):
            weight = 0.0
            for i in range(count):
                weight += rows[i * width + p + 1] * rows[i * width + j] * rows[i * width + j]
            if weight > best * scales[j]:
                pivots[r], term[p + 1], best = j, weight, weight / scales[j]
        if best == 0.0:
            return r
        k = pivots[r]
        for j in range(p + 1):
            term[j] = 0.0
            for i in range(count):
                term[j] += rows[i * width + p + 1] * rows[i * width + k] * rows[i * width + j]
            term[j] /= term[p + 1]
        term[k] = 1.0
        for i in range(count):
            subtract(rows + i * width, rows[i * width + k], term, p + 1, CANCELLED)
    return rank


cdef void blunt(
    Py_ssize_t p, double* root, const Py_ssize_t* pivots, Py_ssize_t rank, double* surplus,
    double* work,
) noexcept nogil:
    # Lower the weights until no variance times its diagonal entry of the information is too large.
    # The variance at a pivot depends on its own term and the later ones, so go from last to first.
    cdef Py_ssize_t r, s, t, width = p + 2
    cdef double* inverse = work
    cdef double* variances = work + p * p
    cdef double* term
    cdef double others, worst, taken, most = 1 / (20 * SINGULAR * p * p)
    for r in range(rank - 1, -1, -1):
        term, others, worst = root + r * width, 0.0, 0.0
        inverse[r * p + r] = 1.0
        for s in range(r + 1, rank):
            inverse[r * p + s] = 0.0
            for t in range(r + 1, s + 1):
                inverse[r * p + s] -= term[pivots[t]] * inverse[t * p + s]
            others += inverse[r * p + s] * inverse[r * p + s] / root[s * width + p + 1]
            worst = max(worst, term[pivots[s]] * term[pivots[s]] * variances[s])
        worst = max(worst, others)
        if term[p + 1] * worst > most:
            taken = min(term[p + 1] - most / worst, MOST_SURPLUS * most / worst)
            term[p + 1] = most / worst
            if surplus != NULL:
                add_term(p, surplus, term, term[p], taken)
        variances[r] = 1 / term[p + 1] + others


cdef void form_again(
    Py_ssize_t p, double* belief, double* rows, Py_ssize_t count, Py_ssize_t rank,
    const double* scales, double* surplus, double* work,
) noexcept nogil:
    cdef Py_ssize_t r, width = p + 2
    cdef Py_ssize_t* pivots = <Py_ssize_t*>work
    cdef double* root = work + p
    rank = triangulate(p, rows, count, rank, scales, root, pivots)
    blunt(p, root, pivots, rank, surplus, root + p * width)
    memset(belief, 0, (triangle(p) + p) * sizeof(double))
    for r in range(rank):
        add_term(p, belief, root + r * width, root[r * width + p], root[r * width + p + 1])


cdef Py_ssize_t stack(
    Py_ssize_t p, const double* belief, const double* extra, double* rows, double* scales,
    double* work,
) noexcept nogil:
    # The measurements of both, and their number. In the `scales` of what was known, none of that
    # can pass for rounding.
    cdef Py_ssize_t k, count = to_measurements(p, belief, KNOWN, rows, work)
    for k in range(p):
        scales[k] = belief[triangle(k) + k] or extra[triangle(k) + k]
    return count + to_measurements(p, extra, MEASURED, rows + count * (p + 2), work)


cdef void add_with_care(
    Py_ssize_t p, double* belief, const double* extra, double* surplus, double* work
) noexcept nogil:
    cdef double* rows = work
    cdef double* scales = rows + 2 * p * (p + 2)
    work = scales + p
    cdef Py_ssize_t k, count = stack(p, belief, extra, rows, scales, work)
    cdef Py_ssize_t rank = rank_of(p, rows, count, scales, work)
    for k in range(triangle(p) + p):
        belief[k] += extra[k]
    if not shows_all(p, belief, rank, work):
        form_again(p, belief, rows, count, rank, scales, surplus, work)


cdef void keep_all(
    Py_ssize_t p, double* belief, double* measurements, Py_ssize_t count, double* surplus,
    double* work,
) noexcept nogil:
    cdef Py_ssize_t k
    if not shows_all(p, belief, count, work):
        for k in range(p):
            work[k] = belief[triangle(k) + k]
        form_again(p, belief, measurements, count, count, work, surplus, work + p)


cdef Py_ssize_t root_of(
    Py_ssize_t p, const double* belief, const double* surplus, double* root, Py_ssize_t* pivots,
    double* work,
) noexcept nogil:
    cdef double* rows = work
    cdef double* scales = rows + 2 * p * (p + 2)
    cdef Py_ssize_t count
    if surplus == NULL or all_within(surplus, triangle(p), 0.0):
        count = to_measurements(p, belief, 0.0, root, work)
        memcpy(pivots, terms_in(work, p).pivot, count * sizeof(Py_ssize_t))
        return count
    count = stack(p, belief, surplus, rows, scales, scales + p)
    cdef Py_ssize_t rank = rank_of(p, rows, count, scales, scales + p)
    return triangulate(p, rows, count, rank, scales, root, pivots)


cdef bint is_faint(Py_ssize_t p, const double* belief, double* work) noexcept nogil:
    return not shows_all(p, belief, terms_of(p, belief, work).rank, work)
