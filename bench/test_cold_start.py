"""From the launch of a process to its first answer, with an empty cache and with a full one."""

import os
import time

import pytest

from tests.support import run_python, some

FIRST_CALLS = {
    "consensus": "fo.average(xy, fo.Network.ring(4))",
    "decentralized": "fo.minimize(fo.costs.Huber(xy[:, None], 1), fo.Network.ring(4))",
    "allocation": "fo.allocate(fo.costs.Linear(xy), fo.Network.ring(4), xy, 0, 9)",
    "tracking": "fo.Tracker(xy, 4, max_step=1, radius=1).step(-xy)",
    "collisions": "fo.CollisionFilter(4, separation=1, max_step=1).step(xy, -xy)",
    "online": "fo.OnlineGradientDescent(xy[0], step_size=1).run(fo.costs.Linear(xy))",
    "completion": "fo.MatrixCompletion().partial_fit([0, 1], [0, 1], xy[0])",
    "lmi": "fo.lmi.common_lyapunov([-np.eye(2)])",
    "sensing": "fo.sensing.Team(xy, 4, planner='centralized').step([xy + 9] * 4)",
    "sde": "fo.sde.simulate(*fo.sde.example(), noise=0.1, t_final=1)",
    "feasibility": "fo.max_feasible_subset([fo.sets.Ball(c, 1) for c in xy])",
}
SET_UP = "import numpy as np, flockopt as fo; xy = np.arange(8.0).reshape(4, 2); "


def seconds_until(code, **settings):
    # An installed package has its bytecode.
    environment, began = os.environ | settings | {"PYTHONDONTWRITEBYTECODE": ""}, time.time()
    return (
        float(run_python("-c", f"{code}; import time; print(time.time())", env=environment)) - began
    )


@pytest.mark.parametrize("family", FIRST_CALLS)
def test_first_process(race, benchmark, tmp_path_factory, family):
    if benchmark.disabled:
        pytest.skip("a later process runs the same code")

    def ours():
        empty = str(tmp_path_factory.mktemp("cache"))
        return seconds_until(SET_UP + FIRST_CALLS[family], NUMBA_CACHE_DIR=empty)

    race(
        f"{family}, first process", "10 s", ours, lambda: 10, error=None, self_timed="both", laps=1
    )


@pytest.mark.parametrize("family", FIRST_CALLS)
def test_later_process(race, benchmark, family):
    if benchmark.disabled and family not in some(FIRST_CALLS, 4):
        pytest.skip("the others run the same code")

    def ours():
        return seconds_until(SET_UP + FIRST_CALLS[family])

    race(f"{family}, later process", "1 s", ours, lambda: 1, error=None, self_timed="both", laps=5)


def test_first_tick_against_importing_numpy(race):
    race(
        "new process to first tick",
        "import numpy",
        lambda: seconds_until(SET_UP + FIRST_CALLS["tracking"]),
        lambda: seconds_until("import numpy"),
        error=None,
        self_timed="both",
        laps=11,
    )
