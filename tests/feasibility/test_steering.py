import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import flockopt as fo
from flockopt.feasibility import SteeredProjections, steered_projections
from flockopt.sets import Ball, Box
from tests.support import SETS, make_set


def apart(rng, dim):
    parts = [make_set(kind, rng, dim) for kind in SETS]
    for centre in 4 * rng.standard_normal((2, dim)):
        parts.append((Ball(centre, 1), lambda x, centre=centre: [cp.norm(x - centre) <= 1]))
    return parts


@pytest.mark.parametrize("dim", [2, 5])
def test_it_minimises_the_squared_distances(dim, rng):
    parts = apart(rng, dim)
    x, nearest = cp.Variable(dim), [cp.Variable(dim) for _ in parts]
    problem = cp.Problem(
        cp.Minimize(sum(cp.sum_squares(x - y) for y in nearest)),
        [c for (_, inside), y in zip(parts, nearest, strict=True) for c in inside(y)],
    )
    problem.solve(cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11)
    result = steered_projections([part for part, _ in parts])
    assert result.success
    assert result.fun == pytest.approx(problem.value, rel=1e-7)
    assert_allclose(result.x, x.value, atol=1e-4)
    assert_allclose(result.x_agents, [y.value for y in nearest], atol=2e-4)


def test_a_round_is_equation_11_there_and_back(rng):
    sets, x = [part for part, _ in apart(rng, 3)], rng.standard_normal(3)
    stepper = SteeredProjections(sets, x0=x, decay=0.75)
    for sweep in range(1, 21):
        for member in sets + sets[::-1]:
            x = x + sweep**-0.75 * (member.project(x) - x)
    assert_allclose(stepper.step(20), x, atol=1e-12)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-3, 1e3), (1e6, 0), (1, 1e9)])
def test_sets_that_meet_and_sets_that_do_not(scale, shift):
    def balls(radius):
        return [Ball(scale * np.array(c) + shift, scale * radius) for c in ([0, 0], [4, 0], [2, 3])]

    meeting, missing = steered_projections(balls(2.3)), steered_projections(balls(0))
    assert (meeting.success, missing.success) == (True, True)
    assert all(ball.contains(meeting.x) for ball in balls(2.3))
    assert_allclose((missing.x - shift) / scale, [2, 1], atol=1e-5)


def test_a_remote_start():
    result = steered_projections([Ball([0, 0], 1), Ball([6, 0], 1)], x0=[1e18, 1e18])
    assert (result.success, result.fun) == (True, pytest.approx(8))


def test_update_and_failures():
    stepper = SteeredProjections([Box([0], [1]), Box([3], [4])])
    stepper.step(2000)
    with pytest.raises(ValueError, match="x0 must have shape"):
        stepper.update([Box([0, 0], [1, 1])])
    stepper.update([Box([0], [1]), Box([5], [6])])
    assert stepper.step(2000) == pytest.approx(3, abs=1e-3)
    with pytest.raises(ValueError, match="no common point"):
        steered_projections([Ball([0], 1) & Ball([5], 1)])
    with pytest.raises(ZeroDivisionError):
        SteeredProjections([fo.sets.Custom(lambda x: 1 / 0, 1)]).step()
