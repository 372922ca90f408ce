"""`lmi.solve` and its stepper, against Clarabel."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import flockopt as fo
from tests.support import (
    SETS,
    THOROUGH,
    cvxpy_minimum,
    largest_eigenvalue,
    lmis_in_cvxpy,
    make_cost,
    make_set,
    random_lmis,
    seeds,
)

RING = fo.Network.ring(4)
alone_and_together = pytest.mark.parametrize("network", [None, RING], ids=["alone", "ring"])


def clarabel(F0, F, objective, more=lambda z: []):
    return cvxpy_minimum(objective, len(F[0]), lambda z: lmis_in_cvxpy(F0, F, z) + more(z))


def assert_optimal(result, F0, F, optimum):
    assert result.success, result.message
    assert (result.feasible, result.violation) == (True, 0)
    assert largest_eigenvalue(F0, F, result.x) < 1e-12
    assert result.lower_bound - 1e-6 <= optimum <= result.fun + 1e-6
    assert result.fun == pytest.approx(optimum, rel=2.1e-3, abs=1e-3)


@given(seeds, st.integers(1, 80), st.integers(1, 8), st.integers(1, 4), st.booleans())
def test_feasibility_in_any_units(seed, m, dim, p, together):
    rng = np.random.default_rng(seed)
    F0, F = random_lmis(rng, m, dim, p, slack=10.0 ** rng.integers(-3, 1))
    units, sizes = 10.0 ** rng.integers(-6, 7, dim), 10.0 ** rng.integers(-6, 7, (m, 1, 1))
    scaled = sizes[:, None] * F * units[:, None, None]
    result = fo.lmi.solve(sizes * F0, scaled, network=RING if together else None, max_iter=500_000)
    assert (result.success, result.violation, result.fun) == (True, 0, None)
    assert largest_eigenvalue(F0, F, result.x * units) < 1e-12


@alone_and_together
@pytest.mark.parametrize(("m", "dim", "p"), [(5, 2, 2), (12, 4, 3), (200, 5, 2), (3, 6, 5)])
def test_linear_objective(m, dim, p, network, rng):
    (F0, F), c = random_lmis(rng, m, dim, p, slack=3), rng.standard_normal(dim)
    _, optimum = clarabel(F0, F, lambda z: c @ z)
    result = fo.lmi.solve(F0, F, c, network, method="adaptive")
    assert_optimal(result, F0, F, optimum)
    if network:
        assert_allclose(result.x_agents @ c, optimum, rtol=1e-2)


def around_the_simplex(rng):
    _, F = random_lmis(rng, 8, 3, 2)
    return -F.mean(axis=1) - 0.3 * np.eye(2), F


@pytest.mark.parametrize("method", ["active_set", "adaptive"])
@pytest.mark.parametrize("kind", SETS)
def test_over_a_simple_set(kind, method, rng):
    (F0, F), c = around_the_simplex(rng), rng.standard_normal(3)
    constraint, more = make_set(kind, rng, 3)
    result = fo.lmi.solve(F0, F, c, constraint=constraint, method=method)
    assert_optimal(result, F0, F, clarabel(F0, F, lambda z: c @ z, more)[1])
    assert constraint.contains(result.x)
    assert constraint.contains(fo.lmi.solve(F0, F, constraint=constraint, method=method).x)


@alone_and_together
@pytest.mark.parametrize("kind", ["least_squares", "huber", "log_sum_exp"])
def test_convex_objective(kind, network, rng):
    F0, F = around_the_simplex(rng)
    cost, expression = make_cost(kind, rng, 4 if network else 1, 3)
    assert_optimal(fo.lmi.solve(F0, F, cost, network), F0, F, clarabel(F0, F, expression)[1])


def test_a_set_that_is_a_function_and_a_cost_over_an_l1_ball(rng):
    (F0, F), c = around_the_simplex(rng), rng.standard_normal(3)
    ball, inside = make_set("ball", rng, 3)
    result = fo.lmi.solve(F0, F, c, constraint=fo.sets.Custom(ball.project, 3))
    assert_optimal(result, F0, F, clarabel(F0, F, lambda z: c @ z, inside)[1])
    (ball, inside), (cost, value) = make_set("l1_ball", rng, 3), make_cost("huber", rng, 1, 3)
    assert_optimal(
        fo.lmi.solve(F0, F, cost, constraint=ball), F0, F, clarabel(F0, F, value, inside)[1]
    )


def test_a_python_objective_whose_minimum_is_inside():
    cost = fo.costs.Custom(lambda i, z: z - 1, 1, 1, value=lambda i, z: 5 + (z - 1) ** 2 / 2)
    assert_optimal(fo.lmi.solve([[[-9]]], [[[[1]]]], cost), [[[-9]]], [[[[1]]]], 5)


def test_an_optimum_of_zero():
    result = fo.lmi.solve([[0, 1], [1, 0]], [-np.eye(2), np.diag([1.0, -1.0])], [1, 0], x0=[5, 5])
    assert result.fun == pytest.approx(1, rel=3e-3)
    result = fo.lmi.solve([[-1, 1], [1, -1]], [-np.eye(2), np.diag([1.0, -1.0])], [1, 0])
    assert result.success
    assert abs(result.fun) < 1e-3


def test_mixed_sizes_and_sparse_coefficients_in_many_variables():
    """A chain of 600 variables: each 2 by 2 block asks that z[j] z[j + 1] >= 1."""
    dim = 600
    F = [sparse.coo_array(([-1.0, -1.0], ([j, j + 1], [0, 3])), (dim, 4)) for j in range(dim - 1)]
    F0 = [np.array([[0.0, 1.0], [1.0, 0.0]])] * (dim - 1)
    result = fo.lmi.solve([*F0, [[-0.5]]], [*F, np.eye(dim)[0, :, None, None]])
    assert result.success
    assert result.x[0] <= 0.5
    assert (result.x[1:] * result.x[:-1] >= 1).all()


@pytest.mark.parametrize("method", ["adaptive", "plain"])
def test_while_the_data_error_decays_and_the_graph_changes(method, rng):
    (F0, F), c = around_the_simplex(rng), rng.standard_normal(3)
    best, optimum = clarabel(F0, F, lambda z: c @ z)
    E0, E = random_lmis(rng, 8, 3, 2)
    for network in None, RING:
        solver = fo.lmi.RandomProjections(
            F0 + E0, F + E, c, network, method=method, allow_disconnected=True
        )
        for k in range(300):
            graph = np.triu(rng.random((4, 4)) < 0.5, 1)
            changed = network and fo.Network(graph + graph.T)
            solver.update(F0=F0 + 0.9**k * E0, F=F + 0.9**k * E, network=changed)
            solver.step(20)
        solver.update(F0=F0, F=F, network=network)
        assert_allclose(solver.step(300_000) @ c, optimum, rtol=1e-2)
        assert_allclose(solver.x, best, atol=1e-2)


def test_the_plain_method_equals_its_twin(rng):
    """With one constraint an agent, nothing is random."""
    (F0, F), c, z = random_lmis(rng, 4, 3, 2), rng.standard_normal(3), rng.standard_normal((4, 3))
    box, owners = fo.sets.Box(-2, 2), [2, 0, 3, 1]
    solver = fo.lmi.RandomProjections(
        F0, F, c, RING, owners=owners, constraint=box, x0=z, method="plain", step_size=0.5
    )
    z = np.clip(z, -2, 2)
    for k in range(1, 30):
        z = np.clip(RING.weights @ z - 0.5 / k * c, -2, 2)
        for i, agent in enumerate(owners):
            z[agent] = np.clip(fo.lmi.polyak_step(F0[i], F[i], z[agent]), -2, 2)
        assert_allclose(solver.step(), z, atol=1e-12)


@settings(max_examples=20)
@given(seeds, st.sampled_from([1, 1e-3, 1e-9]), st.booleans(), st.booleans())
def test_an_infeasible_problem_never_succeeds(seed, gap, together, with_objective):
    rng = np.random.default_rng(seed)
    F0, F = random_lmis(rng, 6, 3, 2)
    F0[-1], F[-1] = gap * np.eye(2) - F0[0], -F[0]  # The first and last sum to gap * I.
    c, network = rng.standard_normal(3) if with_objective else None, RING if together else None
    result = fo.lmi.solve(F0, F, c, network, max_iter=10_000)
    assert (result.success, result.feasible) == (False, False)
    assert result.violation == pytest.approx(largest_eigenvalue(F0, F, result.x), abs=1e-12)
    assert gap < 1 or result.status == fo.Status.INFEASIBLE


def test_a_constant_constraint_that_fails():
    assert fo.lmi.solve([[[1]], [[-1]]], [[[[0]]], [[[1]]]]).status == fo.Status.INFEASIBLE


DISC = -np.eye(2), np.array([[[1.0, 0], [0, -1]], [[0, 1], [1, 0]]])


def test_a_distant_start_does_not_loosen_the_tolerance():
    result = fo.lmi.solve(*DISC, [1, 2], x0=[1e6, -1e6])
    assert result.success
    assert result.fun == pytest.approx(-np.sqrt(5), rel=2e-3)


def test_a_cost_that_reaches_exactly_zero():
    assert fo.lmi.solve(
        *DISC, fo.costs.LeastSquares([np.eye(2)], [[0.2, 0.2]]), max_iter=10**5
    ).success


@pytest.mark.parametrize("large", [1e12, 1e17])
def test_a_small_violation_beside_a_large_entry(large):
    F0, F = np.diag([-large, 1e-4]), [np.diag([0, -1.0])]
    assert fo.lmi.violation(F0, F, [0]) == pytest.approx(1e-4)
    assert fo.lmi.solve(F0, F).x >= 1e-4


def test_a_distant_feasible_set_is_not_called_empty():
    F0, F = [[[0, -1], [-1, 0]], [[-1e-5]]], [[np.diag([-1, 0]), np.diag([0, -1])], [[[0]], [[1]]]]
    assert fo.lmi.solve(F0, F, max_iter=200_000).status != fo.Status.INFEASIBLE


def test_plain_contradictions_are_proven():
    on_a_plane = fo.lmi.solve(
        [[-0.5]], [[[1]], [[1]]], constraint=fo.sets.Affine([1, 1], 1), max_iter=9999
    )
    allowing = fo.lmi.solve([[[0]], [[1]]], [[[[1]]], [[[-1]]]], max_violation=1e-8, max_iter=9999)
    assert on_a_plane.status == allowing.status == fo.Status.INFEASIBLE


@pytest.mark.parametrize("method", [None, "adaptive"])
def test_only_an_unbounded_problem_is_called_so(method):
    for max_iter in 0, 1, 600:
        assert (
            "unbounded"
            not in fo.lmi.solve(*DISC, [1, 2], method=method, tol=0, max_iter=max_iter).message
        )
    result = fo.lmi.solve([[[0]]], [[[[1]]]], [1], method=method, max_iter=20_000)
    assert (result.status, result.ray) == (fo.Status.UNBOUNDED, pytest.approx([-1]))
    assert (result.success, result.feasible, result.lower_bound) == (False, True, -np.inf)
    assert "unbounded" in result.message


def test_a_set_with_no_interior_needs_max_violation(rng):
    a = rng.standard_normal((3, 5, 1, 1))
    b = np.einsum("ijab,j->iab", a, rng.standard_normal(5))
    result = fo.lmi.solve(np.vstack([-b, b]), np.vstack([a, -a]), max_violation=1e-6)
    assert result.success
    assert result.violation <= 1e-6


def test_warm_starts_and_seeds(rng):
    F0, F = random_lmis(rng, 50, 6, 3, slack=0.1)
    first, again, other = (fo.lmi.solve(F0, F, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first.x, again.x)
    assert not np.array_equal(first.x, other.x)
    assert_array_equal(first.x_agents, fo.lmi.RandomProjections(F0, F, seed=1).step(first.nit))
    assert (first.nit > 0, fo.lmi.solve(F0, F, x0=first.x).nit) == (True, 0)


@settings(max_examples=300 if THOROUGH else 20)
@given(seeds, st.integers(1, 5), st.integers(1, 9), st.sampled_from(["adaptive", "plain"]))
def test_screening_ahead_changes_no_round(seed, p, dim, method):
    """A call of one round never looks ahead."""
    rng = np.random.default_rng(seed)
    F0, F = map(list, random_lmis(rng, 150, dim, p, slack=30))
    F0[0], F[0] = 0.1 * np.eye(p) - F0[1], -F[1]  # Steps never cease.
    if rng.random() < 0.2:
        F0[2], F[2] = -np.eye(2), np.zeros((dim, 2, 2))
    ahead, single = (fo.lmi.RandomProjections(F0, F, method=method, seed=seed) for _ in "ab")
    for rounds in 400, 17, 283:
        assert_array_equal(ahead.step(rounds), [single.step() for _ in range(rounds)][-1])


def test_a_restart_follows_a_new_objective(rng):
    (F0, F), c = around_the_simplex(rng), rng.standard_normal(3)
    solver = fo.lmi.RandomProjections(F0, F, c)
    solver.step(200_000)
    solver.update(c=-c, restart=True)
    assert -solver.step(50_000) @ c == pytest.approx(clarabel(F0, F, lambda z: -c @ z)[1], rel=1e-2)


@pytest.mark.parametrize("dense", [True, False])
def test_a_pickle_keeps_the_metric_of_earlier_data_and_the_latest_network(dense, rng):
    (F0, F), (G0, G) = random_lmis(rng, 12, 6, 2), random_lmis(rng, 12, 6, 3)
    if not dense:
        G = [
            sparse.csr_array((b * np.eye(6)[i % 6, :, None, None]).reshape(6, -1))
            for i, b in enumerate(G)
        ]
    solver = fo.lmi.RandomProjections(F0, F, np.ones(6), RING, owners=rng.integers(4, size=12))
    solver.step(301)
    solver.update(F0=G0, F=G, network=fo.Network.path(4))
    assert_array_equal(pickle.loads(pickle.dumps(solver)).step(700), solver.step(700))


def test_a_refused_update_changes_nothing(rng):
    F0, F = random_lmis(rng, 8, 3, 2)
    solver, twin = (fo.lmi.RandomProjections(F0, F, [1, 0, 0], RING) for _ in "ab")
    for options, message in [
        ({"F0": F0}, "given together"),
        ({"F0": F0[1:], "F": F[1:]}, "must have 8 constraints"),
        ({"F0": 2 * F0, "F": F, "c": [1, 0]}, "c must have shape"),
        ({"c": [0, 1, 0], "network": fo.Network(np.zeros((4, 4)))}, "not connected"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver.update(**options)
    assert_array_equal(solver.step(500), twin.step(500))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"c": [1, 2]}, ValueError, r"c must have shape \(1,\)"),
        ({"c": fo.costs.Linear([[1], [1]])}, ValueError, "c must have n_agents=1"),
        ({"c": fo.costs.Custom(max, 1, 1)}, ValueError, "value function"),
        ({"network": "ring"}, TypeError, "network must be"),
        ({"network": RING, "owners": [4]}, ValueError, "owners must be whole numbers from 0 to 3"),
        ({"constraint": fo.sets.Ball([0, 0], 1)}, ValueError, "constraint has dim 2"),
        ({"x0": [np.nan]}, ValueError, "x0 must be finite"),
        ({"relaxation": 2}, ValueError, "below 2"),
        ({"step_size": 1}, ValueError, "c is None"),
        ({"method": "barrier"}, ValueError, "method must be one of"),
        ({"method": "active_set", "network": RING}, ValueError, "cannot take network"),
        ({"c": [1], "x0": [1, 2]}, ValueError, "x0 must have shape"),
        ({"max_violation": -1}, ValueError, "max_violation must be at least 0"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        fo.lmi.solve([[1]], [[[1]]], **options)
