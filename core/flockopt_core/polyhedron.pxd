# Returns how far x is outside its most violated facet, and writes that facet's unit outward normal.
ctypedef double (*WorstFacet)(
    const double* data, const double* x, Py_ssize_t dim, double* normal
) noexcept nogil


cdef inline Py_ssize_t polyhedron_work_size(Py_ssize_t dim) noexcept nogil:
    return 2 * dim * dim + 5 * dim


# Replace x by its projection. Returns 0, or 1 if the polyhedron is empty.
cdef int onto_polyhedron(
    WorstFacet worst_facet, const double* data, double* x, Py_ssize_t dim, double* work
) noexcept nogil
