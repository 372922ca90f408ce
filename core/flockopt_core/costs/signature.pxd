from libc.stdint cimport int64_t

# The block signature, which block.py describes.
ctypedef int64_t (*BlockFunction)(
    int64_t data, int64_t start, int64_t stop, int64_t dim, double scale, int64_t x, int64_t out
) noexcept nogil
