"""Euclidean projections onto convex sets. The .pxd file gives the encoding of a set."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memcpy, memset

from flockopt_core.linalg.vectors cimport distance, max_difference, max_magnitude
from flockopt_core.sets.cuts cimport call_back, cut
from flockopt_core.sets.polyhedron cimport onto_polyhedron, polyhedron_work_size

cdef enum:
    MAX_SWEEPS = 50000

cdef double TOLERANCE = 1e-13


cdef inline void onto_box(const double* bounds, double* x, Py_ssize_t dim) noexcept nogil:
    cdef Py_ssize_t c
    for c in range(dim):  # Comparisons are ordered so that NaN stays NaN.
        x[c] = bounds[c] if x[c] < bounds[c] else x[c]
        x[c] = bounds[dim + c] if x[c] > bounds[dim + c] else x[c]


cdef inline void onto_ball(
    double radius, const double* center, double* x, Py_ssize_t dim
) noexcept nogil:
    cdef double shrink, length = distance(x, center, dim)
    cdef Py_ssize_t c
    if length > radius:
        shrink = radius / length
        for c in range(dim):
            x[c] = center[c] + shrink * (x[c] - center[c])


cdef inline void onto_plane(
    double offset, const double* normal, double* x, Py_ssize_t dim, bint one_sided
) noexcept nogil:
    cdef double excess = -offset
    cdef Py_ssize_t c
    for c in range(dim):
        excess += normal[c] * x[c]
    if excess > 0.0 or not one_sided:
        for c in range(dim):
            x[c] -= excess * normal[c]


cdef void onto_simplex(double total, double* x, Py_ssize_t dim) noexcept nogil:
    # The projection is maximum(x - level, 0) for the level that gives the right sum. Michelot's
    # iteration finds it without sorting: solve for the level as if the entries now above it were
    # the final ones, and repeat until none drops out. Measuring from the largest entry keeps
    # the sum exact for distant points.
    cdef double top = -INFINITY, level = -total, above
    cdef Py_ssize_t c, count, previous = dim + 1
    for c in range(dim):
        top = max(top, x[c])
    for c in range(dim):
        x[c] -= top
    while True:
        above, count = 0.0, 0
        for c in range(dim):
            if x[c] > level:
                above += x[c]
                count += 1
        if count == 0 or count >= previous:
            break
        level, previous = (above - total) / count, count
    for c in range(dim):
        x[c] = 0.0 if x[c] <= level else x[c] - level


cdef void onto_l1_ball(
    double radius, const double* center, double* x, Py_ssize_t dim, double* lengths
) noexcept nogil:
    cdef double total = 0.0
    cdef Py_ssize_t c
    for c in range(dim):
        lengths[c] = fabs(x[c] - center[c])
        total += lengths[c]
    if total > radius:
        onto_simplex(radius, lengths, dim)
        for c in range(dim):
            x[c] = center[c] + copysign(lengths[c], x[c] - center[c])


cdef double worst_facet(
    const double* spec, const double* x, Py_ssize_t dim, double* normal
) noexcept nogil:
    cdef const double* member = spec + HEADER
    cdef double worst = -INFINITY
    while member < following(spec) and worst < INFINITY:
        worst, member = max(worst, cut(member, x, dim, worst, normal)), following(member)
    return worst


cdef int onto_facets(const double* spec, double* x, Py_ssize_t dim, double* work) noexcept nogil:
    # A distant point leaves rounding errors of its own size. Projecting again removes them.
    cdef double reach
    cdef int _
    for _ in range(3):
        reach = max_magnitude(x, dim)
        if onto_polyhedron(worst_facet, spec, x, dim, work):
            return 1
        if reach <= 100 * max_magnitude(x, dim):
            break
    return 0


cdef inline int onto_member(
    const double* spec, double* x, Py_ssize_t dim, double* work
) noexcept nogil:
    cdef Kind kind = <Kind><int>spec[0]
    cdef const double* p = spec + HEADER
    if kind == BOX:
        onto_box(p, x, dim)
    elif kind == BALL:
        onto_ball(p[0], p + 1, x, dim)
    elif kind == HALFSPACE:
        onto_plane(p[0], p + 1, x, dim, True)
    elif kind == AFFINE:
        while p < following(spec):
            onto_plane(p[0], p + 1, x, dim, False)
            p += dim + 1
    elif kind == SIMPLEX:
        onto_simplex(p[0], x, dim)
    elif kind == L1_BALL:
        onto_l1_ball(p[0], p + 1, x, dim, work)
    elif kind == CUSTOM:
        if call_back(p, x, dim, work):
            return 1
        memcpy(x, work, dim * sizeof(double))
    else:
        return onto_facets(spec, x, dim, work)
    return 0


cdef int onto_one_member(
    const double* members, Py_ssize_t count, double* x, Py_ssize_t dim, double* own, double* work
) noexcept nogil:
    # If the projection onto one member lies in all the others, it is the answer, exactly.
    # Only the farthest member can qualify. Returns 0 if it does, 1 on failure, and 2 otherwise.
    cdef double* best = own
    cdef double* trial = own + dim
    cdef const double* member = members
    cdef double length, farthest = -1.0
    cdef Py_ssize_t _
    for _ in range(count):
        memcpy(trial, x, dim * sizeof(double))
        if onto_member(member, trial, dim, work):
            return 1
        length = distance(trial, x, dim)
        if not length <= farthest:
            farthest = length
            memcpy(best, trial, dim * sizeof(double))
        member = following(member)
    member = members
    for _ in range(count):
        memcpy(trial, best, dim * sizeof(double))
        if onto_member(member, trial, dim, work):
            return 1
        if max_difference(trial, best, dim) > 8 * DBL_EPSILON * max_magnitude(best, dim):
            return 2
        member = following(member)
    memcpy(x, best, dim * sizeof(double))
    return 0


cdef int onto_intersection(
    const double* members, Py_ssize_t count, double* x, Py_ssize_t dim, double* work, int repeats
) noexcept nogil:
    # ADMM on  min |x - v|^2 / 2  with  x = z[k]  and z[k] in member k; u[k] are the scaled duals.
    # Dykstra's method needs a number of sweeps proportional to the distance of v from the set,
    # and dual averaging projects very distant points. Balancing ADMM's two residuals through the
    # penalty rho takes that distance out.
    cdef double* v = work
    cdef double* z = work + dim
    cdef double* pull = work + 2 * dim
    cdef double* duals = work + 3 * dim
    cdef double* spare = duals + count * dim
    cdef int outcome = onto_one_member(members, count, x, dim, work, spare)
    if outcome < 2:
        return outcome
    cdef double* u
    cdef const double* member
    cdef double rho = 1.0, apart = 0.0, moved = 0.0, gap, shift, step, size, factor
    cdef double reach = max_magnitude(x, dim)
    cdef Py_ssize_t sweep, k, c, review = 5
    memcpy(v, x, dim * sizeof(double))
    memset(duals, 0, count * dim * sizeof(double))

    for sweep in range(1, MAX_SWEEPS):
        memset(pull, 0, dim * sizeof(double))
        member, gap, shift = members, 0.0, 0.0
        for k in range(count):
            u = duals + k * dim
            for c in range(dim):
                z[c] = x[c] + u[c]
            if onto_member(member, z, dim, spare):
                return 1
            for c in range(dim):
                step = x[c] - z[c]
                gap = max(gap, fabs(step))
                u[c] += step
                pull[c] -= step + u[c]
            member = following(member)
        for c in range(dim):
            step = (v[c] - x[c] + rho * pull[c]) / (1.0 + rho * count)
            shift = max(shift, fabs(step))
            x[c] += step

        size = max_magnitude(x, dim) + reach / (1.0 + rho)
        if gap <= TOLERANCE * size and shift <= TOLERANCE * size:
            # A distant v leaves rounding errors of its own size. Projecting again removes them.
            if size > 100 * max_magnitude(x, dim) and repeats > 0:
                return onto_intersection(members, count, x, dim, work, repeats - 1)
            return 0

        apart, moved = apart + gap, moved + shift
        if sweep == review:  # Reviews grow rarer, which ADMM needs in order to converge.
            factor = 2.0 if apart > 3.0 * moved else 0.5 if moved > 3.0 * apart else 1.0
            if 1e-3 < rho * factor < 1e15:
                rho *= factor
                for c in range(count * dim):
                    duals[c] /= factor
            apart, moved = 0.0, 0.0
            review += 5 + sweep // 16
    return 0 if max(gap, shift) <= 1e4 * TOLERANCE * max_magnitude(x, dim) else 1


cdef Py_ssize_t work_size(const double* spec, Py_ssize_t dim) noexcept nogil:
    cdef const double* member = spec + HEADER + 1
    cdef Py_ssize_t spare = 0
    if <int>spec[0] != INTERSECTION:
        return polyhedron_work_size(dim) if <int>spec[0] == POLYHEDRON else dim
    while member < following(spec):
        spare, member = max(spare, work_size(member, dim)), following(member)
    return (3 + <Py_ssize_t>spec[HEADER]) * dim + spare


cdef int project(const double* spec, double* x, Py_ssize_t dim, double* work) noexcept nogil:
    cdef const double* part = spec + HEADER
    if <int>spec[0] == PRODUCT:
        while part < following(spec):
            onto_member(part + 1, x, <Py_ssize_t>part[0], work)
            x, part = x + <Py_ssize_t>part[0], following(part + 1)
        return 0
    if <int>spec[0] == INTERSECTION:
        return onto_intersection(spec + HEADER + 1, <Py_ssize_t>spec[HEADER], x, dim, work, 2)
    return onto_member(spec, x, dim, work)


cdef int project_rows(
    const double* spec, double* x, Py_ssize_t n, Py_ssize_t dim, double* work
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if project(spec, x + i * dim, dim, work):
            return 1
    return 0


def scratch_length(const double[::1] spec, Py_ssize_t dim):
    """How many doubles of scratch a projection onto `spec` needs."""
    return work_size(&spec[0], dim)


def project_in_place(const double[::1] spec, double[:, ::1] x, double[::1] work):
    """Project each row of x, and return whether that succeeded."""
    cdef int failed
    with nogil:
        failed = project_rows(&spec[0], &x[0, 0], x.shape[0], x.shape[1], &work[0])
    return not failed
