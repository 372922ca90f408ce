"""The passes over the ratings in one proximal step.

The model is  mean + user_bias[u] + item_bias[i] + left[u] @ right[i].
"""

from typing import Any

import numpy as np

from flockopt_core.arrays import Floats, Ints
from flockopt_core.completion.rows import at, dot, load, plus, store
from flockopt_core.completion.store import Items
from flockopt_core.jit import VECTORISE, kernel, use_wide_vectors


@kernel(inline=True)
def _span(starts: Ints, user: int) -> range:
    return range(np.uint64(starts[user]), np.uint64(starts[user + 1]))


@kernel()
def unexplained(
    tag: Any,
    ratings: tuple[Ints, Items, Floats],
    mean: float,
    left: Floats,
    right: Floats,
    out: Floats,
) -> None:
    """out = ratings - mean - the low-rank part."""
    use_wide_vectors()
    starts, items, values = ratings
    for user in range(len(starts) - 1):
        own = load(tag, at(left, user, tag))
        for k in _span(starts, user):
            out[k] = values[k] - mean - dot(own, load(tag, at(right, items[k], tag)))


@kernel(fastmath=VECTORISE)
def remove_biases(
    starts: Ints,
    items: Items,
    residuals: Floats,
    ridges: tuple[float, float],
    sweeps: int,
    user_bias: Floats,
    item_bias: Floats,
) -> None:
    """Improve the ridge biases by alternating sweeps, and take them off the residuals."""
    sums, counts = np.zeros(len(item_bias)), np.full(len(item_bias), ridges[1])
    for sweep in range(sweeps):
        for user in range(len(user_bias)):
            total = 0.0
            for k in _span(starts, user):
                total += residuals[k] - item_bias[items[k]]
            user_bias[user] = bias = total / (starts[user + 1] - starts[user] + ridges[0])
            if sweep == 0:
                for k in _span(starts, user):
                    sums[items[k]] += residuals[k] - bias
                    counts[items[k]] += 1.0
            else:
                for k in _span(starts, user):
                    sums[items[k]] += residuals[k] - bias
        for item in range(len(sums)):
            item_bias[item], sums[item] = sums[item] / counts[item], 0.0
    for user in range(len(user_bias)):
        bias = user_bias[user]
        for k in _span(starts, user):
            residuals[k] -= bias + item_bias[items[k]]


@kernel(fastmath=VECTORISE)
def deviation(values: Floats) -> float:
    """values.std(), in one pass."""
    total = squares = 0.0
    for k in range(len(values)):
        total, squares = total + values[k], squares + values[k] ** 2
    return max(squares / len(values) - (total / len(values)) ** 2, 0.0) ** 0.5


@kernel()
def multiply(
    tag: Any, starts: Ints, items: Items, residuals: Floats, by_item: Floats, by_user: Floats
) -> None:
    """by_user += R @ by_item, where R is the sparse matrix of the residuals."""
    use_wide_vectors()
    for user in range(len(starts) - 1):
        total = load(tag, at(by_user, user, tag))
        for k in _span(starts, user):
            total = plus(total, residuals[k], load(tag, at(by_item, items[k], tag)))
        store(at(by_user, user, tag), total)


@kernel()
def multiply_transposed(
    tag: Any, starts: Ints, items: Items, residuals: Floats, by_user: Floats, by_item: Floats
) -> None:
    """by_item += R.T @ by_user."""
    use_wide_vectors()
    for user in range(len(starts) - 1):
        own = load(tag, at(by_user, user, tag))
        for k in _span(starts, user):
            address = at(by_item, items[k], tag)
            store(address, plus(load(tag, address), residuals[k], own))
