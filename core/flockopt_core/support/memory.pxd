from flockopt_core.support.arena cimport Arena

# Any struct's `lay_out`, cast to this.
ctypedef void (*LayOut)(void* state, Arena* arena) noexcept nogil

# Lay the struct out in a new array of zeros, and return that. The caller keeps it alive.
cdef object laid_out(LayOut lay_out, void* state)

# The part of such an array that begins at `start`, with another shape and type.
cdef object view(memory, const void* start, tuple shape, dtype=*)

# Zeros on a cache line, which last as long as `owner`.
cdef void* reserve(list owner, Py_ssize_t n_bytes) except NULL

cdef void* data_of(array) except NULL
cdef void* data_or_null(array) except? NULL  # For None.
