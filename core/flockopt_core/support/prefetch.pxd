# Start to bring the cache line at an address into the cache. Any address will do, and no result
# depends on it. The empty statement keeps GCC from deleting a function that does nothing else.

cdef extern from *:
    """
    #ifdef __GNUC__
    #define flockopt_prefetch(address) \\
        do { __builtin_prefetch(address); __asm__ volatile(""); } while (0)
    #else
    #define flockopt_prefetch(address) ((void)(address))
    #endif
    """
    void prefetch "flockopt_prefetch"(const void* address) noexcept nogil
