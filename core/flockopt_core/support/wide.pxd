# The return type, void, of a function that holds hot loops. All that it calls is inlined, so
# constant arguments specialise the callees. Where GCC and glibc allow, it is also compiled a second
# time, for AVX2, and the loader picks the copy that the processor can run. Wheels stay portable,
# and since AVX2 alone fuses no multiply-add, both copies give the same bits. A build for one
# machine that has AVX2 leaves the first copy out, to compile sooner.
#
# Such a function must not be declared in a .pxd file: call it from one that is.

cdef extern from *:
    """
    #ifndef FLOCKOPT_WIDE
    #if !defined(__GNUC__)
    #define FLOCKOPT_WIDE
    #elif defined(FLOCKOPT_ONLY_AVX2)
    #define FLOCKOPT_WIDE __attribute__((flatten, target("avx2")))
    #elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
    #define FLOCKOPT_WIDE __attribute__((flatten, target_clones("avx2", "default")))
    #else
    #define FLOCKOPT_WIDE __attribute__((flatten))
    #endif
    #define flockopt_wide_void FLOCKOPT_WIDE void
    #endif
    """
    ctypedef void wide "flockopt_wide_void"
