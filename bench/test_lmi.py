"""The conic solvers are called directly. "Own time" is their solve time, as they report it."""

import clarabel
import numba
import numpy as np
import pytest
import scs
from scipy import sparse

import flockopt as fo
from bench import loops
from tests.support import largest_eigenvalue, psd_by_eigh, random_lmis, switched_systems

GENERATION = "Clarabel with constraint generation"


CLOSED_FORMS = {2: loops.project_2_by_2, 3: loops.project_3_by_3}
SIZES = {2: 10_000, 3: 10_000, 10: 500, 50: 20}


@pytest.mark.parametrize(
    ("p", "baseline"),
    [(p, "NumPy eigh") for p in SIZES] + [(p, "a Numba loop") for p in CLOSED_FORMS],
)
def test_project_psd(race, p, baseline):
    A = np.random.default_rng(0).standard_normal((SIZES[p], p, p))
    A += A.swapaxes(-1, -2).copy()
    project = psd_by_eigh if "eigh" in baseline else CLOSED_FORMS[p]
    error = abs(fo.project_psd(A) - project(A)).max()
    assert error < 1e-11
    ours, theirs = lambda: fo.project_psd(A), lambda: project(A)
    race(f"project_psd, {p} by {p}", baseline, ours, theirs, error=error, units=(len(A), len(A)))


@numba.njit(fastmath={"reassoc", "contract"})
def count_failures(constant, matrix, z, draws):
    """Test some 3 by 3 constraints, given as lower triangles, by their leading minors."""
    failures, h = 0, np.empty(6)
    for i in draws:
        for r in range(6):
            total = constant[i, r]
            for k in range(len(z)):
                total += matrix[i, r, k] * z[k]
            h[r] = total
        minor, last = h[0] * h[2] - h[1] * h[1], h[0] * h[4] - h[1] * h[3]
        holds = h[0] < 0 and minor > 0 and minor * (h[0] * h[5] - h[3] * h[3]) > last * last
        failures += not holds
    return failures


def test_polyak_loop(race):
    rng = np.random.default_rng(0)
    (F0, F), rounds, (i, j) = random_lmis(rng, 1000, 10, 3, slack=10), 20_000, np.tril_indices(3)
    stepper = fo.lmi.RandomProjections(F0, F)
    z = stepper.step(100_000)[0]
    packed = F0[:, i, j].copy(), F[:, :, i, j].swapaxes(1, 2).copy()
    outside = np.count_nonzero(fo.lmi.violation(F0, F, 0.8 * z))
    error = abs(count_failures(*packed, 0.8 * z, np.arange(1000)) / outside - 1)
    assert error == 0
    assert largest_eigenvalue(F0, F, z) < 0
    race(
        "Polyak loop, 1,000 constraints that hold",
        "a Numba loop",
        lambda: stepper.step(rounds),
        lambda: count_failures(*packed, z, rng.integers(1000, size=rounds)),
        error=error,
        caveat="only tests",
        units=(rounds, rounds),
    )


def triangles(F0, F, indices):
    """A and b, with b - A z in the cone of triangles."""
    i, j = indices(F0.shape[-1])
    weights = np.where(i == j, 1, np.sqrt(2))
    A = (F[:, :, i, j] * weights).swapaxes(-1, -2).reshape(-1, F.shape[1])
    return sparse.csc_matrix(A), -(F0[:, i, j] * weights).ravel()


def with_clarabel(F0, F, c, tol):
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    cones = [clarabel.PSDTriangleConeT(F0.shape[-1])] * len(F0)
    data = sparse.csc_matrix((len(c), len(c))), c, *triangles(F0, F, np.tril_indices), cones
    return clarabel.DefaultSolver(*data, settings).solve()


def clarabel_whole(F0, F, c, tol):
    solution = with_clarabel(F0, F, c, tol)
    return solution.solve_time, np.array(solution.x)


def scs_whole(F0, F, c, tol):
    data = dict(zip("Ab", triangles(F0, F, np.triu_indices), strict=True), c=c)
    found = scs.solve(
        data, {"s": [F0.shape[-1]] * len(F0)}, verbose=False, eps_abs=tol, eps_rel=tol
    )
    return 1e-3 * (found["info"]["setup_time"] + found["info"]["solve_time"]), found["x"]


def by_generation(F0, F, c, tol, working=None, allowed=None):
    """Add the most violated constraints until none is left; returns the tightest ones too."""
    batch = len(c) if c.any() else 4
    working = np.arange(-2 * batch, 0) % len(F0) if working is None else working
    while True:
        solution = with_clarabel(F0[working], F[working], c, tol)
        z, is_ray = np.array(solution.x), "DualInfeasible" in str(solution.status)
        H = (z @ F.reshape(*F.shape[:2], -1)).reshape(F0.shape)
        largest = np.linalg.eigvalsh(H if is_ray else H + F0)[:, -1]
        order = np.argsort(-largest)
        new = np.setdiff1d(order[:batch][largest[order[:batch]] > (allowed or tol)], working)
        if not len(new):
            return z, order[: 2 * batch]
        working = np.r_[working, new]


def lyapunov_map(A):
    """The coefficients of A' P + P A in the upper triangle of P, and that basis."""
    i, j = np.triu_indices(p := A.shape[-1])
    basis = np.zeros((len(i), p, p))
    basis[range(len(i)), i, j] = basis[range(len(i)), j, i] = 1
    return A.swapaxes(-1, -2)[:, None] @ basis + basis @ A[:, None], basis


@pytest.mark.parametrize("baseline", ["Clarabel's own time", "SCS's own time", GENERATION])
@pytest.mark.parametrize(("work", "p"), [(f"Lyapunov, 1,000 of {p} by {p}", p) for p in (4, 10)])
def test_common_lyapunov(race, benchmark, work, p, baseline):
    A = switched_systems(np.random.default_rng(0), 20 if benchmark.disabled else 1000, p)
    F, basis = lyapunov_map(A)
    # P >= I and A'P + PA <= -I / 10, so that a loose tolerance still gives a strict solution.
    F0 = np.concatenate([np.tile(0.1 * np.eye(p), (len(A), 1, 1)), np.eye(p)[None]])
    problem = F0, np.concatenate([F, -basis[None]]), np.zeros(len(basis)), 1e-3

    def theirs():
        if baseline == GENERATION:
            return None, by_generation(*problem, allowed=0.099)[0]
        return (scs_whole if "SCS" in baseline else clarabel_whole)(*problem)

    answers = fo.lmi.common_lyapunov(A).x, np.tensordot(theirs()[1], basis, 1)
    for P in answers:
        assert np.linalg.eigvalsh(A.swapaxes(-1, -2) @ P + P @ A).max() < 0
        assert np.linalg.eigvalsh(P).min() > 0
    race(
        work,
        baseline,
        lambda: fo.lmi.common_lyapunov(A),
        lambda: theirs()[0],
        error=None,  # Any strict solution will do, and both are.
        self_timed=baseline != GENERATION,
        laps=5 if baseline == GENERATION else 1,
    )


@pytest.mark.parametrize("baseline", ["Clarabel's own time", GENERATION])
def test_feasibility(race, benchmark, baseline):
    F0, F = random_lmis(np.random.default_rng(0), 100 if benchmark.disabled else 5000, 10, 3, 10)
    result, whole = fo.lmi.solve(F0, F), baseline != GENERATION
    assert result.success
    other = (
        clarabel_whole(F0, F, np.zeros(10), 1e-3)[1]
        if whole
        else by_generation(F0, F, np.zeros(10), 1e-3)[0]
    )
    violations = [max(largest_eigenvalue(F0, F, z), 0.0) for z in (result.x, other)]
    assert (violations[0] < 1e-12, violations[1] < 1e-2) == (True, True)
    race(
        "LMI feasibility, 5,000 of 3 by 3",
        baseline,
        lambda: fo.lmi.solve(F0, F),
        lambda: (clarabel_whole if whole else by_generation)(F0, F, np.zeros(10), 1e-3)[0],
        error=max(violations),
        self_timed=whole,
        laps=3,
    )


SMALL, COLD = "LMI objective, 20 of 3 by 3", "LMI objective, 5,000 of 3 by 3"
WARM, TRACE = "LMI objective, 5,000, after a 1% change", "least-trace Lyapunov, 1,000 of 4 by 4"


@pytest.mark.parametrize(
    ("work", "baseline"),
    [(SMALL, "Clarabel's own time")]
    + [
        (work, name) for work in (COLD, WARM, TRACE) for name in ("Clarabel's own time", GENERATION)
    ],
)
def test_objectives(race, benchmark, work, baseline):
    rng, x0, working = np.random.default_rng(0), None, None
    m = 20 if work == SMALL else 100 if benchmark.disabled else 1000 if work == TRACE else 5000
    if work == TRACE:
        F, basis = lyapunov_map(switched_systems(rng, m, 4))
        F0, c = np.tile(np.eye(4), (m, 1, 1)), np.trace(basis, axis1=1, axis2=2)
    else:
        (F0, F), c = random_lmis(rng, m, 10, 3, slack=10), rng.standard_normal(10)
    if work == WARM:
        x0, working = fo.lmi.solve(F0, F, c).x, by_generation(F0, F, c, 1e-7)[1]
        noises = rng.standard_normal(F0.shape), rng.standard_normal(F.shape)
        F0, F = (
            M * (1 + 0.01 * (E + E.swapaxes(-1, -2)) / np.sqrt(2))
            for M, E in zip((F0, F), noises, strict=True)
        )

    def theirs():
        if baseline == GENERATION:
            return None, by_generation(F0, F, c, 1e-7, working)[0]
        return clarabel_whole(F0, F, c, 1e-7)

    result = fo.lmi.solve(F0, F, c, x0=x0)
    assert result.success
    assert largest_eigenvalue(F0, F, result.x) < 1e-12
    error = abs(result.fun - c @ theirs()[1]) / max(abs(result.fun), 1)
    assert error < 1e-6
    race(
        work,
        baseline,
        lambda: fo.lmi.solve(F0, F, c, x0=x0),
        lambda: theirs()[0],
        error=error,
        self_timed=baseline != GENERATION,
        laps=15 if work == SMALL else 3,
    )
