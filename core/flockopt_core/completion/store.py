"""Ratings in compressed rows: user u rated items[starts[u]:starts[u + 1]], in rising order."""

import numpy as np

from flockopt_core.arrays import Floats, Ints
from flockopt_core.jit import kernel

Items = np.ndarray  # of uint32, which spares Numba the test for negative indices


@kernel()
def merge(
    old: tuple[Ints, Items, Floats],
    new: tuple[Ints, Ints, Floats],
    merged: tuple[Ints, Items, Floats],
) -> None:
    """Fill `merged` from a store and new (users, items, ratings), sorted by user and then item.

    Of ratings of one item by one user, the last is kept. There may be new users at the end.
    """
    old_starts, old_items, old_values = old
    users, items, values = new
    starts, all_items, all_values = merged
    source = target = k = 0
    for user in range(len(starts) - 1):
        starts[user] = target
        end = old_starts[min(user + 1, len(old_starts) - 1)]
        while k < len(users) and users[k] == user:
            while source < end and old_items[source] <= items[k]:
                all_items[target], all_values[target] = old_items[source], old_values[source]
                source, target = source + 1, target + 1
            if target > starts[user] and all_items[target - 1] == items[k]:
                target -= 1
            all_items[target], all_values[target] = items[k], values[k]
            k, target = k + 1, target + 1
        rest_items, rest_values = old_items[source:end], old_values[source:end]
        to_items, to_values = all_items[target:], all_values[target:]
        for j in range(len(rest_items)):
            to_items[j], to_values[j] = rest_items[j], rest_values[j]
        source, target = end, target + len(rest_items)
    starts[-1] = target
