"""The conic solvers are called directly, and only their own solve time counts."""

import clarabel
import numpy as np
import pytest
import scs
from scipy import sparse

import flockopt as fo
from tests.support import largest_eigenvalue, psd_by_eigh, random_lmis, switched_systems


@pytest.mark.parametrize(("p", "count"), [(2, 10_000), (3, 10_000), (10, 500), (50, 20)])
def test_project_psd(race, p, count):
    A = np.random.default_rng(0).standard_normal((count, p, p))
    A += A.mT.copy()
    error = abs(fo.project_psd(A) - psd_by_eigh(A)).max()
    assert error < 1e-12
    ours, theirs = lambda: fo.project_psd(A), lambda: psd_by_eigh(A)
    race(f"project_psd, {p} by {p}", "NumPy eigh", ours, theirs, error=error, units=(count, count))


def conic_solver(name, F0, F, c, tol=1e-3):
    """A function that solves the problem to `tol`, and returns the seconds and the solution."""
    m, dim, p, _ = F.shape
    i, j = np.tril_indices(p) if name == "Clarabel" else np.triu_indices(p)
    weights = np.where(i == j, 1, np.sqrt(2))
    A = sparse.csc_matrix((F[:, :, i, j] * weights).mT.reshape(-1, dim))
    b = -(F0[:, i, j] * weights).ravel()

    def with_clarabel():
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        cones = [clarabel.PSDTriangleConeT(p)] * m
        solver = clarabel.DefaultSolver(sparse.csc_matrix((dim, dim)), c, A, b, cones, settings)
        solution = solver.solve()
        return solution.solve_time, np.array(solution.x)

    def with_scs():
        data = {"A": A, "b": b, "c": c}
        solution = scs.solve(data, {"s": [p] * m}, verbose=False, eps_abs=tol, eps_rel=tol)
        return 1e-3 * (solution["info"]["setup_time"] + solution["info"]["solve_time"]), solution[
            "x"
        ]

    return with_clarabel if name == "Clarabel" else with_scs


@pytest.mark.parametrize("name", ["Clarabel", "SCS"])
@pytest.mark.parametrize("p", [4, 10])
def test_common_lyapunov(race, benchmark, p, name):
    A = switched_systems(np.random.default_rng(0), 50 if benchmark.disabled else 1000, p)
    i, j = np.triu_indices(p)
    basis = np.zeros((len(i), p, p))
    basis[range(len(i)), i, j] = basis[range(len(i)), j, i] = 1
    # P >= I and A'P + PA <= -I / 10, so that a loose tolerance still gives a strict solution.
    F = np.concatenate([A.mT[:, None] @ basis + basis @ A[:, None], -basis[None]])
    F0 = np.concatenate([np.tile(0.1 * np.eye(p), (len(A), 1, 1)), np.eye(p)[None]])
    theirs = conic_solver(name, F0, F, np.zeros(len(i)))
    for P in fo.lmi.common_lyapunov(A).x, np.tensordot(theirs()[1], basis, 1):
        assert np.linalg.eigvalsh(A.mT @ P + P @ A).max() < 0 < np.linalg.eigvalsh(P).min()
    race(
        f"Lyapunov, 1,000 of {p} by {p}",
        f"{name}'s own time",
        lambda: fo.lmi.common_lyapunov(A),
        lambda: theirs()[0],
        error=0,
        self_timed=True,
        laps=3,
    )


@pytest.mark.parametrize(
    ("kind", "m"), [("feasibility", 5000), ("objective", 5000), ("objective", 20)]
)
def test_general_problems(race, benchmark, kind, m):
    rng = np.random.default_rng(0)
    F0, F = random_lmis(rng, min(m, 100) if benchmark.disabled else m, 10, 3, slack=10)
    c = rng.standard_normal(10) if kind == "objective" else None
    theirs = conic_solver("Clarabel", F0, F, np.zeros(10) if c is None else c)
    result = fo.lmi.solve(F0, F, c)
    assert result.success
    assert largest_eigenvalue(F0, F, result.x) < 1e-12
    error = 0 if c is None else abs(result.fun / (c @ theirs()[1]) - 1)
    assert error < 5e-3
    race(
        f"LMI {kind}, {m:,} of 3 by 3",
        "Clarabel's own time",
        lambda: fo.lmi.solve(F0, F, c),
        lambda: theirs()[0],
        error=error,
        self_timed=True,
        laps=3,
    )
