# The proximal operator of a regulariser plus a constraint is a flat array of doubles, with these
# slots. Either part may be missing.
cpdef enum Slot:
    PENALTY = 0     # a `Penalty`
    ALTERNATE = 1   # 0 if the regulariser's operator and then the projection is exact
    SET = 2         # the address of the encoded set, or 0
    SET_WORK = 3    # the address of its scratch
    SHARE = 4       # a factor on the regulariser
    PARAMETERS = 5

cpdef enum Penalty:
    NONE = 0
    ELASTIC = 1   # l1[dim], l2[dim]
    FUNCTION = 2  # addresses of a C function from (x, step) to the result, and of its data


# Replace x by the minimiser over the set of regulariser(y) + sum((y - x)^2 / steps) / 2. The steps
# may differ only with ELASTIC and a box. `work` has room for 6 dim + 2. Returns 0, or 1 as
# `project` does or if the two parts cannot be reconciled.
cdef int prox(
    const double* spec, double* x, Py_ssize_t dim, const double* steps, double* work
) noexcept nogil

# The same for each row of C-ordered (n, dim) arrays x and steps.
cdef int prox_rows(
    const double* spec, double* x, Py_ssize_t n, Py_ssize_t dim, const double* steps, double* work
) noexcept nogil
