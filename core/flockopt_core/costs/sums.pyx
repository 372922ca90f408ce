"""The value, gradient and curvature that some rows add to a sweep's sums, in one pass over them.

With z = A @ x, and the loss's derivatives at z each times its row's weight::

    value = loss.sum();  gradient += A.T @ slope;  J = sqrt(curvature)[:, None] * A
    DIAGONAL:  curvature += (J * J).sum(axis=0)
    GRAM:      curvature += J.T @ J                       (its upper triangle)
    FACTOR:    curvature = qr(vstack([curvature, J])).R   (which does not square J's condition)

Rows go in panels that stay in the cache.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dtpqrt

from flockopt_core.linalg.vectors cimport add_scaled, dot
from flockopt_core.support.wide cimport wide

cpdef enum Order:
    GRADIENT = 0
    DIAGONAL = 1
    GRAM = 2
    FACTOR = 3

cdef enum:
    PANEL = 256
    REFLECTORS = 8  # How many Householder reflections LAPACK applies at a time.
    WORK_BETWEEN_SIGNALS = 50_000_000

# (count, predictions, targets, out): fills the three rows of `out` with the loss and derivatives.
ctypedef void (*Expansion)(int64_t, const double*, const double*, double*) noexcept nogil

ctypedef struct Matrix:
    Py_ssize_t dim
    const double* values
    const int64_t* starts  # With `columns`, NULL if it is dense.
    const int32_t* columns


cdef wide predict(Matrix A, Py_ssize_t first, int count, const double* x, double* z) noexcept nogil:
    cdef Py_ssize_t k, e
    cdef double total
    for k in range(first, first + count):
        if A.starts == NULL:
            total = dot(A.values + k * A.dim, x, A.dim)
        else:
            total = 0.0
            for e in range(A.starts[k], A.starts[k + 1]):
                total += A.values[e] * x[A.columns[e]]
        z[k - first] = total


cdef wide add_gradient(
    Matrix A, Py_ssize_t first, int count, const double* slope, double* gradient
) noexcept nogil:
    cdef Py_ssize_t k, e
    cdef double pull
    for k in range(first, first + count):
        pull = slope[k - first]
        if A.starts == NULL:
            add_scaled(gradient, pull, A.values + k * A.dim, A.dim)
        else:
            for e in range(A.starts[k], A.starts[k + 1]):
                gradient[A.columns[e]] += pull * A.values[e]


cdef wide add_diagonal(
    Matrix A, Py_ssize_t first, int count, const double* bend, double* diagonal
) noexcept nogil:
    cdef Py_ssize_t k, e
    cdef const double* row
    cdef double weight
    for k in range(first, first + count):
        weight = bend[k - first]
        if A.starts == NULL:
            row = A.values + k * A.dim
            for e in range(A.dim):
                diagonal[e] += weight * row[e] * row[e]
        else:
            for e in range(A.starts[k], A.starts[k + 1]):
                diagonal[A.columns[e]] += weight * A.values[e] * A.values[e]


cdef void add_sparse_gram(
    Matrix A, Py_ssize_t first, int count, const double* bend, double* gram
) noexcept nogil:
    cdef Py_ssize_t k, e, f
    cdef double* column
    for k in range(first, first + count):
        for e in range(A.starts[k], A.starts[k + 1]):
            column = gram + A.columns[e] * A.dim
            for f in range(A.starts[k], e + 1):  # A row's columns are sorted.
                column[A.columns[f]] += bend[k - first] * A.values[e] * A.values[f]


cdef wide scale_rows(
    Matrix A, Py_ssize_t first, int count, const double* bend, double* J, bint by_columns
) noexcept nogil:
    cdef Py_ssize_t k, e
    cdef const double* row
    cdef double root
    if A.starts != NULL:
        memset(J, 0, count * A.dim * sizeof(double))
    for k in range(count):
        root, row = sqrt(bend[k]), A.values + (first + k) * A.dim
        if A.starts != NULL:
            for e in range(A.starts[first + k], A.starts[first + k + 1]):
                J[A.columns[e] * <Py_ssize_t>count + k] = root * A.values[e]
        elif by_columns:
            for e in range(A.dim):
                J[e * count + k] = root * row[e]
        else:
            for e in range(A.dim):
                J[k * A.dim + e] = root * row[e]


cdef void add_curvature(
    Matrix A, Py_ssize_t first, int count, const double* bend, Order order, double* out, double* J
) noexcept nogil:
    cdef int dim = A.dim, nothing = 0, reflectors = min(dim, <int>REFLECTORS), info
    cdef double one = 1.0
    cdef double* work = J + <Py_ssize_t>PANEL * dim
    if order == DIAGONAL:
        add_diagonal(A, first, count, bend, out)
    elif order == GRAM and A.starts != NULL:
        add_sparse_gram(A, first, count, bend, out)
    elif order == GRAM:
        scale_rows(A, first, count, bend, J, False)
        dsyrk("U", "N", &dim, &count, &one, J, &dim, &one, out, &dim)
    elif order == FACTOR:
        scale_rows(A, first, count, bend, J, True)
        dtpqrt(
            &count, &dim, &nothing, &reflectors, out, &dim, J, &count, work, &reflectors,
            work + reflectors * dim, &info,
        )


def add_rows(
    size_t expansion, const double[::1] values, const int64_t[::1] starts,
    const int32_t[::1] columns, const double[::1] targets, const double[::1] weights, double scale,
    const double[::1] x, double[::1] gradient, Order order, double[::1] curvature,
):
    """Return the value. A matrix in `curvature` lies by columns. A dense A has no `starts`."""
    cdef Matrix A = Matrix(x.shape[0], NULL, NULL, NULL)
    cdef Py_ssize_t k, first = 0, n_rows = targets.shape[0], work = 0
    cdef Py_ssize_t per_row = values.shape[0] // max(n_rows, 1) + 1
    cdef double[::1] J = np.empty((PANEL + 2 * REFLECTORS) * A.dim) if order >= GRAM else gradient
    cdef double z[PANEL]
    cdef double terms[3 * PANEL]
    cdef double weight, part, value = 0.0
    cdef int count
    if values.shape[0]:
        A.values = &values[0]
    if starts is not None:
        A.starts, A.columns = &starts[0], &columns[0] if columns.shape[0] else NULL
    if order >= GRAM:
        per_row *= A.dim
    with nogil:
        while first < n_rows:
            count, part = min(n_rows - first, <Py_ssize_t>PANEL), 0.0
            predict(A, first, count, &x[0], z)
            (<Expansion>expansion)(count, z, &targets[first], terms)
            for k in range(count):
                weight = scale * weights[first + k]
                part += weight * terms[k]
                terms[count + k] *= weight
                terms[2 * count + k] *= weight
            add_gradient(A, first, count, terms + count, &gradient[0])
            if order != GRADIENT:
                add_curvature(A, first, count, terms + 2 * count, order, &curvature[0], &J[0])
            first, value, work = first + count, value + part, work + count * per_row
            if work > WORK_BETWEEN_SIGNALS:
                work = 0
                with gil:
                    PyErr_CheckSignals()
    return value
