"""The example of Mateos-Núñez and Cortés, with their figure 1."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import flockopt as fo
from flockopt._demo import Scenario, timed

MINIMISER = 1.09877539, -2.74549444


def scenarios() -> Iterator[Scenario]:
    cost, network, x0 = fo.sde.example()
    noise = fo.sde.SharedNoise(0.2)
    simulate = partial(fo.sde.simulate, cost, network, x0, z0=1, dt=0.01, t_final=100, n_paths=100)
    result, seconds = timed(lambda: simulate(gamma=3, noise=noise))

    def draw(left: Any, right: Any) -> None:
        fo.plot.sde_path(simulate(gamma=3, noise=noise, t_final=30, keep_paths=True), ax=left)
        left.set_title("one path: the two coordinates of each agent")
        figure, cells = right.figure, right.get_subplotspec().subgridspec(2, 1)
        right.remove()
        upper, lower = (figure.add_subplot(cell) for cell in cells)
        for ax in upper, lower:
            ax.set_prop_cycle(color=["tab:green", "tab:red", "tab:purple"])
        for gamma in 2, 3, 5:
            label = f"gamma {gamma}"
            run = simulate(gamma=gamma, noise=noise, t_final=30, history=True)
            fo.plot.sde_error({label: run}, MINIMISER, ax=upper)
            sizes = np.linspace(0, 0.7, 6).tolist()
            runs = {s: simulate(gamma=gamma, noise=fo.sde.SharedNoise(s)) for s in sizes}
            fo.plot.sde_noise_gain(runs, MINIMISER, ax=lower).set_ylabel("long-run error")

    yield Scenario(
        name="sde",
        story="the long-run mean square error of 4 agents on a noisy directed ring",
        answer=result.mean_square_error(MINIMISER),
        seconds=seconds,
        effort=f"100 paths of {result.nit:,} steps",
        reference_name="Lyapunov equation",
        reference=fo.sde.stationary_error(cost, network, gamma=3, noise=noise, dt=0.01),
        tolerance=1e-2,
        draw=draw,
    )
