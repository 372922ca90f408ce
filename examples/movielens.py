"""Learn film ratings month by month, and recommend films.

Pass the ratings.csv of MovieLens (GroupLens, grouplens.org; Harper and Konstan, ACM TiiS 5(4),
2015), with the columns userId, movieId, rating and timestamp.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from number_table import read_columns

import flockopt as fo

COLUMNS = [("user", np.int64), ("film", np.int64), ("rating", float), ("time", np.int64)]
WINDOW_SECONDS = 30 * 24 * 3600


def load(path: Path) -> np.ndarray:
    """The ratings in the order of their times."""
    read = read_columns(path, "userId movieId rating timestamp", ids="userId movieId timestamp")
    table = np.array(list(map(tuple, read.T.tolist())), COLUMNS)
    if len(table) < 10:
        raise ValueError(f"{path}: expected at least ten ratings, got {len(table)}")
    return table[np.argsort(table["time"], kind="stable")]


def split(table: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Nine tenths to learn from, and a tenth to hold out."""
    held = np.random.default_rng(seed).permutation(len(table)) < len(table) // 10
    return table[~held], table[held]


def columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return table["user"], table["film"], table["rating"]


def windows(table: np.ndarray) -> Iterator[np.ndarray]:
    month = (table["time"] - table["time"][0]) // WINDOW_SECONDS
    yield from np.split(table, np.flatnonzero(np.diff(month)) + 1)


def rmse(model: fo.MatrixCompletion, table: np.ndarray) -> float:
    users, films, ratings = columns(table)
    return float(np.sqrt(np.mean((model.predict(users, films) - ratings) ** 2)))


def follow(model: fo.MatrixCompletion, table: np.ndarray) -> float:
    """Learn each window, and return the RMSE of predicting it just before that."""
    squares = count = 0.0
    for window in windows(table):
        if model.n_ratings:
            squares, count = squares + len(window) * rmse(model, window) ** 2, count + len(window)
        model.partial_fit(*columns(window))
    return float(np.sqrt(squares / count)) if count else float("nan")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratings", type=Path)
    path = parser.parse_args().ratings
    try:
        train, held = split(load(path), seed=0)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")

    model = fo.MatrixCompletion(rank=20)
    ahead = follow(model, train)
    print(f"{model}, rank {len(model.singular_values)} after {model.nit} windows")
    if model.nit > 1:
        print(f"RMSE of predicting each window before learning it: {ahead:.3f}")
    print(f"RMSE on the held-out ratings: {rmse(model, held):.3f}")
    user = model.users[0]
    print(f"Films for user {user}: {model.recommend(user, 5)[0]}")


if __name__ == "__main__":
    main()
