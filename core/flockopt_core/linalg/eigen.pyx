"""Projection of a symmetric matrix onto the positive semidefinite cone.

Sizes 2 and 3 have closed forms that need no eigenvectors, so repeated eigenvalues are no special
case. Middle sizes use Householder and QL steps written out here, because LAPACK's overhead is most
of its time there. Larger ones use LAPACK. Errors are a few ulps of the largest entry.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dsyevd

from flockopt_core.linalg.two_by_two cimport Spectrum, spectrum
from flockopt_core.linalg.vectors cimport add_scaled, divide, dot, max_magnitude
from flockopt_core.support.wide cimport wide
from flockopt_core.linalg.lanes cimport LANES

cdef enum:
    LAPACK_FROM = 57
    BATCH = 2 * LANES  # So many small matrices are projected side by side.


cdef inline double positive(double value) noexcept nogil:
    return (value + fabs(value)) / 2  # Without a branch, which would be mispredicted.


# The two closed forms have no branch, so a loop over many matrices becomes vector code. They work
# on the lower triangle.

cdef inline double positive_part_2(double* A) noexcept nogil:
    # A = mean I + C, where C has the eigenvalues +r and -r. A function of A is then the mean of
    # its values at mean +- r, times I, plus their divided difference, times C.
    cdef Spectrum S = spectrum(A[0], A[2], A[3], False)
    cdef double mean = S.mean, half = S.half, r = S.radius
    cdef double high = positive(mean + r), low = positive(mean - r)
    cdef double level = (high + low) / 2, slope = (high - low) / (2 * r + 1e-300)
    A[0], A[2], A[3] = level + slope * half, slope * A[2], level - slope * half
    return mean + r


cdef inline double squares(const double* B) noexcept nogil:
    # Of a symmetric matrix that is given as its diagonal and then the entries opposite those.
    return B[0] * B[0] + B[1] * B[1] + B[2] * B[2] + 2 * (B[3] * B[3] + B[4] * B[4] + B[5] * B[5])


cdef inline double positive_part_3(double* A) noexcept nogil:
    # A = mean I + s B, where B has trace 0 and |B|^2 = 6. Its eigenvalues solve x^3 - 3 x = det B,
    # and the one of largest size is at least sqrt(3) from the others. So its projector V is well
    # conditioned, and on the plane that is left the 2 by 2 form applies.
    cdef double mean = (A[0] + A[4] + A[8]) * (1.0 / 3)
    cdef double[6] B = [A[0] - mean, A[4] - mean, A[8] - mean, A[7], A[6], A[3]]
    cdef double[6] V
    cdef double s = sqrt(squares(B) * (1.0 / 6))
    cdef double det, x, r, lone, high, low, level, slope, factor
    cdef int k, _
    s = s if s > 1e-17 * fabs(mean) else 0.0  # Then B becomes zero, and what follows still holds.
    factor = 1 / s if s > 0.0 else 0.0
    for k in range(6):
        B[k] *= factor
    det = B[0] * (B[1] * B[2] - B[3] * B[3]) - B[1] * B[4] * B[4] - B[2] * B[5] * B[5]
    det += 2 * B[3] * B[4] * B[5]
    r = min(fabs(det), 2.0)
    x = 1.7321 + r * (0.16533 + r * (-0.020194 + r * 0.002256))  # Within 2e-4 of the root.
    for _ in range(2):
        x -= (x * (x * x - 3) - r) / (3 * (x * x - 1))
    x = copysign(x, det)

    # V is the adjugate of B - x I, scaled to trace one.
    V[0] = (B[1] - x) * (B[2] - x) - B[3] * B[3]
    V[1] = (B[0] - x) * (B[2] - x) - B[4] * B[4]
    V[2] = (B[0] - x) * (B[1] - x) - B[5] * B[5]
    V[3] = B[4] * B[5] - (B[0] - x) * B[3]
    V[4] = B[3] * B[5] - (B[1] - x) * B[4]
    V[5] = B[3] * B[4] - (B[2] - x) * B[5]
    factor = 1 / (V[0] + V[1] + V[2])
    for k in range(6):  # B becomes C, which has the eigenvalues 0, +r and -r.
        V[k] *= factor
        B[k] = s * (B[k] - 1.5 * x * V[k] + (x / 2 if k < 3 else 0.0))
    r = sqrt(squares(B) / 2)

    lone, mean = mean + s * x, mean - s * x / 2
    high, low = positive(mean + r), positive(mean - r)
    level, slope = (high + low) / 2, (high - low) / (2 * r + 1e-300)
    for k in range(6):
        B[k] = (positive(lone) - level) * V[k] + slope * B[k] + (level if k < 3 else 0.0)
    if min(lone, mean - r) < 0.0:  # A matrix that is inside the cone stays exactly as it is.
        A[0], A[4], A[8], A[7], A[6], A[3] = B[0], B[1], B[2], B[3], B[4], B[5]
    return max(lone, mean + r)


cdef wide tridiagonalise(
    double* A, Py_ssize_t p, double* d, double* e, double* w
) noexcept nogil:
    # Reflect with I - v v' to clear row k beyond its neighbour, and keep v there. |A| is about 1.
    cdef Py_ssize_t i, j, k, n
    cdef double squared, v_i, w_i
    cdef double* v
    cdef double* row
    for k in range(p):
        n, v = p - k - 1, A + k * p + k + 1
        d[k], e[k] = A[k * p + k], v[0] if n else 0.0
        squared = dot(v, v, n)
        if n < 2 or squared < 1e-40:
            memset(v, 0, n * sizeof(double))
            continue
        e[k] = -copysign(sqrt(squared), v[0])
        squared -= v[0] * e[k]
        v[0] -= e[k]
        divide(v, sqrt(squared), n)
        for i in range(n):
            w[i] = dot(v + (i + 1) * p, v, n)
        add_scaled(w, -dot(w, v, n) / 2, v, n)
        for i in range(n):
            row, v_i, w_i = v + (i + 1) * p, v[i], w[i]
            for j in range(n):
                row[j] -= v_i * w[j] + w_i * v[j]


cdef wide diagonalise(double* d, double* e, double* Z, Py_ssize_t p) noexcept nogil:
    # Implicit QL steps with Wilkinson's shift. Row i of Z ends as the eigenvector of d[i].
    cdef Py_ssize_t i, k, first, last, _
    cdef double g, r, s, c, f, b, shift, inverse
    cdef double* upper
    cdef double* lower
    memset(Z, 0, p * p * sizeof(double))
    for i in range(p):
        Z[i * p + i] = 1.0
    for first in range(p):
        for _ in range(60):
            last = first
            while last < p - 1 and fabs(e[last]) > DBL_EPSILON / 2:
                last += 1
            if last == first:
                break
            g = (d[first + 1] - d[first]) / (2 * e[first])
            g = d[last] - d[first] + e[first] / (g + copysign(sqrt(g * g + 1), g))
            s, c, shift = 1.0, 1.0, 0.0
            for i in range(last - 1, first - 1, -1):
                f, b = s * e[i], c * e[i]
                r = e[i + 1] = sqrt(f * f + g * g)
                if r < 1e-140:  # The matrix has split here: look again.
                    d[i + 1] -= shift
                    break
                inverse = 1 / r
                s, c = f * inverse, g * inverse
                g = d[i + 1] - shift
                r = (d[i] - g) * s + 2 * c * b
                shift = s * r
                d[i + 1], g = g + shift, c * r - b
                upper, lower = Z + i * p, Z + (i + 1) * p
                for k in range(p):
                    upper[k], lower[k] = c * upper[k] - s * lower[k], s * upper[k] + c * lower[k]
            else:
                d[first] -= shift
                e[first] = g
            e[last] = 0.0


cdef inline void mirror_lower(double* A, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(p):
        for j in range(i):
            A[j * p + i] = A[i * p + j]


cdef inline double closed_form(double* A, Py_ssize_t p) noexcept nogil:
    cdef double largest = positive_part_2(A) if p == 2 else positive_part_3(A)
    A[1] = A[p]
    if p == 3:
        A[2], A[5] = A[6], A[7]
    return largest


cdef double positive_part_ql(double* A, Py_ssize_t p, double* work) noexcept nogil:
    cdef double* d = work
    cdef double* e = work + p
    cdef double* reflectors = work + 3 * p
    cdef double* Z = reflectors + p * p
    cdef double* z
    cdef double* v
    cdef double sign = -1.0, largest = -INFINITY
    cdef Py_ssize_t i, k, n_positive = 0
    memcpy(reflectors, A, p * p * sizeof(double))
    tridiagonalise(reflectors, p, d, e, work + 2 * p)
    diagonalise(d, e, Z, p)

    # Add up the positive part, or take away the negative part, whichever has fewer terms.
    for i in range(p):
        n_positive += d[i] > 0.0
        largest = max(largest, d[i])
    if 2 * n_positive <= p:
        sign = 1.0
        memset(A, 0, p * p * sizeof(double))
    for i in range(p):
        if sign * d[i] > 0.0:
            z = Z + i * p
            for k in range(p - 3, -1, -1):
                v = reflectors + k * p + k + 1
                add_scaled(z + k + 1, -dot(v, z + k + 1, p - k - 1), v, p - k - 1)
            for k in range(p):
                add_scaled(A + k * p, fabs(d[i]) * z[k], z, k + 1)
    mirror_lower(A, p)
    return largest


cdef double positive_part_lapack(double* A, int p, double* work) noexcept nogil:
    cdef int n_work = 1 + 6 * p + 2 * p * p, n_integers = 3 + 5 * p, info, i, k, count = 0
    cdef double one = 1.0, zero = 0.0
    cdef double* d = work
    cdef double* Z = work + p
    cdef double* spare = Z + p * p
    memcpy(Z, A, p * p * sizeof(double))
    dsyevd("V", "U", &p, Z, &p, d, spare, &n_work, <int*>(spare + n_work), &n_integers, &info)
    if info != 0:  # It is very rare, and the QL steps take any size.
        return positive_part_ql(A, p, work)
    for i in range(p):
        if d[i] > 0.0:
            count += 1
            for k in range(p):
                Z[i * p + k] *= sqrt(d[i])
    dsyrk("U", "N", &p, &count, &one, Z + (p - count) * p, &p, &zero, A, &p)
    mirror_lower(A, p)
    return d[p - 1]


cdef Py_ssize_t eigen_work_size(Py_ssize_t p) noexcept nogil:
    return 3 * p * p + 12 * p + 4


cdef inline double project_scaled(
    double* A, Py_ssize_t p, double size, double* work
) noexcept nogil:
    # `size` is the largest magnitude in A.
    cdef double largest
    cdef Py_ssize_t k
    if p == 1 or not 0.0 < size < INFINITY:
        largest, A[0] = A[0], max(A[0], 0.0)
        return largest
    if p <= 3 and 1e-100 < size < 1e100:
        return closed_form(A, p)
    divide(A, size, p * p)
    if p <= 3:
        largest = closed_form(A, p)
    elif p < LAPACK_FROM:
        largest = positive_part_ql(A, p, work)
    else:
        largest = positive_part_lapack(A, <int>p, work)
    for k in range(p * p):
        A[k] *= size
    return largest * size


cdef double positive_part(double* A, Py_ssize_t p, double* work) noexcept nogil:
    return project_scaled(A, p, max_magnitude(A, p * p), work)


cdef inline Py_ssize_t project_each(
    const double* A, double* out, Py_ssize_t count, Py_ssize_t p, double tolerance, double* work
) noexcept nogil:
    cdef Py_ssize_t m, i, j
    cdef double size, skew, total
    for m in range(count):
        size = skew = total = 0.0
        for i in range(p):
            out[i * p + i] = A[i * p + i]
            size = max(size, fabs(A[i * p + i]))
            total += 0.0 * A[i * p + i]
            for j in range(i):
                out[i * p + j] = out[j * p + i] = A[i * p + j] / 2 + A[j * p + i] / 2
                size = max(size, fabs(out[i * p + j]))
                skew += fabs(A[i * p + j] - A[j * p + i])
        if not skew + total <= p * (tolerance * size + 1e-307) or size == INFINITY:
            return m
        project_scaled(out, p, size, work)
        A += p * p
        out += p * p
    return count


cdef inline bint project_lanes(
    const double* A, double* out, Py_ssize_t p, double tolerance
) noexcept nogil:
    # `project_each` on BATCH small matrices side by side. It gives up if any is unusual.
    cdef double[9][BATCH] lanes
    cdef double[9] M
    cdef double size, skew
    cdef Py_ssize_t m, k, ordinary = 0
    for m in range(BATCH):
        for k in range(p * p):
            lanes[k][m] = A[m * p * p + k]
    for m in range(BATCH):
        size = skew = 0.0
        for k in range(p * p):
            M[k] = (lanes[k][m] + lanes[k % p * p + k // p][m]) / 2
            size, skew = max(size, fabs(M[k])), skew + fabs(lanes[k][m] - M[k])
        ordinary += (1e-100 < size) & (size < 1e100) & (skew <= p * tolerance * size)
        closed_form(M, p)
        for k in range(p * p):
            lanes[k][m] = M[k]
    for m in range(BATCH):
        for k in range(p * p):
            out[m * p * p + k] = lanes[k][m]
    return ordinary == BATCH


cdef inline Py_ssize_t project_runs(
    const double* A, double* out, Py_ssize_t count, Py_ssize_t p, double tolerance
) noexcept nogil:
    cdef Py_ssize_t good = BATCH, done = 0
    while good == BATCH:
        good = min(count - done, <Py_ssize_t>BATCH)
        if good < BATCH or not project_lanes(A + done * p * p, out + done * p * p, p, tolerance):
            good = project_each(A + done * p * p, out + done * p * p, good, p, tolerance, NULL)
        done += good
    return done


cdef wide project_small(
    const double* A, double* out, Py_ssize_t* count, Py_ssize_t p, double tolerance
) noexcept nogil:
    if p == 2:
        count[0] = project_runs(A, out, count[0], 2, tolerance)
    else:
        count[0] = project_runs(A, out, count[0], 3, tolerance)


def scratch_length(Py_ssize_t p):
    return eigen_work_size(p)


def project_stack(
    const double[:, :, ::1] A, double[:, :, ::1] out, double tolerance, double[::1] work
):
    """Project matrices until one is not finite and symmetric, and return how many were done.

    The test is made here because a separate pass would take longer than a small projection.
    """
    cdef Py_ssize_t count = A.shape[0], p = A.shape[1]
    with nogil:
        if p == 2 or p == 3:
            project_small(&A[0, 0, 0], &out[0, 0, 0], &count, p, tolerance)
        else:
            count = project_each(&A[0, 0, 0], &out[0, 0, 0], count, p, tolerance, &work[0])
    return count
