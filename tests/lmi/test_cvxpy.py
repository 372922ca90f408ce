"""`CvxpySolver`, against Clarabel through CVXPY, and against closed forms."""

import warnings
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import flockopt as fo
from tests.lmi.suites import DUST
from tests.support import THOROUGH, seeds

pytestmark = pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
HAS_STACKS = tuple(map(int, cp.__version__.split(".")[:2])) >= (1, 9)


def solved(objective, constraints, **options):
    problem = cp.Problem(objective, constraints)
    problem.solve(solver=fo.lmi.CvxpySolver(**options))
    return problem


def duals_of(problem):
    parts = [each.value for c in problem.constraints for each in c.dual_variables]
    return np.concatenate([np.ravel(part) for part in parts])


def random_problem(rng, outcome):
    """A mix of cones that hold strictly at a hidden point, unless the outcome is to be another."""
    n = rng.integers(2, 6)
    x, hidden = cp.Variable(n), rng.standard_normal(n)
    shift, price = cp.Parameter(n, value=hidden), cp.Parameter(n, value=rng.standard_normal(n))
    y = x - shift

    def rows(k):
        return rng.standard_normal((k, n)) @ y

    def matrices(*stack):
        F = rng.standard_normal((*stack, p := rng.integers(2, 4), p, n))
        F += F.swapaxes(-2, -3).copy()
        terms = cp.reshape(F.reshape(-1, n) @ y, F.shape[:-1], "C")
        return terms + np.broadcast_to(np.eye(p), F.shape[:-1]) >> 0

    many = rng.choice([3, 60])
    kinds = [
        lambda: rows(1) == 0,
        lambda: rows(many) <= rng.uniform(0.5, 2, many),
        lambda: cp.norm(rows(3)) <= 1 + rows(1) / 4,
        matrices,
        lambda: matrices(many) if HAS_STACKS else matrices(),
        lambda: cp.log_sum_exp(rows(3)) <= 2,
        lambda: cp.PowCone3D(1 + rows(2), 1 + rows(2), rows(2), rng.uniform(0.2, 0.8, 2)),
        lambda: cp.PowConeND(1 + rows(3), rows(1)[0], rng.dirichlet([3, 3, 3])),
    ]
    constraints = [cp.norm(y) <= 3, *(kind() for kind in kinds if rng.random() < 0.45)]
    objective = price @ x + rng.choice([0, 5, -1000])
    if rng.random() < 0.4:
        objective += cp.sum_squares(rng.standard_normal((n, n)) @ x - 1)
    if outcome == "infeasible":
        constraints.append(y[0] >= rng.choice([3.1, 30]))
    if outcome == "unbounded":
        objective -= (free := cp.Variable())
        constraints.append(free >= y[0])
    goal = cp.Minimize(objective) if rng.random() < 0.5 else cp.Maximize(-objective)
    return cp.Problem(goal, constraints), shift, price


@settings(max_examples=600 if THOROUGH else 15)
@given(seeds, st.sampled_from(["optimal", "optimal", "optimal", "infeasible", "unbounded"]))
def test_random_problems_agree_with_clarabel(seed, outcome):
    rng = np.random.default_rng(seed)
    (problem, shift, price), solver = random_problem(rng, outcome), fo.lmi.CvxpySolver()
    reference = cp.Problem(problem.objective, problem.constraints)
    for _ in range(2):  # The second is a warm start, with other parameters.
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)
                warnings.filterwarnings("ignore", "The problem has an expression")
                expected = reference.solve("CLARABEL")
        except (cp.SolverError, UserWarning):  # Now and then it fails, or falls short.
            reject()
        assert reference.status == outcome
        duals = duals_of(reference) if outcome == "optimal" else None
        assert problem.solve(solver=solver) == pytest.approx(expected, rel=2e-6, abs=2e-6)
        assert problem.status == outcome
        if duals is not None:  # A gap of g leaves a curved constraint's duals open by sqrt(g).
            assert_allclose(duals_of(problem), duals, atol=1e-2 * (1 + abs(duals).max()))
        shift.value = shift.value + 0.05 * rng.standard_normal(shift.size)
        price.value = price.value + 0.05 * rng.standard_normal(price.size)


A = np.array([[0, 1, 0], [0, 0, 1], [-2, -3, -1.5]])
B, C = np.array([[0.0], [0], [1]]), np.array([[1.0, 0.5, 0]])


@pytest.mark.parametrize("spread", [1, 100])
def test_control_problems_in_any_units(spread):
    units = np.geomspace(1 / spread, spread, 3)
    a, b, c = A * units / units[:, None], B / units[:, None], C * units
    P, g = cp.Variable((3, 3), symmetric=True), cp.Variable((1, 1))
    decay = a.T @ P + P @ a + c.T @ c

    regulator = solved(
        cp.Maximize(cp.trace(P)), [cp.bmat([[decay, P @ b], [b.T @ P, np.eye(1)]]) >> 0]
    )
    riccati = linalg.solve_continuous_are(A, B, C.T @ C, np.eye(1)) * np.outer(units, units)
    assert (regulator.status, regulator.value) == ("optimal", pytest.approx(riccati.trace(), 1e-6))

    gain = solved(cp.Minimize(g[0, 0]), [P >> 0, cp.bmat([[decay, P @ b], [b.T @ P, -g]]) << 0])
    responses = C @ np.linalg.solve(
        np.linspace(1j, 2j, 5000)[:, None, None] * np.eye(3) - A, B[None]
    )
    assert (gain.status, gain.value) == ("optimal", pytest.approx(abs(responses).max() ** 2, 1e-5))

    unstable = a + 0.1 * np.eye(3) - np.linalg.eigvals(A).real.max() * np.eye(3)
    assert (
        solved(cp.Minimize(0), [P >> np.eye(3), unstable.T @ P + P @ unstable << 0]).status
        == "infeasible"
    )


@pytest.mark.skipif(not HAS_STACKS, reason="this CVXPY has no stacks of matrices")
def test_a_stack_has_a_dual_for_each_matrix(rng):
    M, t = rng.standard_normal((50, 3, 3)), cp.Variable()
    M += M.swapaxes(-1, -2).copy()
    problem = solved(cp.Minimize(t), [t * np.tile(np.eye(3), (50, 1, 1)) >> M])
    values, vectors = np.linalg.eigh(M)
    expected, top = np.zeros_like(M), values[:, -1].argmax()
    expected[top] = np.outer(vectors[top, :, -1], vectors[top, :, -1])
    assert problem.value == pytest.approx(values.max(), rel=1e-7)
    assert_allclose(problem.constraints[0].dual_value, expected, atol=1e-5)


@pytest.mark.parametrize("constant", [1e3, 1e6])
@pytest.mark.parametrize(("options", "tol"), [({}, 1e-6), ({"method": "adaptive"}, 2e-3)])
def test_the_gap_is_relative_to_the_objective_with_its_constant(options, tol, constant):
    x, r = cp.Variable(2), cp.Variable()
    circle = [cp.norm(x - point) <= r - constant for point in ([0, 0], [6, 0], [0, 8])]
    problem = solved(cp.Minimize(r - constant), circle, **options)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(5, rel=tol))


@pytest.mark.parametrize("options", [{}, {"relaxation": 1.2}])
def test_no_dual_is_left_from_an_earlier_solve(options):
    x, price = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(price * x), [x >= 1])
    for price.value in 2.0, 7.0, 0.0:
        problem.solve(solver=fo.lmi.CvxpySolver(), **options)
        assert problem.constraints[0].dual_value == pytest.approx(price.value, rel=1e-6)


def test_a_feasible_set_with_no_interior():
    x = cp.Variable(2)
    problem = solved(cp.Maximize(x[1]), [x[0] >= 0.6, x[0] <= 0.6, cp.norm(x) <= 1])
    assert (problem.status, problem.value) == ("optimal", pytest.approx(0.8, rel=1e-7))


def test_statistics_and_limits(rng):
    x, planes = cp.Variable(3), rng.standard_normal((5000, 3))
    problem = solved(cp.Minimize(cp.sum(x)), [planes @ x <= 1])
    stats = problem.solver_stats
    assert (stats.solver_name, stats.num_iters) == ("FLOCKOPT", stats.extra_stats.nit)
    assert stats.solve_time > 0
    assert stats.extra_stats.lower_bound == pytest.approx(problem.value, rel=1e-7)
    with pytest.warns(UserWarning, match="inaccurate"):
        assert solved(problem.objective, problem.constraints, max_iter=1).status == "user_limit"
    with pytest.warns(UserWarning, match="inaccurate"):
        assert solved(cp.Minimize(x[0]), [cp.norm(x) <= 1], tol=0).status == "optimal_inaccurate"


def cvxpy_problems(rng):
    X, x, C = cp.Variable((3, 3), symmetric=True), cp.Variable(3), rng.standard_normal((3, 3))
    free, A = cp.Variable((2, 2)), np.array([[-1.0, 2.0], [0.0, -1.0]])
    P, tall = cp.Variable((2, 2), PSD=True), rng.standard_normal((20, 3))
    return {
        "trace one": (cp.Minimize(cp.trace(C @ X)), [X >> 0, cp.trace(X) == 1]),
        "max cut": (cp.Maximize(cp.trace(C @ X) + 4), [X >> 0, cp.diag(X) == 1]),
        "cones": (cp.Minimize(C[0] @ x), [cp.norm(x - 1) <= 2, cp.norm(x[:2]) <= x[2] + 1]),
        "linear": (cp.Maximize(C[0] @ x), [x >= -1, x <= [1, 2, np.inf], cp.sum(x) == 1]),
        "quadratic": (cp.Minimize(cp.sum_squares(C @ x - 5)), [x <= 1, x >= -1]),
        "eigenvalue": (cp.Minimize(cp.lambda_max(C + C.T + cp.diag(x))), [cp.sum(x) == 0]),
        "unsymmetric": (cp.Minimize(cp.trace(free)), [free >> A, free[0, 1] == 3, free[1, 0] == 1]),
        "lyapunov": (cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(2)]),
        "feasibility": (cp.Minimize(0), [P >> np.eye(2), A.T @ P + P @ A << -np.eye(2)]),
        "loose box": (cp.Minimize(x[0] + 2 * x[1]), [x[0] + x[1] >= 1, x >= 0, x <= 1e6]),
        "tiny slope": (cp.Minimize(x[1] - 1e-6 * x[0]), [x[1] >= 1, x[0] >= 0, x[0] <= 1e7]),
        "epigraph in a box": (cp.Minimize(cp.norm(x - 2)), [cp.sum(x) <= 1, x <= 10, x >= -10]),
        "least squares in a box": (cp.Minimize(cp.norm(tall @ x - 1)), [cp.abs(x) <= 100]),
        "a constant constraint": (cp.Minimize(cp.sum_squares(tall @ x - 1)), [cp.Constant(0) <= 1]),
        "exact fit": (cp.Minimize(cp.sum_squares(C @ x - 1)), [x <= 1e3]),
        "only equalities": (cp.Minimize(cp.sum(x)), [C @ x == 1]),
    }


@pytest.mark.parametrize("name", cvxpy_problems(np.random.default_rng(0)))
def test_cvxpy_solver_matches_clarabel(name, rng):
    problem = cp.Problem(*cvxpy_problems(rng)[name])
    expected = problem.solve("CLARABEL")
    assert problem.solve(solver=fo.lmi.CvxpySolver()) == pytest.approx(expected, rel=1e-6, abs=1e-7)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "FLOCKOPT")
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) < 1e-9


def test_cvxpy_status_claims_no_more_than_is_proven():
    x, solver = cp.Variable(2), fo.lmi.CvxpySolver(max_iter=20_000)
    for constraints in [cp.norm(x) <= 1, x[0] >= 2], [x[0] == 1, x[0] == 2]:
        infeasible = cp.Problem(cp.Minimize(x[1]), constraints)
        infeasible.solve(solver=solver)
        assert (infeasible.status, x.value) == ("infeasible", None)
    assert solved(cp.Minimize(x[0]), [x <= 1]).status == "unbounded"
    assert solved(cp.Minimize(x[0]), [x[1] <= 1, x[1] >= 2]).status == "infeasible"  # It has a ray.
    with pytest.raises(cp.SolverError, match="No feasible point"):
        cp.Problem(cp.Minimize(0), [x >= 1]).solve(solver=solver, max_iter=0)
    with pytest.raises(cp.SolverError, match="no exponential"):
        solved(cp.Minimize(cp.sum(cp.exp(x))), [x >= 1], method="plain")
    with pytest.raises(ValueError, match="option of CvxpySolver"):
        fo.lmi.CvxpySolver(eps=1)


def test_cvxpy_parameters_and_warm_start():
    x, centre = cp.Variable(2), cp.Parameter(2, value=[5, 5])
    problem, solver = cp.Problem(cp.Minimize(0), [cp.norm(x - centre) <= 1]), fo.lmi.CvxpySolver()
    rounds = []
    for centre.value in [5, 5], [5, 5], [-3, 0]:
        problem.solve(solver=solver)
        assert np.linalg.norm(x.value - centre.value) <= 1
        rounds.append(problem.solver_stats.num_iters > 0)
    assert rounds == [True, False, True]


def test_rounding_dust_is_no_proof():
    x = cp.Variable(3)
    chain = solved(cp.Minimize(cp.sum(x)), [x[0] >= 1, cp.diff(x) >= DUST])
    empty_row = solved(cp.Minimize(cp.sum(x)), [x >= 1, np.full(3, DUST) @ x <= -DUST])
    flat_cost = solved(cp.Minimize(x[0] - DUST * x[1]), [x >= 3])
    for problem in chain, empty_row, flat_cost:
        assert (problem.status, problem.value) == ("optimal", pytest.approx(3))
    assert solved(cp.Minimize(DUST * cp.sum(x)), [x <= 1]).status == "optimal"


def test_a_tiny_margin_is_no_dust():
    A, P = np.array([[0, 1], [1, -1.0]]), cp.Variable((2, 2), symmetric=True)
    strictly = [P >> 1e-10 * np.eye(2), A.T @ P + P @ A << -1e-10 * np.eye(2)]
    assert solved(cp.Minimize(0), strictly).status == "infeasible"


@pytest.mark.parametrize("size", [1e3, 1e5, 1e7])
def test_large_terms_that_cancel_do_not_make_a_problem_solved(size):
    x = cp.Variable(3)
    flat = cp.quad_form(x, np.outer([1, 2, 3], [1, 2, 3.0]))
    assert solved(cp.Minimize(flat - x[0]), [cp.sum(x) == size]).status == "unbounded"
    slab = [x[0] + x[1] >= 1, x[0] + x[1] <= 0.999, x <= size, x >= -size]
    assert solved(cp.Minimize(x[0]), slab).status == "infeasible"


def test_a_certificate_whose_noise_fades_slowly():
    """A polynomial with a negative leading coefficient is no sum of squares."""
    wanted, Q, shift = [1] * 8 + [-0.01], cp.Variable((5, 5), PSD=True), cp.Variable()
    terms = [sum(Q[i, k - i] for i in range(5) if 0 <= k - i < 5) for k in range(9)]
    matching = [terms[k] == wanted[k] - shift * (k == 0) for k in range(9)]
    assert solved(cp.Maximize(shift), matching).status == "infeasible"


def test_a_large_exponential_is_not_infeasible():
    x = cp.Variable()
    assert solved(cp.Minimize(cp.exp(x)), [x >= 12]).value == pytest.approx(np.exp(12), rel=1e-6)
    with pytest.raises(cp.SolverError, match=r"residual stays|not proven|not known"):
        solved(cp.Minimize(cp.exp(x)), [x >= 40])


def test_a_large_sparse_matrix():
    """The relaxation of the largest cut of an odd ring."""
    n, y = 201, cp.Variable(201)
    laplacian = 2 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)
    problem = solved(cp.Minimize(cp.sum(y)), [cp.diag(y) >> laplacian / 4])
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(n * (1 + np.cos(np.pi / n)) / 2)


def test_it_can_be_looked_up_by_name():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    problem = solved(cp.Minimize(cp.perspective(cp.exp(x), s)), [x >= 1, s >= 1, s <= 2])
    assert problem.value == pytest.approx(np.e)
    assert problem.solve(solver="FLOCKOPT") == pytest.approx(np.e)


@pytest.mark.skipif(not HAS_STACKS, reason="this CVXPY has no empty expressions")
def test_empty_constraints_and_variables():
    x, nothing = cp.Variable(), cp.Variable(0)
    assert solved(cp.Minimize(0), [x >= np.zeros(0)]).status == "optimal"
    assert solved(cp.Minimize(x + cp.sum(nothing)), [x >= 2, nothing >= 1]).value == pytest.approx(
        2
    )
    assert solved(cp.Minimize(cp.sum(nothing)), [nothing >= 1]).status == "optimal"
    assert solved(cp.Minimize(x), []).status == "unbounded"


def test_the_exponents_of_a_power_cone_need_only_nearly_sum_to_one():
    x, t = cp.Variable(3), cp.Variable()
    problem = solved(cp.Maximize(t), [cp.PowConeND(x, t, np.full(3, 0.3333333)), cp.sum(x) <= 1])
    assert (problem.status, problem.value) == ("optimal", pytest.approx(1 / 3, rel=1e-6))


def nearest_point():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.norm(x - 1)), [cp.sum(x) <= 0])


def test_clarabels_option_names(monkeypatch):
    problem, honest, seen = nearest_point(), clarabel.DefaultSolver, []
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *it: seen.append(it[-1]) or honest(*it))
    solver = fo.lmi.CvxpySolver(tol=1e-3)
    options = {"time_limit": 10.0, "tol_feas": 1e-9, "tol_gap_abs": 0, "equilibrate_max_iter": 3}
    assert problem.solve(solver=solver, **options) == pytest.approx(2**0.5, rel=1e-9)
    assert "tol=1e-09" in problem.solver_stats.extra_stats.message
    assert (seen[0].equilibrate_max_iter, 0 < seen[0].time_limit <= 10) == (3, True)
    with pytest.raises(TypeError, match="equilibrate_max_iter"):
        problem.solve(solver=solver, equilibrate_max_iter="three")


def test_verbose_tells_of_each_attempt(capfd):
    nearest_point().solve(solver=fo.lmi.CvxpySolver())
    assert capfd.readouterr().out == ""
    nearest_point().solve(solver=fo.lmi.CvxpySolver(), verbose=True)
    printed = capfd.readouterr().out
    assert "Clarabel, as given: solved" in printed
    assert "Converged in 1 pass" in printed


@pytest.mark.parametrize("where", ["constructor", "solve"])
def test_a_panic_in_clarabel_is_an_ordinary_error(where, monkeypatch):
    def panic(*arguments):
        raise type("PanicException", (BaseException,), {})("index out of bounds")

    panicky = SimpleNamespace(set_termination_callback=id, solve=panic)
    monkeypatch.setattr(
        clarabel, "DefaultSolver", lambda *it: panicky if where == "solve" else panic()
    )
    with pytest.raises(cp.SolverError, match="not known whether"):
        nearest_point().solve(solver=fo.lmi.CvxpySolver())


def test_a_clarabel_that_takes_only_scipys_matrices(monkeypatch):
    def strict(P, c, A, *rest, honest=clarabel.DefaultSolver):
        return honest(P.tocsc(), c, A.tocsc(), *rest)

    monkeypatch.setattr(clarabel, "DefaultSolver", strict)
    assert nearest_point().solve(solver=fo.lmi.CvxpySolver()) == pytest.approx(2**0.5)


@pytest.mark.parametrize("n", [5, 10, 25])
def test_the_analytic_centre_of_a_simplex_has_six_digits(n):
    x = cp.Variable(n)
    cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.sum(x) == 1]).solve(fo.lmi.CvxpySolver())
    assert x.value == pytest.approx(np.full(n, 1 / n), abs=1e-6)
