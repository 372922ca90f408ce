from flockopt_core.support.outcomes cimport Outcome

cdef enum:
    MOST_ARRAYS = 5
    MOST_AXES = 64  # As in NumPy.

ctypedef struct Call:
    bint fits  # Whether every array so far is just what the kernel takes.
    bint* busy
    double* out
    Py_ssize_t out_bytes
    int n_views
    Py_buffer views[MOST_ARRAYS]


cdef inline void begin(Call* call) noexcept:
    call.fits, call.busy, call.n_views = True, NULL, 0


# If it is busy, raise RuntimeError about "this <what>".
cdef int require_idle(bint busy, str what) except -1

# Do the same, and then set `busy` until the call ends.
cdef int lock(Call* call, bint* busy, str what) except -1

# The memory of a plain, C-ordered array of this shape. For any other, the call no longer fits.
cdef const double* floats(Call* call, array, int ndim, const Py_ssize_t* shape) noexcept
cdef const unsigned char* flags(Call* call, array, int ndim, const Py_ssize_t* shape) noexcept

# Point `call.out` into `out`, or if that is None into a new array. Returns the array.
cdef object output(Call* call, out, int ndim, const Py_ssize_t* shape, tuple as_tuple)

# Copy the result into the output.
cdef void deliver(const Call* call, const double* result) noexcept nogil

# Give back the arrays and the lock.
cdef void end(Call* call) noexcept

# For a kernel that cannot raise: whether Ctrl-C was pressed. Its exception then stays set, as does
# that of a function that the kernel has called back.
cdef bint interrupted() noexcept with gil

# Raise that exception, if there is one.
cdef int raise_pending() except -1
