import numpy as np
import pytest

import flockopt as fo
from bench import loops

DIM, STEP, TICKS = 10, 0.1, 1000
CENTRE, RADIUS = np.full(DIM, 0.1), 0.5


def learner():
    return fo.OnlineGradientDescent(CENTRE, step_size=STEP, constraint=fo.sets.Ball(CENTRE, RADIUS))


def numpy_tick(x, gradient):
    x -= STEP * gradient
    offset = x - CENTRE
    length = (offset @ offset) ** 0.5
    if length > RADIUS:
        np.add(CENTRE, offset * (RADIUS / length), out=x)


@pytest.mark.parametrize("baseline", ["NumPy", "a Numba loop"])
@pytest.mark.row("online tick, 10 variables in a ball")
def test_tick(race, baseline):
    gradients = list(np.random.default_rng(0).standard_normal((TICKS, DIM)))
    solver, out, x = learner(), np.empty(DIM), CENTRE.copy()

    def ours():
        for gradient in gradients:
            solver.step(gradient, out=out)
        return out

    def theirs():
        for gradient in gradients:
            numpy_tick(x, gradient)
        return x

    def compiled():
        for gradient in gradients:
            loops.online_tick(x, gradient, STEP, CENTRE, RADIUS)
        return x

    rival = theirs if baseline == "NumPy" else compiled

    error = abs(ours() - rival()).max()
    assert error < 1e-12
    work = "online tick, 10 variables in a ball"
    race(work, baseline, ours, rival, error=error, units=(TICKS, TICKS))


@pytest.fixture(scope="module")
def stream():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, DIM)) / 4
    return A.T @ A, np.sin(0.01 * np.arange(TICKS)[:, None] + rng.uniform(0, 6, DIM))


def race_stream(race, stream, baseline, theirs):
    cost, solver = fo.costs.Quadratic(*stream), learner()
    error = abs(solver.run(cost).x - theirs()).max()
    assert error < 1e-12
    work, units = "online stream, per tick", (TICKS, TICKS)
    race(work, baseline, lambda: solver.run(cost), theirs, error=error, units=units)


def test_stream_against_numpy(race, stream):
    def theirs():
        x = CENTRE.copy()
        for b in stream[1]:
            numpy_tick(x, stream[0] @ x + b)
        return x

    race_stream(race, stream, "NumPy", theirs)


def test_stream_against_a_numba_loop(race, stream):
    race_stream(
        race, stream, "a Numba loop", lambda: loops.online_stream(*stream, STEP, CENTRE, RADIUS)
    )


def test_stream_against_tvopt(race, stream):
    solvers = pytest.importorskip("tvopt.solvers")
    from tvopt import costs, sets

    ball = costs.Indicator(sets.Ball(CENTRE[:, None], RADIUS))
    problems = [{"f": costs.Quadratic(stream[0], b[:, None]), "g": ball} for b in stream[1]]

    def theirs():
        x = CENTRE[:, None].copy()
        for problem in problems:
            x = solvers.fbs(problem, STEP, x_0=x, num_iter=1)
        return x.ravel()

    race_stream(race, stream, "tvopt", theirs)
