# A set is a flat array of doubles: its kind, the array's length, then its parameters.
cpdef enum Kind:
    BOX = 0           # lower[dim], upper[dim]
    BALL = 1          # radius, center[dim]
    HALFSPACE = 2     # offset, unit normal[dim]
    AFFINE = 3        # for each of some orthonormal rows: offset, row[dim]
    SIMPLEX = 4       # total
    L1_BALL = 5       # radius, center[dim]
    CUSTOM = 6        # addresses of a C function that gives the projection, and of its data
    SUBLEVEL = 7      # the same for one that gives the Polyak step; only within a POLYHEDRON
    POLYHEDRON = 8    # one after another, sets of the kinds above other than BALL and CUSTOM
    INTERSECTION = 9  # count, then that many sets of the kinds above
    PRODUCT = 10      # for each run of coordinates: its length, then a set of a kind up to L1_BALL

cdef enum:
    HEADER = 2


cdef inline const double* following(const double* spec) noexcept nogil:
    return spec + <Py_ssize_t>spec[1]


# How many doubles of scratch the projections need.
cdef Py_ssize_t work_size(const double* spec, Py_ssize_t dim) noexcept nogil

# Replace x by its projection. Returns 0, or 1 if the set is empty or a callback raised.
cdef int project(const double* spec, double* x, Py_ssize_t dim, double* work) noexcept nogil

# The same for each row of a C-ordered (n, dim) array.
cdef int project_rows(
    const double* spec, double* x, Py_ssize_t n, Py_ssize_t dim, double* work
) noexcept nogil
