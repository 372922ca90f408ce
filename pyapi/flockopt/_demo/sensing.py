"""The mission of Freundlich, Lee and Zavlanos."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import chi2

import flockopt as fo
from flockopt._demo import Scenario, estimation, timed


def scenarios() -> Iterator[Scenario]:
    rng = np.random.default_rng(0)
    landmarks, start = rng.uniform(0, 100, (100, 2)), rng.uniform(0, 5, (4, 2))
    result, seconds = timed(lambda: fo.sensing.simulate(landmarks, start, tau=9.0, history=True))
    errors = result.estimates - landmarks
    squares = np.einsum("ia,iab,ib->i", errors, result.information, errors)

    def draw(left: Any, right: Any) -> None:
        fo.plot.sensing(result, ax=left)
        left.set_title(f"paths of the robots and the landmarks, after {result.nit} steps")
        figure, cells = right.figure, right.get_subplotspec().subgridspec(3, 1)
        right.remove()
        panels = fo.plot.least_eigenvalues, fo.plot.landmark_errors, fo.plot.linearization_error
        for k, (panel, label) in enumerate(
            zip(panels, ["λ / tau", "error", "model error"], strict=True)
        ):
            panel(result, ax=figure.add_subplot(cells[k])).set(
                ylabel=label, xlabel="step" * (k == 2)
            )

    yield Scenario(
        name="sensing",
        story="4 robots map 100 landmarks; the mean squared error, in standard deviations",
        answer=squares.mean(),
        seconds=seconds,
        effort=f"{result.nit} steps",
        reference_name="chi-squared mean",
        reference=chi2(2).mean(),
        tolerance=0.7,
        draw=draw,
    )
    yield from estimation.scenarios()
