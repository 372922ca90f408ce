"""Sensors, some of them faulty, locate a source."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import flockopt as fo
from flockopt._demo import Scenario, timed


def scenarios() -> Iterator[Scenario]:
    rng = np.random.default_rng(0)
    network = fo.Network.random_geometric(100, radius=0.145, seed=rng)
    noise = np.where(np.arange(100) % 4 == 0, 1.0, 0.1)
    source = np.array([0.3, 0.7])
    readings = source + noise[:, None, None] * rng.standard_normal((100, 20, 2))
    delta = 0.1345
    cost = fo.costs.Huber(readings, delta)

    def errors(x: np.ndarray) -> np.ndarray:
        return (readings - x).ravel()

    def draw(solve: partial[fo.Result], north: float, left: Any, right: Any) -> None:
        result = solve(history=True)
        fo.plot.network(network, noise, ax=left)
        left.plot(*result.x, "r*", markersize=16, label="estimate")
        left.plot(*source, "k+", markersize=12, label="source")
        if north < np.inf:
            left.axhline(north, color="r", linestyle="--", label="limit")
        left.set_title("noise of each sensor")
        left.legend()
        fo.plot.convergence(result, ax=right)

    for method, north, tolerance, story in [
        (None, np.inf, 1e-6, "100 sensors, a quarter faulty, locate a source"),
        ("dual_averaging", 0.6, 1e-2, "the sensors keep their estimate south of y = 0.6"),
    ]:
        box = fo.sets.Box(-np.inf, [np.inf, north])
        solve = partial(fo.minimize, cost, network, method=method, constraint=box, x0=[0, 0])
        result, seconds = timed(solve)
        reference = least_squares(
            errors,
            [0, 0],
            bounds=(-np.inf, [np.inf, north]),
            loss="huber",
            f_scale=delta,
            ftol=1e-15,
        )
        yield Scenario(
            name=str(result.method),
            story=f"{story} ({str(result.method).replace('_', ' ')})",
            answer=result.x_agents[0],
            seconds=seconds,
            effort=f"{result.nit:,} rounds, {result.n_bytes:,} bytes",
            reference_name="SciPy, centralised",
            reference=reference.x,
            tolerance=tolerance,
            draw=partial(draw, solve, north),
        )
