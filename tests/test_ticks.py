"""Control loops: new data in every tick."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import flockopt as fo
from bench.ticks import TICKS
from flockopt._problem.estimates import ErrorEstimator
from tests.support import THOROUGH

RING = fo.Network.ring(8)


@pytest.mark.parametrize("name", TICKS)
def test_memory_is_flat(name):
    tick = TICKS[name]()[0]
    tracemalloc.start()
    try:
        used = []
        for count in 1500, 1_000_000 if THOROUGH else 2000:
            for _ in range(count):
                tick()
            used.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert used[1] - used[0] < 20_000


@pytest.mark.parametrize("kind", [fo.GradientTracking, fo.NIDS, fo.ADMM])
def test_the_default_step_follows_the_data_without_a_whole_review(kind, rng, monkeypatch):
    truth = np.array([1.0, -2.0, 3.0])

    def cost(units):
        A = rng.standard_normal((8, 6, 3)) * units
        return fo.costs.LeastSquares(A, A @ truth)

    solver = kind(cost(1.0), RING)
    monkeypatch.setattr(ErrorEstimator, "__call__", lambda *given: pytest.fail("a whole review"))
    for units in 1.0, 1e3, 1e-4, [1e-4, 1.0, 1e2]:
        truth = -truth
        for _ in range(300):
            solver.update(cost=cost(units))
            x = solver.step(5)
            assert units != 1e3 or abs(x).max() < 100
        assert_allclose(x - truth, 0, atol=1e-5)


def test_a_custom_cost_is_reviewed_only_when_its_curvature_changes(monkeypatch):
    reviews, review = [], ErrorEstimator.__call__
    monkeypatch.setattr(ErrorEstimator, "__call__", lambda *a: reviews.append(1) or review(*a))

    def cost(gain, goal):
        return fo.costs.Custom(lambda i, x: gain * (x - goal - i), 8, 1)

    solver = fo.GradientTracking(cost(1, 5), RING)
    for gain in 1, 1e4:
        for tick in range(100):
            solver.update(cost=cost(gain, 5 + 1e-3 * tick))
            x = solver.step(5)
        assert_allclose(x, 8.6, atol=1e-2)
    assert len(reviews) < 50


@pytest.mark.parametrize("step_size", [None, 0.01])
def test_bad_data_in_a_tick_loses_nothing(step_size, rng):
    A, b = rng.standard_normal((8, 6, 3)), rng.standard_normal((8, 6))
    solver, twin = (fo.NIDS(fo.costs.LeastSquares(A, b), RING, step_size=step_size) for _ in "ab")
    consensus = fo.Consensus(b, RING)
    with pytest.raises(ValueError, match="b must be finite"):
        fo.costs.LeastSquares(A, np.where(b > 0, b, np.nan))
    with pytest.raises(ValueError, match="gradient of cost"):
        solver.update(cost=fo.costs.LeastSquares(1e200 * A, 1e200 * b))
    with pytest.raises(ValueError, match="values must be finite"):
        consensus.update(values=np.where(b > 0, b, np.inf))
    assert (solver.step(99) == twin.step(99)).all()
    assert (consensus.step() == fo.Consensus(b, RING).step()).all()
