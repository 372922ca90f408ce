# Between the two forms of a Gaussian, for a pack of beliefs at a time. The same map takes an
# information matrix and vector to a covariance and mean, and takes those back.

from flockopt_core.linalg.lanes cimport triangle
from flockopt_core.linalg.packs cimport PACK, Pack, nan_unless_below, pack_of, reciprocal

cdef enum:
    PLANAR = 4  # Position and velocity in the plane. For this dimension, the loops unroll.
    PLANAR_PACKS = PLANAR * (PLANAR + 7) // 2 + 1


cdef inline Py_ssize_t packs_to_invert(Py_ssize_t p) noexcept nogil:
    # A belief, and 2 p + 1 more. For PLANAR it is PLANAR_PACKS.
    return triangle(p) + 3 * p + 1


cdef inline void gather(
    const double* source, const Py_ssize_t* starts, Py_ssize_t size, Pack* packs
) noexcept nogil:
    # Lane i gets `size` numbers from starts[i] on.
    cdef Py_ssize_t e
    for e in range(size):
        packs[e] = pack_of(source, starts)
        source += 1


cdef inline void gather_beliefs(
    const double* beliefs, Py_ssize_t size, Py_ssize_t count, Pack* packs
) noexcept nogil:
    # The first of `count`. Spare lanes repeat the last.
    cdef Py_ssize_t[PACK] starts
    cdef Py_ssize_t i
    for i in range(PACK):
        starts[i] = min(i, count - 1) * size
    gather(beliefs, starts, size, packs)


cdef inline void sweep(
    Py_ssize_t p, Py_ssize_t k, Pack* A, Pack* column, Pack* doubt
) noexcept nogil:
    # Gauss-Jordan elimination of coordinate k, in the form that keeps A symmetric. A belief's
    # vector follows its triangle, and so is row p of a larger one. GCC unrolls nested loops only
    # if their lengths are constant.
    cdef Py_ssize_t a, b
    cdef Pack scaled, inverse = reciprocal(A[triangle(k) + k])
    doubt[0] += nan_unless_below(-A[triangle(k) + k], 0.0)
    for a in range(p + 1):
        column[a] = A[triangle(max(a, k)) + min(a, k)]
    for a in range(p + 1):
        scaled = column[a] * inverse
        for b in range(p):
            if b <= a:
                A[triangle(a) + b] -= scaled * column[b]
    for a in range(p + 1):
        A[triangle(max(a, k)) + min(a, k)] = column[a] * inverse
    A[triangle(k) + k] = -inverse


cdef inline void invert(Py_ssize_t p, Pack* A, double limit, Pack* doubt) noexcept nogil:
    # A becomes inv(A), inv(A) @ vector. Room to work follows it; see `packs_to_invert`.
    #
    # A[a, a] inv(A)[a, a] is the factor by which coordinate a's variance would shrink if the others
    # were known. The largest is the condition number of A with its diagonal scaled to 1, to within
    # a factor p². `doubt` becomes NaN where that is not below `limit`, or A is not definite.
    cdef Pack* diagonal = A + triangle(p) + p
    cdef Pack* column = diagonal + p
    cdef Py_ssize_t a
    for a in range(p):
        diagonal[a] = A[triangle(a) + a]
    if p == PLANAR:  # Written out, so that every index is a constant.
        sweep(p, 0, A, column, doubt)
        sweep(p, 1, A, column, doubt)
        sweep(p, 2, A, column, doubt)
        sweep(p, 3, A, column, doubt)
    else:
        for a in range(p):
            sweep(p, a, A, column, doubt)
    for a in range(triangle(p)):
        A[a] = -A[a]
    for a in range(p):
        doubt[0] += nan_unless_below(diagonal[a] * A[triangle(a) + a], limit)
