# Between the two forms of a Gaussian, for a chunk of beliefs at a time. The same map takes an
# information matrix and vector to a covariance and mean, and takes those back.
#
# A chunk is a row of lanes for each number of a belief. The vector follows the triangle, so it is
# row p of a larger triangle, and the factorisation treats it as one.

from libc.math cimport NAN

from flockopt_core.sensing.lanes cimport LANES, Lanes, triangle


cdef inline Py_ssize_t inversion_rows(Py_ssize_t p) noexcept nogil:
    # The rows of lanes that `invert` needs as `work`.
    return triangle(p) + 3 * p


cdef inline void gather(
    const double* source, Py_ssize_t size, Py_ssize_t count, Lanes* rows
) noexcept nogil:
    # rows = source[:count].T for a source of shape (count, size). Spare lanes repeat the last.
    cdef Py_ssize_t e, i
    cdef Lanes row
    if count < LANES:
        for i in range(LANES):
            for e in range(size):
                rows[e][i] = source[min(i, count - 1) * size + e]
        return
    for e in range(size):
        for i in range(LANES):
            row[i] = source[i * size + e]
        put(rows[e], row)


cdef inline void scatter(
    Lanes* rows, Py_ssize_t size, Py_ssize_t lane, double* target
) noexcept nogil:
    cdef Py_ssize_t e
    for e in range(size):
        target[e] = rows[e][lane]


cdef inline void put(double* target, const double* source) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(LANES):
        target[i] = source[i]


cdef inline void multiply(double* product, const double* x, const double* y) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(LANES):
        product[i] = x[i] * y[i]


cdef inline void add_product(double* total, const double* x, const double* y) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(LANES):
        total[i] += x[i] * y[i]


cdef inline void subtract_product(double* total, const double* x, const double* y) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(LANES):
        total[i] -= x[i] * y[i]


cdef inline void factorise(
    Py_ssize_t p, Lanes* A, Lanes* L, Lanes* inverse, Lanes* scaled
) noexcept nogil:
    # A = L D L', with `inverse` = 1 / D, or NaN where D is not positive.
    cdef Py_ssize_t a, b, k, i
    cdef Lanes total
    for a in range(p + 1):
        for b in range(min(a + 1, p)):
            put(total, A[triangle(a) + b])
            for k in range(b):
                subtract_product(total, scaled[k], L[triangle(b) + k])
            if b < a:
                put(scaled[b], total)
                multiply(L[triangle(a) + b], total, inverse[b])
            else:
                for i in range(LANES):
                    inverse[a][i] = 1.0 / (total[i] if total[i] > 0.0 else NAN)


cdef inline void invert(
    Py_ssize_t p, Lanes* A, Lanes* out, bint whole, double limit, double* doubt, Lanes* work
) noexcept nogil:
    # out = inv(A), inv(A) @ vector; unless `whole`, only the diagonal of the first is written.
    #
    # A[a, a] inv(A)[a, a] is the factor by which coordinate a's variance would shrink if the others
    # were known. The largest is the condition number of A with its diagonal scaled to 1, to within
    # a factor p². `doubt` becomes NaN in the lanes where that exceeds `limit`.
    cdef Lanes* L = work
    cdef Lanes* inverse = L + triangle(p) + p
    cdef Lanes* scaled = inverse + p
    cdef Py_ssize_t a, b, k, i
    cdef Lanes total
    factorise(p, A, L, inverse, scaled)
    for a in range(p, 0, -1):  # L becomes -inv(L) below its diagonal. Row p is the solution.
        for b in range(a - 1, -1, -1):
            put(total, L[triangle(a) + b])
            for k in range(b + 1, a):
                subtract_product(total, L[triangle(a) + k], L[triangle(k) + b])
            put(L[triangle(a) + b], total)
            if a == p:
                put(out[triangle(p) + b], total)
    for a in range(p):  # inv(L).T @ inv(D) @ inv(L)
        put(total, inverse[a])
        for k in range(a + 1, p):
            multiply(scaled[k], inverse[k], L[triangle(k) + a])
            add_product(total, scaled[k], L[triangle(k) + a])
        put(out[triangle(a) + a], total)
        for i in range(LANES):
            doubt[i] = doubt[i] if total[i] * A[triangle(a) + a][i] < limit else NAN
        for b in range(a if whole else 0):
            for i in range(LANES):
                total[i] = -inverse[a][i] * L[triangle(a) + b][i]
            for k in range(a + 1, p):
                add_product(total, scaled[k], L[triangle(k) + b])
            put(out[triangle(a) + b], total)
