"""One tick, against SciPy's assignment, a dense solve and CVXPY."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import log_expit, softmax

import flockopt as fo
from tests.support import THOROUGH, seeds, tracking_problem

STEP, RADIUS, RHO = 0.3, 1.0, 0.35
methods = st.sampled_from(["assignment", "sigmoid"])


def weights_of(tracker, method, x, y):
    if method == "sigmoid":
        return softmax(log_expit(4 * (1 - cdist(x, y) / RADIUS)), axis=0)
    return (np.arange(len(x))[:, None] == tracker.assignment).astype(float)


@settings(max_examples=300 if THOROUGH else 60)
@given(seeds, st.integers(1, 14), st.integers(1, 14), st.integers(1, 5), st.booleans())
def test_the_warm_assignment_is_always_a_cheapest_one(seed, n, m, dim, ties):
    rng = np.random.default_rng(seed)
    x, y, active = rng.normal(0, 3, (n, dim)), rng.normal(0, 3, (m, dim)), np.ones(m, bool)
    tracker = fo.Tracker(x, m, max_step=STEP, radius=RADIUS)
    for _ in range(25):
        y = y + rng.normal(0, rng.choice([0.01, 0.3, 2]), y.shape)
        if rng.random() < 0.1:
            active = rng.random(m) < 0.8
        if ties:
            x, y = x.round(), y.round()
        costs = cdist(y, x, "sqeuclidean")
        x = tracker.step(y, active, positions=x)
        served = np.flatnonzero(tracker.assignment >= 0)
        agents = tracker.assignment[served]
        assert active[served].all()
        assert len(set(agents)) == len(served) == min(n, active.sum())
        best = costs[active][linear_sum_assignment(costs[active])].sum()
        assert costs[served, agents].sum() == pytest.approx(best, abs=1e-9)


def test_the_warm_start_saves_most_of_the_search(rng):
    x, y = rng.random((300, 2)), rng.random((250, 2))
    tracker = fo.Tracker(x, 250, max_step=STEP, radius=RADIUS)
    tracker.step(y)
    cold = tracker.kernel.scans
    tracker.step(y + rng.normal(0, 1e-4, y.shape), positions=x)
    assert tracker.kernel.scans < cold / 2


@given(seeds, methods, st.integers(1, 8), st.integers(1, 5), st.sampled_from([0, 0.3, 1, 20]))
def test_a_tick_equals_a_dense_solve_and_the_dual_rule(seed, method, n, dim, cohesion):
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 1, (min(n, 3), dim))
    tracker = fo.Tracker(
        rng.normal(0, 1, (n, dim)),
        len(y),
        max_step=STEP,
        radius=RADIUS,
        cohesion=cohesion,
        method=method,
    )
    before, x = tracker.positions, tracker.step(y)
    for _ in range(10):
        y = y + rng.normal(0, 0.1, y.shape)
        nu, speed_duals = tracker.target_duals, tracker.speed_duals
        moved = tracker.step(y)
        w = weights_of(tracker, method, x, y)

        a = 1 + cohesion + w @ nu
        b = cohesion * (x.mean(axis=0) - x) + (w * nu) @ y - (w @ nu)[:, None] * x
        if method == "assignment":
            push = np.linalg.norm(b + cohesion * (x - before).mean(axis=0), axis=1)
            speed_duals = np.maximum(push / STEP - a, 0)
        u = np.linalg.solve(np.diag(a + speed_duals) - cohesion / n, b)
        lengths = np.linalg.norm(u, axis=1)
        assert_allclose(moved, x + u * (STEP / np.maximum(lengths, STEP))[:, None], atol=1e-12)

        q = (w * cdist(moved, y, "sqeuclidean")).sum(axis=0) / RHO**2
        if method == "assignment":
            nu = (nu + 1 + cohesion) * np.clip(np.sqrt(q), 0.5, 2) - 1 - cohesion
        else:
            nu = nu + np.minimum(q - 1, 4)
            speed_duals = np.maximum(speed_duals + np.minimum((lengths / STEP) ** 2 - 1, 4), 0)
        assert_allclose(tracker.target_duals, np.maximum(nu, 0), rtol=1e-9, atol=1e-9)
        assert_allclose(tracker.speed_duals, speed_duals, rtol=1e-9, atol=1e-9)
        before, x = x, moved


@pytest.mark.parametrize("method", ["assignment", "sigmoid"])
@pytest.mark.parametrize(("n", "m", "cohesion"), [(3, 3, 1), (50, 10, 1), (8, 4, 0), (8, 4, 3)])
def test_on_frozen_data_the_iteration_reaches_the_optimum(method, n, m, cohesion, rng):
    angle = 2 * np.pi * np.arange(m) / m
    y = 6 * np.column_stack([np.cos(angle), np.sin(angle)])
    x = np.vstack([0.94 * y + rng.uniform(-0.1, 0.1, (m, 2)), rng.normal(0, 0.5, (n - m, 2))])
    tracker = fo.Tracker(x, m, max_step=STEP, radius=RADIUS, cohesion=cohesion, method=method)
    for _ in range(20_000):
        moved = tracker.step(y, positions=x)
    weights = weights_of(tracker, method, x, y)
    problem, moves = tracking_problem(x, y, weights, STEP, RHO, cohesion)
    problem.solve("CLARABEL", tol_gap_rel=1e-10)
    assert problem.status == "optimal"
    assert tracker.target_duals.any()
    assert_allclose(moved - x, moves.value, atol=1e-3 * STEP)


@given(seeds, methods, st.sampled_from([0, 1e3, 5e6, 1e15]), st.sampled_from([0, 1, 1e9]))
def test_the_speed_limit_holds_to_the_last_bit(seed, method, offset, cohesion):
    rng = np.random.default_rng(seed)
    x = offset + rng.normal(0, 5, (6, 3))
    tracker = fo.Tracker(x, 4, max_step=STEP, radius=RADIUS, cohesion=cohesion, method=method)
    for _ in range(30):
        x = x + rng.normal(0, 0.05, x.shape)  # The robots drift.
        moved = tracker.step(offset + rng.normal(0, 50, (4, 3)), positions=x)
        assert np.linalg.norm(moved - x, axis=1).max() <= STEP
        x = moved
