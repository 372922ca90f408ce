# Between the two forms of a Gaussian, for a pack of beliefs at a time. The same map takes an
# information matrix and vector to a covariance and mean, and takes those back.
#
# A pack is one number of each of PACK beliefs, and has the arithmetic of a double, but not with
# literals. Loops over lanes will not do here: GCC keeps a factorisation in registers only if its
# vectors are values.

from libc.string cimport memset

from flockopt_core.sensing.lanes cimport triangle

cdef extern from *:
    """
    #ifndef FLOCKOPT_PACK
    #ifdef __GNUC__
    #define FLOCKOPT_PACK 4
    typedef double flockopt_pack __attribute__((vector_size(32), aligned(8)));
    #define flockopt_pack_of(x, at) ((flockopt_pack){x[at[0]], x[at[1]], x[at[2]], x[at[3]]})
    #define flockopt_lane(x, i) ((x)[i])
    #define flockopt_nan_unless_below(x, limit) ((flockopt_pack)~((x) < (limit)))
    #else
    #define FLOCKOPT_PACK 1
    typedef double flockopt_pack;
    #define flockopt_pack_of(x, at) (x[at[0]])
    #define flockopt_lane(x, i) (x)
    #define flockopt_nan_unless_below(x, limit) ((x) < (limit) ? 0.0 : NAN)
    #endif
    #define flockopt_reciprocal(x) (1.0 / (x))
    #endif
    """
    enum: PACK "FLOCKOPT_PACK"
    ctypedef double Pack "flockopt_pack"
    Pack pack_of "flockopt_pack_of"(const double* x, const Py_ssize_t* at) noexcept nogil
    double lane "flockopt_lane"(Pack x, Py_ssize_t i) noexcept nogil
    Pack reciprocal "flockopt_reciprocal"(Pack x) noexcept nogil
    # 0 in the lanes where x < limit, and NaN in the others.
    Pack nan_unless_below "flockopt_nan_unless_below"(Pack x, double limit) noexcept nogil

cdef enum:
    PLANAR = 4  # Position and velocity in the plane. For this dimension, the loops unroll.
    PLANAR_SIZE = PLANAR * (PLANAR + 3) // 2
    PLANAR_WORK = PLANAR_SIZE + 2 * PLANAR


cdef inline void clear(Pack* x) noexcept nogil:
    memset(x, 0, sizeof(Pack))


cdef inline Py_ssize_t inversion_work(Py_ssize_t p) noexcept nogil:
    # The packs that `invert` needs as `work`.
    return triangle(p) + 3 * p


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


cdef inline void factorise(
    Py_ssize_t p, const Pack* A, Pack* L, Pack* inverse, Pack* scaled, Pack* doubt
) noexcept nogil:
    # A = L D L', with `inverse` = 1 / D. A belief's vector follows its triangle, and so is row p of
    # a larger one. That row of L is inv(L D) @ vector.
    cdef Py_ssize_t a, b, k
    cdef Pack total
    for a in range(p + 1):
        for b in range(min(a + 1, p)):
            total = A[triangle(a) + b]
            for k in range(b):
                total -= scaled[k] * L[triangle(b) + k]
            if b < a:
                scaled[b] = total
                L[triangle(a) + b] = total * inverse[b]
            else:
                inverse[a] = reciprocal(total)
                doubt[0] += nan_unless_below(-total, 0.0)


cdef inline void invert(
    Py_ssize_t p, const Pack* A, Pack* out, bint whole, double limit, Pack* doubt, Pack* work
) noexcept nogil:
    # out = inv(A), inv(A) @ vector; unless `whole`, only the second is written.
    #
    # A[a, a] inv(A)[a, a] is the factor by which coordinate a's variance would shrink if the others
    # were known. The largest is the condition number of A with its diagonal scaled to 1, to within
    # a factor p². `doubt` becomes NaN where that is not below `limit`, or A is not definite.
    cdef Pack* L = work
    cdef Pack* inverse = L + triangle(p) + p
    cdef Pack* scaled = inverse + p
    cdef Py_ssize_t a, b, k
    cdef Pack total
    factorise(p, A, L, inverse, scaled, doubt)
    for a in range(p, 0, -1):  # L becomes -inv(L) below its diagonal. Row p is the solution.
        for b in range(a - 1, -1, -1):
            total = L[triangle(a) + b]
            for k in range(b + 1, a):
                total -= L[triangle(a) + k] * L[triangle(k) + b]
            L[triangle(a) + b] = total
    for a in range(p):  # inv(L).T @ inv(D) @ inv(L)
        out[triangle(p) + a] = L[triangle(p) + a]
        total = inverse[a]
        for k in range(a + 1, p):
            scaled[k] = inverse[k] * L[triangle(k) + a]
            total += scaled[k] * L[triangle(k) + a]
        doubt[0] += nan_unless_below(total * A[triangle(a) + a], limit)
        if whole:
            out[triangle(a) + a] = total
            for b in range(a):
                total = -inverse[a] * L[triangle(a) + b]
                for k in range(a + 1, p):
                    total += scaled[k] * L[triangle(k) + b]
                out[triangle(a) + b] = total
