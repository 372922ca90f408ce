"""A low-rank table of ratings, revealed a little at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import flockopt as fo
from flockopt._demo import Scenario, timed


def scenarios() -> Iterator[Scenario]:
    rng = np.random.default_rng(0)
    truth = 3 + rng.normal(0, 0.7, (200, 3)) @ rng.normal(0, 0.7, (3, 150))
    users, items = np.divmod(rng.permutation(truth.size), 150)
    ratings, held = rng.normal(truth[users, items], 0.05), slice(-1000, None)

    def learn() -> tuple[fo.MatrixCompletion, list[float]]:
        model, errors = fo.MatrixCompletion(rank=8), []
        for window in np.arange(12_000).reshape(60, -1):
            model.partial_fit(users[window], items[window], ratings[window])
            errors.append(float(np.std(model.predict(users[held], items[held]) - ratings[held])))
        return model, errors

    (model, errors), seconds = timed(learn)
    predicted, actual = model.predict(users[held], items[held]), truth[users[held], items[held]]

    def draw(left: Any, right: Any) -> None:
        left.semilogy(errors)
        left.set(xlabel="window", ylabel="error on entries never seen")
        right.plot(actual, predicted, ".", markersize=3)
        right.set(xlabel="true", ylabel="predicted")

    yield Scenario(
        name="completion",
        story="40% of a table of rank 3 arrives in 60 windows; predict the rest",
        answer=predicted[:4],
        seconds=seconds,
        effort=f"rank {len(model.singular_values)}",
        reference_name="the hidden entries",
        reference=actual[:4],
        tolerance=0.15,
        draw=draw,
    )
