"""Generators meet a town's demand at the least cost."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import flockopt as fo
from flockopt._demo import Scenario, timed


def scenarios() -> Iterator[Scenario]:
    rng, network = np.random.default_rng(0), fo.Network.random_geometric(40, seed=0)
    capacity = rng.uniform(5, 25, 40) * (rng.random(40) < 0.5)
    fuel, demand = rng.uniform(10, 60, 40), rng.uniform(1, 7, 40)
    cost = fo.costs.Linear(fuel[:, None])
    result, seconds = timed(lambda: fo.allocate(cost, network, demand, 0, capacity))
    merit = [i for i in np.argsort(fuel) if capacity[i]]
    supply = np.cumsum([0, *capacity[merit]])

    def draw(left: Any, right: Any) -> None:
        fo.plot.network(network, result.x[:, 0], ax=left)
        left.set_title("Output (MW)")
        right.stairs(fuel[merit], supply, label="generators, cheapest first")
        right.plot(demand.sum(), result.prices[0], "o", label="demand, and the price found")
        right.set(xlabel="Supply (MW)", ylabel="Cost of a MWh")
        right.legend()

    yield Scenario(
        name="allocation",
        story="40 buses find the price at which their generators meet the demand",
        answer=result.prices[0],
        seconds=seconds,
        effort=f"{result.n_sweeps} sweeps",
        reference_name="the merit order",
        reference=fuel[merit][np.searchsorted(supply, demand.sum()) - 1],
        tolerance=1e-6,
        draw=draw,
    )
