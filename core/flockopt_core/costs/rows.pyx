"""The value, gradient and curvature that some rows add to a sweep's sums, in one pass over them.

With z = A @ x, and the loss's derivatives at z each times its row's weight::

    value = loss.sum();  gradient += A.T @ slope;  J = sqrt(curvature)[:, None] * A
    DIAGONAL:  curvature += (J * J).sum(axis=0)
    GRAM:      curvature += J.T @ J                       (its upper triangle)
    FACTOR:    curvature = qr(vstack([curvature, J])).R   (which does not square J's condition)

Rows go in panels that stay in the cache. The loss and the products run in code that Numba has
compiled for the host's vectors.
"""

import numpy as np

cimport cython
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dtpqrt

from flockopt_core.costs.sums cimport DIAGONAL, FACTOR, GRADIENT, GRAM, MISFIT, VALUE, Order, Sums
from flockopt_core.linalg.packs cimport Sums as Four, add_four, add_one, start, total_of
from flockopt_core.linalg.vectors cimport add_scaled, dot
from flockopt_core.support cimport calls
from flockopt_core.support.memory cimport data_of, data_or_null, reserve
from flockopt_core.support.prefetch cimport prefetch
from flockopt_core.support.wide cimport wide

cdef enum:
    PANEL = 64          # Rows. A sample is made of whole panels.
    LAPACK_PANEL = 256
    MOST_TILED = 200    # Variables. Beyond that, BLAS is as fast as our tiles.
    LINE = 8            # The numbers in a cache line.
    REFLECTORS = 8      # How many Householder reflections LAPACK applies at a time.
    WORK_BETWEEN_SIGNALS = 50_000_000

cdef double[LAPACK_PANEL] ONES = [1.0 for _ in range(LAPACK_PANEL)]
cdef double[LAPACK_PANEL] ZEROS

# See `losses.expansion` and `gram.tiled_gram`.
ctypedef void (*Expansion)(
    int64_t, const double*, const double*, const double*, const double*, double, double*
) noexcept nogil
ctypedef void (*Gram)(
    const double*, int64_t, int64_t, int64_t, double*, const double*
) noexcept nogil

ctypedef struct Matrix:
    Py_ssize_t dim
    const double* values
    const int64_t* starts  # With `columns`, NULL if it is dense.
    const int32_t* columns

ctypedef struct Pass:
    Matrix A
    const double* targets
    const double* weights  # Or NULL for ones,
    const double* extras   # and for zeros.
    Expansion expansion
    Gram gram              # Or NULL.
    Order order
    const double* x
    double value
    double* gradient
    double* curvature      # With tiles, a scratch matrix with rows as wide as those of J.
    double* J
    Py_ssize_t panel, width, work_per_row, work


cdef wide predict(Matrix A, Py_ssize_t first, int count, const double* x, double* z) noexcept nogil:
    cdef Py_ssize_t k, e, dim = A.dim
    cdef const double* row = A.values + first * dim
    cdef double total
    cdef Four a, b
    if A.starts != NULL:
        for k in range(count):
            total = 0.0
            for e in range(A.starts[first + k], A.starts[first + k + 1]):
                total += A.values[e] * x[A.columns[e]]
            z[k] = total
        return
    for k in range(count // 2):  # Two rows at a time, so that neither sum waits for itself.
        start(a)
        start(b)
        for e in range(dim // 4):
            add_four(a, row + 4 * e, x + 4 * e)
            add_four(b, row + dim + 4 * e, x + 4 * e)
        for e in range(dim - dim % 4, dim):
            add_one(a, row[e] * x[e])
            add_one(b, row[dim + e] * x[e])
        z[2 * k], z[2 * k + 1] = total_of(a), total_of(b)
        row += 2 * dim
    if count % 2:
        z[count - 1] = dot(row, x, dim)


cdef wide add_gradient(
    Matrix A, Py_ssize_t first, int count, const double* slope, double* gradient, bint fetch
) noexcept nogil:
    # If nothing else does, it must `fetch` the next panel.
    cdef Py_ssize_t k, e, dim = A.dim
    cdef const double* row = A.values + first * dim
    cdef double a, b, c, d
    if A.starts != NULL:
        for k in range(count):
            for e in range(A.starts[first + k], A.starts[first + k + 1]):
                gradient[A.columns[e]] += slope[k] * A.values[e]
        return
    for k in range(count // 4):  # Four rows at a time, so that the gradient is stored less often.
        if fetch:
            for e in range(4 * dim // LINE + 1):
                prefetch(row + count * dim + e * LINE)
        a, b, c, d = slope[4 * k], slope[4 * k + 1], slope[4 * k + 2], slope[4 * k + 3]
        for e in range(dim):
            gradient[e] += (a * row[e] + b * row[dim + e]) + (
                c * row[2 * dim + e] + d * row[3 * dim + e]
            )
        row += 4 * dim
    for k in range(count - count % 4, count):
        add_scaled(gradient, slope[k], row, dim)
        row += dim


cdef wide add_diagonal(
    Matrix A, Py_ssize_t first, int count, const double* root, double* diagonal
) noexcept nogil:
    cdef Py_ssize_t k, e
    cdef const double* row
    cdef double weight
    for k in range(first, first + count):
        weight = root[k - first] * root[k - first]
        if A.starts == NULL:
            row = A.values + k * A.dim
            for e in range(A.dim):
                diagonal[e] += weight * row[e] * row[e]
        else:
            for e in range(A.starts[k], A.starts[k + 1]):
                diagonal[A.columns[e]] += weight * A.values[e] * A.values[e]


cdef void add_sparse_gram(
    Matrix A, Py_ssize_t first, int count, const double* root, double* gram
) noexcept nogil:
    cdef Py_ssize_t k, e, f
    cdef double* column
    cdef double factor
    for k in range(first, first + count):
        for e in range(A.starts[k], A.starts[k + 1]):
            column = gram + A.columns[e] * A.dim
            factor = root[k - first] * root[k - first] * A.values[e]
            for f in range(A.starts[k], e + 1):  # A row's columns are sorted.
                column[A.columns[f]] += factor * A.values[f]


cdef wide scale_rows(
    Matrix A, Py_ssize_t first, int count, const double* root, double* J, Py_ssize_t width
) noexcept nogil:
    # Of a dense matrix, into rows that are `width` apart.
    cdef Py_ssize_t k, e
    cdef const double* row
    cdef double factor
    for k in range(count):
        factor, row = root[k], A.values + (first + k) * A.dim
        for e in range(A.dim):
            J[k * width + e] = factor * row[e]


cdef void scale_into_columns(
    Matrix A, Py_ssize_t first, Py_ssize_t count, const double* root, double* J
) noexcept nogil:
    cdef Py_ssize_t k, e
    if A.starts != NULL:
        memset(J, 0, count * A.dim * sizeof(double))
    for k in range(count):
        if A.starts == NULL:
            for e in range(A.dim):
                J[e * count + k] = root[k] * A.values[(first + k) * A.dim + e]
        else:
            for e in range(A.starts[first + k], A.starts[first + k + 1]):
                J[A.columns[e] * count + k] = root[k] * A.values[e]


cdef void add_curvature(Pass* P, Py_ssize_t first, int count, const double* root) noexcept nogil:
    cdef int dim = P.A.dim, nothing = 0, reflectors = min(dim, <int>REFLECTORS), info
    cdef double one = 1.0
    cdef double* work
    if P.order == DIAGONAL:
        add_diagonal(P.A, first, count, root, P.curvature)
    elif P.order == FACTOR:
        scale_into_columns(P.A, first, count, root, P.J)
        work = P.J + P.panel * dim
        dtpqrt(
            &count, &dim, &nothing, &reflectors, P.curvature, &dim, P.J, &count, work, &reflectors,
            work + reflectors * dim, &info,
        )
    elif P.A.starts != NULL:
        add_sparse_gram(P.A, first, count, root, P.curvature)
    else:
        scale_rows(P.A, first, count, root, P.J, P.width)
        if P.gram != NULL:
            P.gram(P.J, count, dim, P.width, P.curvature, P.A.values + (first + count) * dim)
        else:
            dsyrk("U", "N", &dim, &count, &one, P.J, &dim, &one, P.curvature, &dim)


cdef inline const double* extras_at(const Pass* P, Py_ssize_t first) noexcept nogil:
    return <const double*>ZEROS if P.extras == NULL else P.extras + first


cdef void add_panel(Pass* P, Py_ssize_t first, int count, double scale) noexcept nogil:
    cdef double[LAPACK_PANEL] z
    cdef double[3 * LAPACK_PANEL] terms
    cdef const double* weights = <const double*>ONES if P.weights == NULL else P.weights + first
    predict(P.A, first, count, P.x, z)
    P.expansion(count, z, P.targets + first, extras_at(P, first), weights, scale, terms)
    P.value += dot(terms, ONES, count)
    add_gradient(P.A, first, count, terms + count, P.gradient, P.order == GRADIENT)
    if P.order != GRADIENT:
        add_curvature(P, first, count, terms + 2 * count)


cdef bint add_run(
    Pass* P, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t stride, double scale
) noexcept nogil:
    # One panel in every `stride`, which stand for all. Returns False if Ctrl-C ends it.
    cdef Py_ssize_t count, step = stride * P.panel, n_rows = stop - first
    if stride > 1 and n_rows:
        scale *= <double>n_rows / (n_rows // step * P.panel + min(n_rows % step, P.panel))
    while first < stop:
        count = min(stop - first, P.panel)
        add_panel(P, first, count, scale)
        first, P.work = first + step, P.work + count * P.work_per_row
        if P.work > WORK_BETWEEN_SIGNALS:
            P.work = 0
            if calls.interrupted():
                return False
    return True


@cython.final
cdef class RowSums:
    """The rows of some agents, of which agent i has starts[i] to starts[i + 1], with their loss.

    `blocks` holds the values: one array for all the agents, or one for each. A sparse matrix also
    has a `pattern`, which is its rows' starts and its columns. `weights` and `extras` may be None.
    """

    cdef Pass settings
    cdef list owners
    cdef const double** blocks
    cdef const int64_t* starts
    cdef Py_ssize_t n_agents, n_blocks, row_length
    cdef double ridge

    def __cinit__(
        self, size_t expansion, size_t gram, Py_ssize_t dim, list blocks, tuple pattern, starts,
        targets, weights, extras, double ridge,
    ):
        cdef Pass* P = &self.settings
        cdef Py_ssize_t k
        self.owners = [blocks, pattern, starts, targets, weights, extras]
        self.starts, self.ridge = <const int64_t*>data_of(starts), ridge
        self.n_agents, self.n_blocks, self.row_length = len(starts) - 1, len(blocks), dim
        self.blocks = <const double**>reserve(self.owners, self.n_blocks * sizeof(double*))
        for k in range(self.n_blocks):
            self.blocks[k] = <const double*>data_of(blocks[k])
        P.A.dim, P.expansion, P.targets = dim, <Expansion>expansion, <double*>data_of(targets)
        P.weights, P.extras = <double*>data_or_null(weights), <double*>data_or_null(extras)
        if pattern is not None:
            P.A.starts, P.A.columns = <int64_t*>data_of(pattern[0]), <int32_t*>data_of(pattern[1])
            self.row_length = len(blocks[0]) // max(len(targets), 1) + 1
        elif dim <= MOST_TILED:
            P.gram = <Gram>gram

    def add_to(self, Sums sums not None, x, double scale, bint is_misfit=True):
        """Add `scale` times the cost at x, which is a C-ordered array."""
        cdef Pass P = self.settings
        cdef Py_ssize_t i, j, dim = P.A.dim
        cdef bint tiled = sums.order == GRAM and P.gram != NULL
        cdef list memory = []
        P.order, P.x, P.gradient, P.curvature = sums.order, <double*>data_of(x), sums.g, sums.H
        P.panel = PANEL if tiled or sums.order < GRAM or sums.stride > 1 else LAPACK_PANEL
        P.work_per_row = self.row_length * (dim if sums.order >= GRAM else 1)
        P.width = (dim + LINE - 1) // LINE * LINE if tiled else dim
        if tiled:
            P.J = <double*>reserve(memory, (PANEL + P.width) * P.width * sizeof(double))
            P.curvature = P.J + PANEL * P.width
        elif sums.order >= GRAM:
            P.J = <double*>reserve(memory, (P.panel + 2 * REFLECTORS) * dim * sizeof(double))
        if sums.order == FACTOR:
            P.curvature = <double*>data_of(sums.factor)

        with nogil:
            self.add_agents(&P, sums.stride, scale)
        calls.raise_pending()

        if tiled:
            for j in range(dim):
                for i in range(j + 1):
                    sums.H[j * dim + i] += P.curvature[i * P.width + j]
        sums.data[<int>VALUE] += P.value
        if is_misfit:
            sums.data[<int>MISFIT] += 2 * P.value
        cdef double ridge = scale * self.ridge
        if ridge:
            sums.add_ridge_at(&ridge, 0, P.x)

    def slopes(self, const double[::1] x):
        """The loss's slope on each row at x, without the row's weight."""
        cdef Pass P = self.settings
        cdef double[PANEL] z
        cdef double[3 * PANEL] terms
        cdef Py_ssize_t i, first, stop, count
        result = np.empty(self.starts[self.n_agents])
        cdef double* out = <double*>data_of(result)
        for i in range(self.n_agents):
            P.A.values, first, stop = self.values_of(i), self.starts[i], self.starts[i + 1]
            while first < stop:
                count = min(stop - first, <Py_ssize_t>PANEL)
                predict(P.A, first, count, &x[0], z)
                P.expansion(count, z, P.targets + first, extras_at(&P, first), ONES, 1.0, terms)
                memcpy(out + first, terms + count, count * sizeof(double))
                first += count
        return result

    cdef const double* values_of(self, Py_ssize_t agent) noexcept nogil:
        # Where its values would begin if all the rows lay before its own.
        if self.n_blocks == 1:
            return self.blocks[0]
        return self.blocks[agent] - self.starts[agent] * self.settings.A.dim

    cdef void add_agents(self, Pass* P, Py_ssize_t stride, double scale) noexcept nogil:
        cdef Py_ssize_t i
        P.A.values = self.blocks[0]
        if self.n_blocks == 1 and stride == 1:
            add_run(P, 0, self.starts[self.n_agents], 1, scale)
            return
        for i in range(self.n_agents):
            P.A.values = self.values_of(i)
            if not add_run(P, self.starts[i], self.starts[i + 1], stride, scale):
                return
