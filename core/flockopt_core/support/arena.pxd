# Memory that a tick's caller owns. A struct's `lay_out` takes each of its arrays from an arena,
# and writes nothing to them. So it is called twice: on an empty arena, to learn the size, and then
# on that many bytes of zeros.

cdef enum:
    CACHE_LINE = 64

ctypedef struct Arena:
    size_t start  # An address on a cache line, or 0 while the size is measured.
    size_t used


cdef inline void* take(Arena* arena, size_t n_bytes) noexcept nogil:
    cdef size_t address = arena.start + arena.used
    arena.used += (n_bytes + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE
    return <void*>address


cdef inline double* take_floats(Arena* arena, size_t count) noexcept nogil:
    return <double*>take(arena, count * sizeof(double))


cdef inline Py_ssize_t* take_indices(Arena* arena, size_t count) noexcept nogil:
    return <Py_ssize_t*>take(arena, count * sizeof(Py_ssize_t))


cdef inline unsigned char* take_flags(Arena* arena, size_t count) noexcept nogil:
    return <unsigned char*>take(arena, count)


cdef inline Arena arena_in(void* memory) noexcept nogil:
    # The memory must have a cache line to spare.
    return Arena((<size_t>memory + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE, 0)
