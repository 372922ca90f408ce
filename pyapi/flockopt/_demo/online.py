"""Following a moving least-squares estimate."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import flockopt as fo
from flockopt._demo import Scenario, timed


def scenarios() -> Iterator[Scenario]:
    study, seconds = timed(fo.online.estimation_study)

    def draw(left: Any, right: Any) -> None:
        fo.plot.estimation_study(study, "regret", ax=left)
        fo.plot.estimation_study(study, "cumulative_error", ax=right)
        fo.plot.estimation_study(study, "path_length", ax=right)
        right.set_ylabel("total so far")
        right.legend(["gradient error of the sample", "path length of the minimiser"])

    yield Scenario(
        name="estimation",
        story="a growing sample of 100 nodes tracks a moving parameter",
        answer=study.points[-1],
        seconds=seconds,
        effort=f"twice {len(study.points):,} ticks",
        reference_name="NumPy's lstsq",
        reference=study.optima[-1],
        tolerance=0.03,
        draw=draw,
    )

    angle = np.linspace(0, 4 * np.pi, 1000)
    goal = np.column_stack([np.sin(angle), np.sin(2 * angle)])
    stream = fo.costs.Quadratic(np.eye(2), -goal)

    def follow(prediction: bool) -> fo.online.Trace:
        return fo.OnlineGradientDescent([0, 0], step_size=0.2, prediction=prediction).run(stream)

    trace, seconds = timed(lambda: follow(True))

    def compare(left: Any, right: Any) -> None:
        left.plot(goal[:, 1], "k:", label="minimiser")
        for label, points in ("plain", follow(False).points), ("with prediction", trace.points):
            left.plot(points[:, 1], label=label, alpha=0.7)
            right.semilogy(np.linalg.norm(points - goal, axis=1)[1:], label=label)
        left.set(xlabel="tick", ylabel="second coordinate", xlim=(90, 160), ylim=(-1.05, 1.05))
        left.legend()
        right.set(xlabel="tick", ylabel="distance from the minimiser")

    yield Scenario(
        name="prediction",
        story="prediction removes the lag behind a smooth drift",
        answer=trace.points[-1],
        seconds=seconds,
        effort="1,000 ticks",
        reference_name="the minimiser",
        reference=goal[-1],
        tolerance=0.005,
        draw=compare,
    )
