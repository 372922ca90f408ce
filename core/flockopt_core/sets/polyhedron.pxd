# Returns how far x is outside its most violated facet, and writes that facet's unit outward normal
# to a buffer of 2 dim. Infinity means failure.
ctypedef double (*WorstFacet)(
    const double* data, const double* x, Py_ssize_t dim, double* normal
) noexcept nogil


# The facets that a projection rests on.
ctypedef struct Active:
    Py_ssize_t count, dim
    double* u       # Their multipliers.
    double* tags    # A number for each, of the caller's choosing.
    double* r       # After a contradiction, negative for those that take part in it.
    double* normal  # That of the facet to bring in.
    double* z
    double* w
    double* Q       # Row k is the k-th orthonormal vector.
    double* R       # Row k is the k-th column of R.


cdef enum:
    VECTORS_OF_WORK = 7  # Of length dim, beside two square matrices.


cdef inline Py_ssize_t polyhedron_work_size(Py_ssize_t dim) noexcept nogil:
    return dim * (2 * dim + VECTORS_OF_WORK)


cdef inline Active no_facets(Py_ssize_t dim, double* work) noexcept nogil:
    return Active(
        0, dim, work, work + dim, work + 2 * dim, work + 3 * dim, work + 5 * dim, work + 6 * dim,
        work + 7 * dim, work + 7 * dim + dim * dim,
    )


# Move x onto the facet with `A.normal` that it violates. Returns 0, or 1 on a contradiction.
cdef int bring_in(Active* A, double* x, double violation, double tag) noexcept nogil

# Forget the active facet at this position.
cdef void drop(Active* A, Py_ssize_t leaving) noexcept nogil

# Replace x by its projection. Returns 0, or 1 if the polyhedron is empty.
cdef int onto_polyhedron(
    WorstFacet worst_facet, const double* data, double* x, Py_ssize_t dim, double* work
) noexcept nogil
