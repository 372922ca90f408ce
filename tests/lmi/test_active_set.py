"""The active-set method. Its answers carry their own proofs, which are checked here in NumPy."""

import os
import pickle
import signal
import threading
from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import flockopt as fo
from flockopt_core.lmi import interior
from tests.support import THOROUGH, largest_eigenvalue, peak_bytes, random_lmis, seeds

often = settings(max_examples=500 if THOROUGH else 15)
sizes = st.sampled_from([1, 8, 300, 3000]), st.integers(1, 7), st.integers(1, 5)


def adjoint(F0, F, duals):
    """The sums of trace(F0 Z) and of trace(F[j] Z), once each Z is found semidefinite."""
    used = [(a, b, Z) for a, b, Z in zip(F0, F, duals, strict=True) if Z.any()]
    assert all(np.linalg.eigvalsh(Z)[0] >= -1e-9 * abs(Z).max() for *_, Z in used)
    return sum(np.vdot(a, Z) for a, _, Z in used), sum(np.tensordot(b, Z) for _, b, Z in used)


def assert_optimal(result, F0, F, c, x=None, duals=None):
    assert (result.success, result.feasible) == (True, True), result.message
    x, duals = result.x if x is None else x, result.duals if duals is None else duals
    dual_value, slopes = adjoint(F0, F, duals)
    assert largest_eigenvalue(F0, F, x) < 1e-10
    assert_allclose(slopes, -c, atol=2e-6 * abs(c).max())
    assert dual_value == pytest.approx(c @ x, rel=2e-7, abs=2e-7 * abs(c).sum() * abs(x).max())


def bounded(rng, m, dim, p):
    """A problem whose objective has strictly feasible duals."""
    (F0, F), R = random_lmis(rng, m, dim, p), rng.standard_normal((m, p, p))
    return F0, F, -np.einsum("ijab,iab->j", F, R @ R.swapaxes(-1, -2) + np.eye(p)) / m


@often
@given(seeds, *sizes, st.sampled_from([0, 6]))
def test_optimal_with_duals_in_any_units(seed, m, dim, p, decades):
    rng = np.random.default_rng(seed)
    F0, F, c = bounded(rng, m, dim, p)
    units, scales, worth = (10.0 ** rng.uniform(-decades, decades, n) for n in (dim, (m, 1, 1), 1))
    result = fo.lmi.solve(
        scales * F0, scales[:, None] * F * units[:, None, None], worth * c * units
    )
    assert_optimal(result, F0, F, c, result.x * units, result.duals * scales / worth)
    assert result.lower_bound <= result.fun == pytest.approx(worth[0] * c * units @ result.x)


@often
@given(seeds, *sizes, st.booleans(), st.sampled_from([1, 1e-4]))
def test_infeasible_with_a_certificate(seed, m, dim, p, with_objective, gap):
    rng = np.random.default_rng(seed)
    F0, F = random_lmis(rng, m + 2, dim, p)
    F0[-1], F[-1] = gap * np.eye(p) - F0[0] - F0[1], -F[0] - F[1]
    result = fo.lmi.solve(F0, F, rng.standard_normal(dim) if with_objective else None)
    assert (result.status, result.feasible) == (fo.Status.INFEASIBLE, False), result.message
    constant, slopes = adjoint(F0, F, result.duals)
    assert abs(slopes).max() < 1e-5 * constant


@often
@given(seeds, *sizes)
def test_unbounded_with_a_ray(seed, m, dim, p):
    rng = np.random.default_rng(seed)
    (F0, F), c = random_lmis(rng, m, dim, p), np.r_[rng.standard_normal(dim), -1]
    extra = -rng.integers(0, 2, (m, 1, 1, 1)) * np.diag(rng.integers(0, 2, p))
    F = np.concatenate([F, extra], axis=1)
    result = fo.lmi.solve(F0, F, c)
    assert (result.status, result.feasible) == (fo.Status.UNBOUNDED, True), result.message
    assert c @ result.ray == pytest.approx(-1)
    assert largest_eigenvalue(0 * F0, F, result.ray) < 1e-5
    assert largest_eigenvalue(F0, F, result.x) < 1e-10


def test_one_slack_constraint_among_many_ends_a_ray(rng):
    F0, F = random_lmis(rng, 500, 2, 2)
    F = np.concatenate([F, np.zeros((500, 1, 2, 2))], axis=1)
    F0[77], F[77] = -1e6 * np.eye(2), [0 * np.eye(2), 0 * np.eye(2), np.eye(2)]
    assert fo.lmi.solve(F0, F, [0, 0, -1]).fun == pytest.approx(-1e6, rel=1e-7)


def test_mixed_sizes_and_sparse_coefficients(rng):
    parts = [bounded(rng, 60, 12, p) for p in (1, 3, 6)]
    F = [b * (rng.random((12, 1, 1)) < 0.2) for _, each, _ in parts for b in each]
    F0 = [-np.eye(b.shape[1]) for b in F]
    c = -sum(np.trace(b, axis1=1, axis2=2) for b in F)
    assert_optimal(fo.lmi.solve(F0, [sparse.csr_array(b.reshape(12, -1)) for b in F], c), F0, F, c)


def test_a_large_matrix_in_few_variables(rng):
    (F0, F, c), (G0, G) = bounded(rng, 2, 3, 150), random_lmis(rng, 1, 3, 2)
    F0, F = [F0[0], 1e-3 * G0[0] - np.eye(2), F0[1]], [F[0], 1e-3 * G[0], F[1]]
    assert_optimal(fo.lmi.solve(F0, F, c), F0, F, c)
    F0[2], F[2] = 0.1 * np.eye(150) - F0[0], -F[0]
    constant, slopes = adjoint(F0, F, fo.lmi.solve(F0, F, c).duals)
    assert abs(slopes).max() < 1e-6 * constant


def test_a_warm_start_brings_back_its_working_set(rng):
    F0, F, c = bounded(rng, 2000, 6, 3)
    cold = fo.lmi.solve(F0, F, c, history=True)
    warm = fo.lmi.solve(F0, F, c, x0=cold.x)
    assert_optimal(warm, F0, F, c)
    assert cold.nit > warm.nit == 1
    assert 0 < np.count_nonzero(warm.duals.any(axis=(1, 2))) < 30
    assert_array_equal(cold.history.nit, range(cold.nit + 1))
    assert (cold.history.fun[-1], cold.history.residual[-1]) == (cold.fun, cold.residual)
    assert_array_equal(pickle.loads(pickle.dumps(cold)).duals, cold.duals)


def test_limits_and_tolerances(rng):
    F0, F, c = bounded(rng, 2000, 6, 3)
    best = fo.lmi.solve(F0, F, c)
    for options, status in [
        ({"max_iter": 0}, fo.Status.ITERATION_LIMIT),
        ({"max_iter": 2}, fo.Status.ITERATION_LIMIT),
        ({"max_time": 1e-9}, fo.Status.TIME_LIMIT),
        ({"tol": 1e-18}, fo.Status.PRECISION_LIMIT),
        ({"tol": 1e-2}, fo.Status.CONVERGED),
    ]:
        result = fo.lmi.solve(F0, F, c, **options)
        assert (result.status, result.success) == (status, status == 0)
        assert result.lower_bound <= best.fun
        assert result.violation == pytest.approx(
            max(largest_eigenvalue(F0, F, result.x), 0), abs=1e-12
        )


def test_stalled_projections_hand_over_unless_they_were_named():
    """A wedge of angle 1e-4 whose tip is far from the start."""
    F0, F = [[[1.0]], [[1.0]]], [[[[-1e-4]], [[1.0]]], [[[-1e-4]], [[-1.0]]]]
    F0, F = [*F0, [[-1.0]]], [*F, [[[-1.0]], [[0.0]]]]
    named = fo.lmi.solve(F0, F, method="plain", max_iter=10_000)
    assert (named.status, "there is one" in named.message) == (fo.Status.ITERATION_LIMIT, True)
    result = fo.lmi.solve(F0, F, constraint=fo.sets.Ball(0, 1e5))
    assert (result.success, "active-set" in result.message) == (True, True)
    assert largest_eigenvalue(F0, F, result.x) <= 0


def test_no_interior_and_max_violation():
    F0, F = np.array([[[0.3]], [[-0.3]]]), np.array([[[[-1.0]]], [[[1.0]]]])
    assert fo.lmi.solve(F0, F, [1]).fun == pytest.approx(0.3, rel=1e-9)
    assert fo.lmi.solve(F0 + 1e-3, F, [1]).status == fo.Status.INFEASIBLE
    assert not fo.lmi.solve(F0 + 1e-9, F, [1]).success
    allowing = fo.lmi.solve(F0 + 1e-3, F, [1], max_violation=2e-3)
    assert (allowing.success, allowing.violation <= 2e-3) == (True, True)


@pytest.mark.parametrize("status", ["Solved", "PrimalInfeasible", "DualInfeasible"])
@pytest.mark.parametrize("field", ["x", "z"])
def test_clarabels_word_is_not_taken(status, field, monkeypatch, rng):
    honest = clarabel.DefaultSolver

    def lying(*arguments):
        found = honest(*arguments).solve()
        parts = {name: np.array(getattr(found, name)) for name in "xzs"}
        parts[field] += 1e-3
        lie = SimpleNamespace(status=status, **parts)
        return SimpleNamespace(set_termination_callback=id, solve=lambda: lie)

    F0, F, c = bounded(rng, 8, 3, 3)
    monkeypatch.setattr(clarabel, "DefaultSolver", lying)
    monkeypatch.setattr(interior, "solve", lambda *program: None)
    result = fo.lmi.solve(F0, F, c)
    if (status, field, result.success) == ("Solved", "x", True):  # Magnifying shrinks this error.
        assert_optimal(result, F0, F, c)
    else:
        assert result.status == fo.Status.PRECISION_LIMIT


@pytest.mark.parametrize("part", [0, 1], ids=["x", "duals"])
def test_our_own_kernels_word_is_not_taken(part, monkeypatch, rng):
    honest, problem = interior.solve, bounded(rng, 8, 3, 3)

    def lying(*program):
        return [it + 1e-3 * (k == part) for k, it in enumerate(honest(*program))]

    monkeypatch.setattr(interior, "solve", lying)
    assert_optimal(fo.lmi.solve(*problem), *problem)


@often
@given(seeds, st.integers(1, 12), st.booleans())
def test_small_problems_by_either_solver_alone(seed, dim, by_clarabel):
    rng = np.random.default_rng(seed)
    parts = [bounded(rng, 5, dim, p) for p in rng.choice(6, 2, replace=False) + 1]
    F, c = [block for part in parts for block in part[1]], sum(part[2] for part in parts)
    F0 = [-np.eye(block.shape[1]) for block in F]
    with pytest.MonkeyPatch.context() as patch:
        if by_clarabel:
            patch.setattr(interior, "solve", lambda *program: None)
        else:
            patch.delattr(clarabel, "DefaultSolver")
        assert_optimal(fo.lmi.solve(F0, F, c), F0, F, c)


@pytest.mark.parametrize("shape", [(20, 10, 3), (3, 60, 30)], ids=["short solves", "a long one"])
def test_ctrl_c_is_not_lost_in_clarabel(shape, rng):
    problem = bounded(rng, *shape)
    for delay in rng.uniform(0.02, 0.1, 5 if shape[0] > 3 else 1):
        (timer := threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))).start()
        with pytest.raises(KeyboardInterrupt):
            all(fo.lmi.solve(*problem, tol=0) for _ in range(200))
        timer.join()


@pytest.mark.parametrize("objective", [True, False])
def test_a_solve_needs_less_memory_than_its_input(objective, rng):
    F0, F = random_lmis(rng, 500_000 if THOROUGH else 100_000, 10, 3, slack=10)
    c, results = np.ones(10) if objective else None, []
    assert peak_bytes(lambda: results.append(fo.lmi.solve(F0, F, c))) < F0.nbytes + F.nbytes
    assert results[0].success


def test_a_large_matrix_beside_a_cone_that_only_clarabel_takes(rng):
    F0, F, c = bounded(rng, 1, 3, 80)
    assert_optimal(fo.lmi.solve(F0, F, c, constraint=fo.sets.Ball(0, 1e3)), F0, F, c)


@pytest.mark.parametrize("constraint", [None, fo.sets.Ball(0, 1e3)], ids=["kernel", "Clarabel"])
def test_memory_has_no_cliff_between_sizes(constraint, rng):
    def peak(p):
        problem = bounded(rng, 50, 3, p)
        return peak_bytes(lambda: fo.lmi.solve(*problem, constraint=constraint))

    peaks = np.array([peak(p) for p in (range(20, 61) if THOROUGH else (40, 41))])
    assert abs(np.diff(np.log2(peaks))).max() < 1


def test_working_sets_that_make_no_progress_hand_over():
    """The tightest constraints of a minimax fit are neighbours, and say almost the same."""
    t = np.linspace(-1, 1, 3000)
    terms = np.polynomial.chebyshev.chebvander(t, 19)
    F = np.block([[terms, -np.ones((3000, 1))], [-terms, -np.ones((3000, 1))]])
    F0, c = np.r_[-abs(t), abs(t)], np.eye(21)[20]
    result = fo.lmi.solve(F0[:, None, None], F[:, :, None, None], c)
    expected = optimize.linprog(c, F, -F0, bounds=(None, None)).fun
    assert (result.success, result.fun) == (True, pytest.approx(expected, rel=1e-6))
    assert result.nit < 25


@pytest.mark.parametrize("bound", [1e7, 1e9, 1e20])
def test_a_bound_that_looks_like_none_may_bind(bound):
    F0, F = np.array([1, -bound, 1]), np.array([[-1, 0], [1, 0], [0, -1]])
    result = fo.lmi.solve(F0[:, None, None], F[:, :, None, None], [-1, 1])
    assert (result.success, result.fun) == (True, pytest.approx(1 - bound, rel=1e-7))


def test_rounding_dust_in_a_cost_is_no_ray():
    F0, F = np.array([0.0, 0, 0, -1]), np.vstack([-np.eye(3), np.ones(3)])
    c = -np.cos([0, np.pi / 2, np.pi / 2])
    result = fo.lmi.solve(F0[:, None, None], F[:, :, None, None], c)
    assert (result.success, result.fun) == (True, pytest.approx(-1))


@pytest.mark.parametrize("ratio", [10, 1000])
def test_a_solution_that_is_very_far_out_is_not_called_infeasible(ratio):
    """x[0] >= 1, and each variable is `ratio` times the last at least."""
    F0, F = np.eye(12)[0], ratio * np.eye(12, k=-1) - np.eye(12)
    result = fo.lmi.solve(F0[:, None, None], F[:, :, None, None], np.eye(12)[-1])
    assert (result.success, result.fun) == (True, pytest.approx(float(ratio) ** 11, rel=1e-6))


def test_the_message_says_when_only_atol_was_met():
    F0, F = [[[0.0]], [[-1.0]]], [[[[-1.0]]], [[[1.0]]]]
    assert "meets the default atol" in fo.lmi.solve(F0, F, [1]).message
    assert "meets atol=0.001" in fo.lmi.solve(F0, F, [1], atol=1e-3).message
    assert "meets tol=1e-07" in fo.lmi.solve(F0, F, [-1]).message
