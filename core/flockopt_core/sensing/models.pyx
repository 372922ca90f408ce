"""The information Q of a measurement, as a function of where the sensor and the point are."""

from libc.math cimport sqrt
from libc.string cimport memset

from flockopt_core.sensing.small cimport Square, diagonalise, read
from flockopt_core.wide cimport wide

cpdef enum Kind:
    FALLOFF = 0
    RANGE_BEARING = 1

cdef enum:
    LANES = 16

ctypedef struct Model:
    Kind kind
    double first, second, third, floor

# What Q and its derivative are made of, for a run of points. With n the direction to the point,
#     Q = across I + extra n n'
#     dQ / dx_c = -n_c (d_across I + bend n n') - turn (e_c n' + n e_c')
ctypedef struct Terms:
    double n[3][LANES]
    double across[LANES]
    double extra[LANES]
    double d_across[LANES]
    double bend[LANES]
    double turn[LANES]


cdef inline void find_terms(Py_ssize_t p, Kind kind, Model model, Terms* T) noexcept nogil:
    # On entry T.n holds the offsets of the points.
    cdef Py_ssize_t i, a
    cdef double squared, d, inverse, fall, along, across, d_along, d_across
    for i in range(LANES):
        squared = 0.0
        for a in range(p):
            squared += T.n[a][i] * T.n[a][i]
        d = sqrt(squared)
        inverse = 1 / d
        for a in range(p):
            T.n[a][i] = T.n[a][i] * inverse if d > 0 else 1.0 * (a == 0)
        inverse = min(inverse, 1 / model.floor)
        if kind == FALLOFF:
            fall = 1 / (1 + model.second * d)
            along, d_along = model.first * fall, -model.first * model.second * fall * fall
            across, d_across = model.third * along, model.third * d_along
        else:  # Nearer than one range deviation, the bearing no longer helps.
            along, d_along = 1 / (model.first * model.first), 0.0
            across = 1 / (model.second * max(d, model.first)) ** 2
            d_across = -2 * across * inverse if d > model.first else 0.0
        if d != d:
            along = across = d_along = d_across = inverse = 0.0
        T.across[i], T.extra[i], T.d_across[i] = across, along - across, d_across
        T.turn[i] = (along - across) * inverse
        T.bend[i] = d_along - d_across - 2 * T.turn[i]


cdef inline void write_matrices(
    Py_ssize_t p, const Terms* T, Py_ssize_t i, double* Q, double* dQ
) noexcept nogil:
    cdef Py_ssize_t a, b, c
    cdef double[3] n = [T.n[0][i], T.n[1][i], T.n[p - 1][i]]
    cdef double across = T.across[i], extra = T.extra[i], d_across = T.d_across[i]
    cdef double bend = T.bend[i], turn = T.turn[i], outer, outward, slope
    for a in range(p):
        for b in range(p):
            outer = n[a] * n[b]
            Q[a * p + b] = extra * outer + (across if a == b else 0.0)
            outward = bend * outer + d_across if a == b else bend * outer
            if dQ != NULL:
                for c in range(p):
                    slope = -n[c] * outward
                    if c == a or c == b:
                        slope -= turn * (2 * n[c] if a == b else n[a + b - c])
                    dQ[(c * p + a) * p + b] = slope


cdef inline void each_point(
    Py_ssize_t p, Model model, const double* position, const double* points, Py_ssize_t count,
    double* Q, double* dQ,
) noexcept nogil:
    cdef Terms T
    cdef Py_ssize_t i, a, run
    memset(T.n, 0, sizeof(T.n))
    while count > 0:
        run = min(count, <Py_ssize_t>LANES)
        for i in range(run):
            for a in range(p):
                T.n[a][i] = points[i * p + a] - position[a]
        if model.kind == FALLOFF:
            find_terms(p, FALLOFF, model, &T)
        else:
            find_terms(p, RANGE_BEARING, model, &T)
        for i in range(run):
            write_matrices(p, &T, i, Q, dQ)
            Q += p * p
            dQ += 0 if dQ == NULL else p * p * p
        points, count = points + run * p, count - run


cdef wide from_one_place(
    Py_ssize_t p, Model model, const double* position, const double* points, Py_ssize_t count,
    double* Q, double* dQ,
) noexcept nogil:
    if p == 2:
        each_point(2, model, position, points, count, Q, dQ)
    else:
        each_point(3, model, position, points, count, Q, dQ)


def radial(
    Kind kind, (double, double, double) parameters, const double[:, ::1] positions,
    const double[:, :, ::1] points, double floor, double[:, :, :, ::1] Q,
    double[:, :, :, :, ::1] dQ,
):
    """Q = along n n' + across (I - n n'), with n the direction from the sensor to the point.

    positions (n, p) and points (n or 1, k, p) give Q (n, k, p, p) and, unless it is empty, its
    derivative in the position, dQ (n, k, p, p, p). A NaN point gets zeros. The derivative of n is
    singular at the point, so the distance that it divides by is at least `floor`.
    """
    cdef Model model = Model(kind, parameters[0], parameters[1], parameters[2], floor)
    cdef Py_ssize_t s, count = points.shape[1]
    with nogil:
        for s in range(positions.shape[0] if count else 0):
            from_one_place(
                positions.shape[1], model, &positions[s, 0],
                &points[s if points.shape[0] > 1 else 0, 0, 0], count, &Q[s, 0, 0, 0],
                &dQ[s, 0, 0, 0, 0] if dQ.shape[0] else NULL,
            )


cdef inline bint add_inverse(Py_ssize_t p, const double* matrix, double* total) noexcept nogil:
    # total += inv(matrix), if that is positive definite.
    cdef Square A, V
    cdef Py_ssize_t k, a, b
    cdef double inverse, largest = 0.0
    read(p, matrix, &A)
    diagonalise(p, &A, &V)
    for k in range(p):
        largest = max(largest, A.at[k][k])
    for k in range(p):
        if not A.at[k][k] > 1e-13 * largest:
            return False
    for k in range(p):
        inverse = 1 / A.at[k][k]
        for a in range(p):
            for b in range(p):
                total[a * p + b] += V.at[k][a] * V.at[k][b] * inverse
    return True


cdef inline void mean_of(
    Py_ssize_t p, const double* Q, Py_ssize_t many, double* out
) noexcept nogil:
    cdef double[9] total
    cdef Py_ssize_t k, e, used = 0
    for e in range(p * p):
        total[e] = out[e] = 0.0
    for k in range(many):
        used += add_inverse(p, Q + k * p * p, total)
    if used > 0 and add_inverse(p, total, out):
        for e in range(p * p):
            out[e] *= used
    else:
        for k in range(many * p * p):
            out[k % (p * p)] += Q[k] / many


cdef wide mean_in(Py_ssize_t p, const double* Q, Py_ssize_t many, double* out) noexcept nogil:
    if p == 2:
        mean_of(2, Q, many, out)
    else:
        mean_of(3, Q, many, out)


def harmonic_mean(const double[:, :, :, ::1] Q, double[:, :, ::1] out):
    """out[i] = inv(mean_k inv(Q[i, k])) over the definite Q[i, k], or with none their mean."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(Q.shape[0]):
            mean_in(Q.shape[2], &Q[i, 0, 0, 0], Q.shape[1], &out[i, 0, 0])
