# A set is a flat array of doubles: its kind, the array's length, then its parameters.
cpdef enum Kind:
    BOX = 0           # lower[dim], upper[dim]
    BALL = 1          # radius, center[dim]
    HALFSPACE = 2     # offset, unit normal[dim]
    AFFINE = 3        # for each of some orthonormal rows: offset, row[dim]
    SIMPLEX = 4       # total
    L1_BALL = 5       # radius, center[dim]
    POLYHEDRON = 6    # one after another, sets of the kinds above other than BALL
    INTERSECTION = 7  # count, then that many sets of the kinds above
    PRODUCT = 8       # for each run of coordinates: its length, then a set of a kind up to L1_BALL


# How many doubles of scratch the projections need.
cdef Py_ssize_t work_size(const double* spec, Py_ssize_t dim) noexcept nogil

# Replace x by its projection. Returns 0, or 1 if the members of the set have no common point.
cdef int project(const double* spec, double* x, Py_ssize_t dim, double* work) noexcept nogil

# The same for each row of a C-ordered (n, dim) array.
cdef int project_rows(
    const double* spec, double* x, Py_ssize_t n, Py_ssize_t dim, double* work
) noexcept nogil
