"""Polyak steps toward a common quadratic Lyapunov function, on the matrix P itself.

System A asks that S = A'P + P A, or S = A'P A - P in discrete time, be negative definite. With X
the positive part of S, the gradient of |X|^2 / 2 in P is A X + X A', or A X A' - X. A step so costs
O(p^3), against O(p^4) for the same inequality written out in coefficients. The problem is
homogeneous in P, and P >= I fixes the scale.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t

from flockopt_core.linalg.definite cimport negative_definite
from flockopt_core.linalg.eigen cimport eigen_work_size, positive_part
from flockopt_core.linalg.vectors cimport add_scaled, divide, dot, norm
from flockopt_core.support.dimensions cimport Dim, Dim2, Dim3, Dim4, DimAny, dimension


cdef inline void multiply(
    const double* A, Py_ssize_t across, Py_ssize_t down, const double* B, double* C, Py_ssize_t p
) noexcept nogil:
    # C = A @ B, where A[i, k] is at i * down + k * across. Four columns stay in registers.
    cdef Py_ssize_t i, j, k
    cdef double a, c0, c1, c2, c3
    for i in range(p):
        j = 0
        while j + 4 <= p:
            c0 = c1 = c2 = c3 = 0.0
            for k in range(p):
                a = A[i * down + k * across]
                c0 += a * B[k * p + j]
                c1 += a * B[k * p + j + 1]
                c2 += a * B[k * p + j + 2]
                c3 += a * B[k * p + j + 3]
            C[i * p + j], C[i * p + j + 1], C[i * p + j + 2], C[i * p + j + 3] = c0, c1, c2, c3
            j += 4
        while j < p:
            c0 = 0.0
            for k in range(p):
                c0 += A[i * down + k * across] * B[k * p + j]
            C[i * p + j] = c0
            j += 1


cdef inline void lyapunov_map(
    const double* A, bint adjoint, bint discrete, const double* P, double* S, double* work,
    Py_ssize_t p,
) noexcept nogil:
    # S = M P + P M', or M P M' - P, with M = A' or, for the adjoint, A
    cdef Py_ssize_t i, j, across = 1 if adjoint else p, down = p if adjoint else 1
    multiply(A, across, down, P, work, p)
    if discrete:
        for i in range(p):
            for j in range(i):
                work[i * p + j], work[j * p + i] = work[j * p + i], work[i * p + j]
        multiply(A, across, down, work, S, p)
    for i in range(p):
        for j in range(i + 1):
            if discrete:
                S[i * p + j] = S[j * p + i] = S[i * p + j] - P[i * p + j]
            else:
                S[i * p + j] = S[j * p + i] = work[i * p + j] + work[j * p + i]


cdef inline void add_rounding(
    const double* A, bint discrete, const double* root, double* S, double* a, Py_ssize_t p
) noexcept nogil:
    # Raise S's diagonal above any rounding error. With r = sqrt(diag P), |P| <= r r'. So with
    # a = |A|' r, the error is a few ulps of a r' + r a', or in discrete time of a a' + r r'.
    cdef Py_ssize_t i, k
    cdef double ratio = 0.0, ulps = (p + 2) * DBL_EPSILON
    for i in range(p):
        a[i] = 0.0
        for k in range(p):
            a[i] += fabs(A[k * p + i]) * root[k]
        ratio += a[i] * root[p + i]
    for i in range(p):
        if discrete:
            S[i * p + i] += ulps * p * (a[i] * a[i] + root[i] * root[i])
        else:
            S[i * p + i] += ulps * root[i] * (p * a[i] + ratio * root[i])


cdef inline bint holds(
    Dim* tag, const double* A, bint discrete, const double* P, const double* root, double* S,
    double* work, Py_ssize_t p,
) noexcept nogil:
    p = dimension(tag, p)
    lyapunov_map(A, False, discrete, P, S, work, p)
    if root != NULL:
        add_rounding(A, discrete, root, S, work, p)
    return negative_definite(S, p, 0.0, work)


cdef bint test(
    const double* A, bint discrete, const double* P, const double* root, double* S, double* work,
    Py_ssize_t p,
) noexcept nogil:
    # For a proof, `root` holds sqrt(diag P) and then its reciprocal; otherwise it is NULL.
    if p == 2:
        return holds(<Dim2*>NULL, A, discrete, P, root, S, work, p)
    if p == 3:
        return holds(<Dim3*>NULL, A, discrete, P, root, S, work, p)
    if p == 4:
        return holds(<Dim4*>NULL, A, discrete, P, root, S, work, p)
    return holds(<DimAny*>NULL, A, discrete, P, root, S, work, p)


cdef void improve(
    const double* A, bint discrete, double* P, double* S, double* work, Py_ssize_t p,
    double relaxation, double margin,
) noexcept nogil:
    # Aim at S <= -margin * decay * I, which a large enough multiple of any solution satisfies.
    # `decay` is the mean eigenvalue of -S at P = I.
    cdef double* G = work
    cdef double* spare = work + p * p
    cdef double excess, slope, decay = 1.0 - dot(A, A, p * p) / p if discrete else 0.0
    cdef Py_ssize_t i
    if not discrete:
        for i in range(p):
            decay -= 2 * A[i * p + i] / p
    for i in range(p):
        S[i * p + i] += margin * min(fabs(decay), 1.0 if discrete else INFINITY)
    positive_part(S, p, spare)
    excess = norm(S, p * p)
    divide(S, excess, p * p)
    lyapunov_map(A, True, discrete, S, G, spare, p)
    slope = norm(G, p * p)
    if not 0.0 < excess / slope < INFINITY:
        return
    divide(G, slope, p * p)
    add_scaled(P, -relaxation * excess / slope, G, p * p)

    for i in range(p * p):  # P += positive part of (I - P)
        G[i] = (i % (p + 1) == 0) - P[i]
    if not negative_definite(G, p, 0.0, spare):
        positive_part(G, p, spare)
        add_scaled(P, 1.0, G, p * p)


def sweep(
    const double[:, :, ::1] A, bint discrete, double[:, ::1] P, Py_ssize_t passes,
    double relaxation, double margin,
):
    """Improve P until it holds for every system in a row, or for that many passes' worth of tests.

    After each pass, the systems that failed in it are gone through again, for up to as many tests.
    Returns whether P holds for all, and the passes begun.
    """
    cdef Py_ssize_t m = A.shape[0], p = A.shape[1], i, k, n_failed, budget, clean = 0, done = 0
    cdef double[::1] work = np.empty(2 * p * p + eigen_work_size(p))
    cdef int64_t[::1] failed = np.empty(m, np.int64)
    cdef double* S = &work[0]
    cdef double* spare = S + p * p
    cdef bint settled
    with nogil:
        while done < passes and clean < m:
            done, n_failed, i = done + 1, 0, 0
            while i < m and clean < m:
                clean += 1
                if not test(&A[i, 0, 0], discrete, &P[0, 0], NULL, S, spare, p):
                    improve(&A[i, 0, 0], discrete, &P[0, 0], S, spare, p, relaxation, margin)
                    failed[n_failed], n_failed, clean = i, n_failed + 1, 0
                i += 1
            budget, settled = m, False
            while budget >= n_failed > 0 and not settled:
                budget, settled = budget - n_failed, True
                for k in range(n_failed):
                    i = failed[k]
                    if not test(&A[i, 0, 0], discrete, &P[0, 0], NULL, S, spare, p):
                        improve(&A[i, 0, 0], discrete, &P[0, 0], S, spare, p, relaxation, margin)
                        settled, clean = False, 0
    return clean >= m, done


def failures(const double[:, :, ::1] A, bint discrete, const double[:, ::1] P):
    """For how many systems P is not proven, and the largest eigenvalue of S among them."""
    cdef Py_ssize_t i, p = A.shape[1], count = 0
    cdef double[::1] work = np.empty(p * p + eigen_work_size(p))
    cdef double[::1] root = np.empty(2 * p)
    cdef double largest = 0.0
    with nogil:
        for i in range(p):
            root[i] = sqrt(P[i, i])
            root[p + i] = 1 / root[i]
        for i in range(A.shape[0]):
            if not test(&A[i, 0, 0], discrete, &P[0, 0], &root[0], &work[0], &work[p * p], p):
                count += 1
                largest = max(largest, positive_part(&work[0], p, &work[p * p]))
    return count, largest
