from libc.stdint cimport int64_t

# The C signature, which compiled.py describes.
ctypedef int64_t (*CFunction)(
    int64_t data, int64_t start, int64_t stop, int64_t dim, double scale, int64_t x, int64_t out
) noexcept nogil

ctypedef CFunction BlockFunction  # The name under which extensions built on 0.1 know it.
