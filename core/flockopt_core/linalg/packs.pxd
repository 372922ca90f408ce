# Vectors as values. Loops over lanes will not always do: GCC keeps a factorisation in registers
# only if its vectors are values, and of the loops of a dot product it vectorises the wrong one.
#
# A pack is one number of each of PACK items, and has the arithmetic of a double, but not with
# literals. `Sums` are the four running sums of `vectors.dot`, with any compiler.

from libc.string cimport memset

cdef extern from *:
    """
    #ifndef FLOCKOPT_PACK
    #ifdef __GNUC__
    #define FLOCKOPT_PACK 4
    typedef double flockopt_pack __attribute__((vector_size(32), aligned(8)));
    #define flockopt_pack_of(x, at) ((flockopt_pack){x[at[0]], x[at[1]], x[at[2]], x[at[3]]})
    #define flockopt_lane(x, i) ((x)[i])
    #define flockopt_nan_unless_below(x, limit) ((flockopt_pack)~((x) < (limit)))

    typedef double flockopt_sums __attribute__((vector_size(32)));
    typedef double flockopt_loose __attribute__((vector_size(32), aligned(8), may_alias));
    typedef double flockopt_half __attribute__((vector_size(16)));
    #define flockopt_start(s) ((s) = (flockopt_sums){0})
    #define flockopt_add_four(s, x, y) ((s) += *(flockopt_loose*)(x) * *(flockopt_loose*)(y))
    #define flockopt_add_one(s, x) ((s) += (flockopt_sums){x})
    #define flockopt_total(s) ({ flockopt_half half = (flockopt_half){(s)[0], (s)[1]} \\
        + (flockopt_half){(s)[2], (s)[3]}; half[0] + half[1]; })
    #else
    #define FLOCKOPT_PACK 1
    typedef double flockopt_pack;
    #define flockopt_pack_of(x, at) (x[at[0]])
    #define flockopt_lane(x, i) (x)
    #define flockopt_nan_unless_below(x, limit) ((x) < (limit) ? 0.0 : NAN)

    typedef double flockopt_sums[4];
    #define flockopt_start(s) ((s)[0] = (s)[1] = (s)[2] = (s)[3] = 0.0)
    #define flockopt_add_four(s, x, y) for (int n = 0; n < 4; n++) (s)[n] += (x)[n] * (y)[n]
    #define flockopt_add_one(s, x) ((s)[0] += (x))
    #define flockopt_total(s) (((s)[0] + (s)[2]) + ((s)[1] + (s)[3]))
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

    ctypedef struct Sums "flockopt_sums":
        pass
    void start "flockopt_start"(Sums sums) nogil
    void add_four "flockopt_add_four"(Sums sums, const double* x, const double* y) nogil
    void add_one "flockopt_add_one"(Sums sums, double product) nogil
    double total_of "flockopt_total"(Sums sums) nogil


cdef inline void clear(Pack* x) noexcept nogil:
    memset(x, 0, sizeof(Pack))
