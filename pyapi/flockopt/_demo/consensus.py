"""Sensors agree on a mean temperature."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import flockopt as fo
from flockopt._demo import Scenario, timed


def scenarios() -> Iterator[Scenario]:
    network = fo.Network.random_geometric(100, radius=0.145, seed=0)
    x, y = np.asarray(network.positions).T
    temperatures = 18 + 6 * x + 2 * np.sin(6 * y)
    result, seconds = timed(lambda: fo.average(temperatures, network))

    def draw(left: Any, right: Any) -> None:
        fo.plot.network(network, temperatures, ax=left)
        runs = {
            method: fo.average(temperatures, network, method=method, history=True)
            for method in ("plain", "chebyshev")
        }
        fo.plot.convergence(runs, ax=right)

    yield Scenario(
        name="consensus",
        story="100 sensors agree on their mean temperature",
        answer=result.x_agents[0],
        seconds=seconds,
        effort=f"{result.nit:,} rounds",
        reference_name="numpy.mean",
        reference=temperatures.mean(),
        tolerance=1e-8,
        draw=draw,
    )
