"""Joins, departures, the pivot and the sensor study."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import flockopt as fo
from flockopt.feasibility import sensor_study
from tests.support import METHODS, some


def least_squares(rng, n, dim, truth=0.0):
    A = rng.standard_normal((n, 6, dim))
    return A, A.sum(axis=2) * truth + rng.standard_normal((n, 6))


def solution(A, b):
    return np.linalg.lstsq(A.reshape(-1, A.shape[2]), b.ravel())[0]


@pytest.mark.parametrize("method", METHODS)
def test_solvers_survive_departures_and_joins(method, rng):
    (A, b), (A2, b2) = least_squares(rng, 8, 2, truth=1), least_squares(rng, 3, 3, truth=-2)
    b[[1, 6]] += 10 * A[[1, 6], :, 0]
    problem = fo.EvolvingProblem(fo.costs.LeastSquares(A, b), fo.Network.complete(8), method=method)

    def check(A, b):
        result, exact = problem.solve(), solution(A, b)
        assert result.success
        limit = 3 * problem._solver._default_tol * abs(exact).max()
        assert abs(result.x_agents - exact).max() < max(limit, 1e-7)

    check(A, b)
    problem.remove_agents([6, 1])
    check(A := np.delete(A, [1, 6], axis=0), b := np.delete(b, [1, 6], axis=0))
    problem.add_agents(fo.costs.LeastSquares(A2, b2), fo.Network.ring(9))  # The variable grows.
    check(A := np.vstack([np.pad(A, [(0, 0), (0, 0), (0, 1)]), A2]), b := np.vstack([b, b2]))
    problem.update(network=problem.network.with_edges([(0, 4)]).without_edges([(0, 1)]))
    problem.remove_agents(8, fo.Network.star(8))
    check(A[:8], b[:8])


def test_a_fixed_step_and_a_constraint_carry_over(rng):
    cost, box = fo.costs.Quadratic([[1.0]], [[-1.0], [-2], [-9]]), fo.sets.Box([0], [3])
    solver = fo.GradientTracking(cost, fo.Network.ring(3), step_size=0.2, constraint=box)
    assert_allclose(solver.step(301), 3)
    solver.remove_agents(2)
    assert_allclose(solver.step(300), 1.5)
    wider = fo.costs.Quadratic(np.eye(2), [[0.0, -7.0]])
    with pytest.raises(ValueError, match="constraint has dim 1, but the problem has 2"):
        solver.add_agents(wider, fo.Network.ring(3))
    solver.add_agents(wider, fo.Network.ring(3), constraint=fo.sets.Box(0, 5))
    assert_allclose(solver.step(600), [[1, 5]] * 3)
    assert (solver.nit, solver.step_size.tolist()) == (1201, [0.2, 0.2])


@pytest.mark.parametrize("method", ["plain", "chebyshev", "push_sum"])
def test_consensus_survives_departures_and_joins(method, rng):
    values, more = rng.standard_normal((9, 2, 2)), rng.standard_normal((2, 2, 2))
    consensus = fo.Consensus(values, fo.Network.ring(9), method=method)
    consensus.step(7)
    consensus.remove_agents([0, 8])
    assert_allclose(consensus.step(700), [values[1:8].mean(axis=0)] * 7)
    consensus.add_agents(more, fo.Network.ring(9, directed=method == "push_sum"))
    assert_allclose(consensus.step(700), [np.vstack([values[1:8], more]).mean(axis=0)] * 9)


def test_a_large_network_is_renumbered_again(rng):
    b = rng.standard_normal((150 * 150, 1))
    solver = fo.GradientTracking(fo.costs.Quadratic([[1.0]], b), fo.Network.grid(150, 150))
    before = solver.step(3)
    solver.remove_agents([5, 20_000])
    assert_array_equal(solver.x_agents, np.delete(before, [5, 20_000], axis=0))


def test_refused_changes_leave_the_solver_as_it_was(rng):
    cost = fo.costs.LeastSquares(*least_squares(rng, 5, 2))
    solver = fo.DualAveraging(cost, fo.Network.path(5))
    solver.step(9)
    twin, nan = copy.copy(solver), fo.costs.Custom(lambda i, x: x * np.nan, 1, 2)
    for change, message in [
        (lambda: solver.remove_agents(2), "not connected"),
        (lambda: solver.remove_agents(range(5)), "at least one"),
        (lambda: solver.remove_agents([0, 0]), "must not repeat"),
        (lambda: solver.remove_agents(-1), "from 0 to 4"),
        (lambda: solver.add_agents(cost, fo.Network.path(5)), "network has 5 agents"),
        (lambda: solver.add_agents(nan, fo.Network.path(6)), "must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            change()
    assert_array_equal(solver.step(99), twin.step(99))


@pytest.mark.parametrize("seed", range(4))
def test_pivots_never_raise_the_true_minimum_and_come_to_an_end(seed):
    rng = np.random.default_rng(seed)

    def sensors(n):
        centres, spreads = rng.normal(5, 0.4, (n, 1, 2)), rng.uniform(0.1, 1, (n, 1, 1))
        return fo.costs.Huber(centres + spreads * rng.standard_normal((n, 20, 2)), 1.0)

    def least_mean():
        return minimize(problem.cost.value, [5, 5], tol=1e-10).fun / problem.cost.n_agents

    problem, waiting, losses = fo.EvolvingProblem(sensors(4), fo.Network.ring(4)), sensors(14), []
    while True:
        problem.solve()
        losses += [problem.mean_loss]
        before, n = least_mean(), problem.cost.n_agents
        pivot = problem.pivot(waiting, fo.Network.complete(n + waiting.n_agents))
        losses += [pivot.mean_loss]
        assert least_mean() <= before * (1 + 1e-4)
        if pivot.done:
            break
        waiting = waiting.subset(np.delete(range(waiting.n_agents), pivot.admitted))
    assert (np.diff(losses) <= 0).all()
    assert losses[-1] < losses[0]
    assert "None of the" in pivot.message
    for j in range(waiting.n_agents):  # None of the rest would help, even by itself.
        together = fo.costs.stack([problem.cost, waiting.subset(j)])
        assert minimize(together.value, [5, 5]).fun / (n + 1) > problem.mean_loss


def test_a_pivot_before_convergence_cannot_raise_the_loss():
    cost = fo.costs.LeastSquares([[[1.0]]] * 3, [[0.0]] * 3)
    problem = fo.EvolvingProblem(cost, fo.Network.ring(3), x0=[1.0])
    # At 0 each of these would lower the mean of 0.5 by itself, but not with another.
    candidates = fo.costs.LeastSquares([[[0.0]]] * 3, [[1.9], [1.8], [1.85]])
    pivot = problem.pivot(candidates, fo.Network.complete(6))
    assert pivot.admitted.tolist() == [1]
    assert pivot.mean_loss <= pivot.mean_loss_before == 0.5


def test_a_pivot_grows_the_variable_and_skips_those_out_of_reach():
    cost = fo.costs.LeastSquares([[[1.0]]] * 2, [[0.0], [2.0]])
    problem = fo.EvolvingProblem(cost, fo.Network.path(2), method="gradient_tracking")
    problem.solve()
    offsets = fo.costs.LeastSquares([[[1, -1], [0, 0]]] * 4, [[5, 0], [-7, 0], [5, 9], [5, 0]])
    network = fo.Network.path(2).with_edges([(0, 2), (1, 4), (4, 5), (0, 3)], n_agents=6)
    assert problem.pivot(offsets, network).admitted.tolist() == [0]
    assert_allclose(problem.solve().x, [1, -4])


def test_candidates_out_of_reach_do_not_keep_others_out():
    problem = fo.EvolvingProblem(fo.costs.Huber([[[-1.0], [1.0]]] * 2, 50), fo.Network.path(2))
    candidates = fo.costs.Huber([[[1.45]], [[9.0]], [[-1.45]], [[-1.45]]], 50)
    network = fo.Network.path(2).with_edges([(0, 2), (0, 3), (3, 4), (3, 5)], n_agents=6)
    assert not problem.pivot(candidates, network, max_time=1e-9).done
    assert problem.pivot(candidates, network).admitted.tolist() == [0]


def test_dual_averaging_recovers_when_an_outlier_leaves(rng):
    A, b = least_squares(rng, 6, 2, truth=1)
    b[3] += 1e8
    solver = fo.DualAveraging(fo.costs.LeastSquares(A, b), fo.Network.complete(6))
    solver.step(1000)
    solver.remove_agents(3)
    exact = solution(np.delete(A, 3, axis=0), np.delete(b, 3, axis=0))
    assert abs(solver.step(30_000) - exact).max() < 0.03


@pytest.mark.parametrize(
    ("seed", "bias"), some([(10, 0), (11, 0), (12, 0), (13, 0.3), (14, 0.3)], 3)
)
def test_the_sensor_study(seed, bias):
    study = sensor_study(seed=seed, bias=bias, tol=0.02 if bias else None)
    a, b, c, d = study.cases.values()
    assert_array_equal(study.pivot.admitted, np.flatnonzero(~study.faulty[100:]))
    assert all(case.result.success for case in (a, b, c, d))
    assert d.mean_loss <= study.pivot.mean_loss < a.mean_loss
    assert d.mean_loss == pytest.approx(c.mean_loss, rel=1e-2 if bias else 1e-3)
    assert d.mean_loss < b.mean_loss
    assert d.result.nit <= c.result.nit / 5
    exact = minimize(study.cost.subset(d.sensors).value, study.source, tol=1e-10).x
    assert d.optimum_error == pytest.approx(np.linalg.norm(exact - study.source), abs=1e-6)
    assert d.optimum_error < a.optimum_error or not bias
    assert abs(d.result.x_agents - exact).max() < (0.04 if bias else 0.01)


def test_plots():
    study = sensor_study(method="adaptive_random_projection", tol=0.05)
    lines = {line.get_label(): line.get_xydata() for line in fo.plot.sensor_study(study).lines}
    assert_array_equal(lines["admitted"], study.network.positions[100 + study.pivot.admitted])
    assert len(fo.plot.contraction(study.pivot.subset).get_yticks()) == 16
    assert len(fo.plot.contraction(study.pivot.subset, 0).texts) == 16
    with pytest.raises(ValueError, match="must have stages"):
        fo.plot.contraction(fo.max_feasible_subset([fo.sets.Ball([0], 1)]))
