"""A certificate of stability, and a design problem shared by a network."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import minimize

import flockopt as fo
from flockopt._demo import Scenario, timed
from flockopt_core.support.arrays import Floats


def _switched_oscillators() -> Scenario:
    rng = np.random.default_rng(0)
    A = np.zeros((1000, 2, 2))
    A[:, 0, 1], A[:, 1] = 1, -rng.uniform([1, 1], [3, 2], (1000, 2))
    result, seconds = timed(lambda: fo.lmi.common_lyapunov(A))
    P = result.x

    def draw(left: Any, right: Any) -> None:
        path = [np.array([1.0, 1.0])]
        for system in np.repeat(rng.integers(1000, size=40), 20):
            path.append(path[-1] + 0.01 * A[system] @ path[-1])
        grid = np.stack(np.meshgrid(*[np.linspace(-1.8, 1.8, 99)] * 2), axis=-1)
        left.contour(grid[..., 0], grid[..., 1], ((grid @ P) * grid).sum(-1), 12, colors="0.7")
        left.plot(*np.transpose(path))
        left.set(aspect="equal", xlabel="position", ylabel="velocity", title="levels of x'Px")
        right.semilogy(0.01 * np.arange(len(path)), [x @ P @ x for x in path])
        right.set(xlabel="time", ylabel="x'Px", title="under random switching")

    return Scenario(
        name="lyapunov",
        story="how many of 1,000 oscillators one Lyapunov function proves stable",
        answer=round(len(A) * (1 - result.residual)),
        seconds=seconds,
        effort=f"{result.nit} passes",
        reference_name="numpy.linalg.eigvalsh",
        reference=(np.linalg.eigvalsh(A.swapaxes(-1, -2) @ P + P @ A)[:, -1] < 0).sum(),
        tolerance=0,
        draw=draw,
    )


def _enclosing_circle() -> Scenario:
    """|centre - point| <= r says that [[r + u, v], [v, r - u]] >= 0, with (u, v) the offset."""
    rng = np.random.default_rng(0)
    network = fo.Network.random_geometric(10, seed=rng)
    points = rng.standard_normal((200, 2)) * [1.0, 0.6]
    basis = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[1, 0], [0, 1]]])
    F0, F = np.tensordot(points, basis[:2], 1), np.tile(-basis, (200, 1, 1, 1))
    result, seconds = timed(lambda: fo.lmi.solve(F0, F, [0, 0, 1], network, history=True))

    def radius(centre: Floats) -> float:
        return float(np.linalg.norm(points - centre, axis=1).max())

    def draw(left: Any, right: Any) -> None:
        x, y, r = result.x
        angle = np.linspace(0, 2 * np.pi, 200)
        left.scatter(*points.T, c=np.arange(200) // 20, cmap="tab10", s=12)
        left.plot(x + r * np.cos(angle), y + r * np.sin(angle), "k")
        left.set(aspect="equal", title="each colour is one agent's points")
        assert result.history is not None
        right.plot(result.history.nit[1:], result.history.x[1:, 2], label="best feasible")
        right.axhline(result.lower_bound, color="k", linestyle="--", label="proven lower bound")
        right.set(xlabel="round", ylabel="radius")
        right.legend()

    return Scenario(
        name="lmi",
        story="10 agents find the radius of the least circle around all their points",
        answer=result.x[2],
        seconds=seconds,
        effort=f"{result.nit:,} rounds",
        reference_name="SciPy, centralised",
        reference=minimize(radius, np.ones(2), method="Nelder-Mead", tol=1e-10).fun,
        tolerance=1e-2,
        draw=draw,
    )


def scenarios() -> Iterator[Scenario]:
    yield _switched_oscillators()
    yield _enclosing_circle()
