"""Conflicting constraints, and a sensor network that chooses whom to admit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import flockopt as fo
from flockopt._demo import Scenario, timed


def scenarios() -> Iterator[Scenario]:
    yield _half_planes()
    yield _sensors()


def _half_planes() -> Scenario:
    rng, m, side = np.random.default_rng(0), 30, 3.0
    angles, b = rng.uniform(0, 2 * np.pi, m), rng.standard_normal(m)
    A = np.column_stack([np.cos(angles), np.sin(angles)])
    sets = [*map(fo.sets.Halfspace, A, b), fo.sets.Box([-side] * 2, [side] * 2)]
    result, seconds = timed(partial(fo.max_feasible_subset, sets, mandatory=[m]))

    # A binary variable for each half-plane pays for moving it out of the way.
    binary = np.r_[0, 0, np.ones(m)]
    exact = milp(
        binary,
        constraints=LinearConstraint(np.c_[A, -np.diag(2 * side + abs(b))], ub=b),
        integrality=binary,
        bounds=Bounds(-side * (1 - binary), side * (1 - binary) + binary),
    )

    def draw(left: Any, right: Any) -> None:
        grid = np.stack(np.meshgrid(*[np.linspace(-side, side, 400)] * 2), axis=-1)
        counts = (grid @ A.T <= b).sum(axis=-1)
        image = left.imshow(counts, origin="lower", extent=[-side, side] * 2)
        left.figure.colorbar(image, ax=left)
        left.plot(*result.x, "r*", markersize=14)
        left.set_title("half-planes that contain each point")
        right.bar(range(m), b - A @ result.x, color=np.where(A @ result.x <= b, "C2", "C3"))
        right.set(xlabel="half-plane", ylabel="how far the point is inside")

    return Scenario(
        name="subset",
        story="as many as possible of 30 conflicting half-planes",
        answer=len(result.selected) - 1,
        seconds=seconds,
        effort=f"{result.nit} rounds",
        reference_name="SciPy's milp",
        reference=m - round(exact.fun or 0),
        tolerance=0,
        draw=draw,
    )


def _sensors() -> Scenario:
    study, seconds = timed(
        partial(fo.feasibility.sensor_study, method="adaptive_random_projection")
    )
    rounds = {name: case.result.nit for name, case in study.cases.items()}

    def draw(left: Any, right: Any) -> None:
        fo.plot.sensor_study(study, ax=left)
        fo.plot.contraction(study.pivot.subset, ax=right)

    return Scenario(
        name="evolving",
        story="100 sensors admit the sound ones among 16 candidates",
        answer=np.isin(range(16), study.pivot.admitted).astype(int),
        seconds=seconds,
        effort=f"{rounds['d']:,} rounds warm, {rounds['c']:,} cold",
        reference_name="sound in truth",
        reference=1 - study.faulty[100:],
        tolerance=0,
        draw=draw,
    )
