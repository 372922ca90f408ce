"""The passes over the ratings in one proximal step.

The model is  mean + user_bias[u] + item_bias[i] + left[u] @ right[i]. Rows of factors are padded
to a multiple of `simd.CHUNK` numbers. A kernel learns their width from the length of the tuple
`tag`, and so is compiled once for each width.

A pass that reads factors waits for memory, so it asks for rows ahead of time, and does on the way
whatever else needs each rating.
"""

from typing import Any

import numpy as np

from flockopt_core.jit import kernel
from flockopt_core.jit.simd import full, load, prefetch, store, total, use_wide_vectors
from flockopt_core.support.arrays import Floats, Ints

Items = np.ndarray  # of uint32, which spares Numba the test for negative indices

_AHEAD = 8


@kernel(inline=True)
def _span(starts: Ints, user: int) -> range:
    return range(np.uint64(starts[user]), np.uint64(starts[user + 1]))


@kernel(inline=True)
def _ahead(k: int, count: int) -> Any:
    return np.uint64(np.int64(k) + _AHEAD if np.int64(k) + _AHEAD < count else 0)


@kernel()
def unexplained(
    tag: Any,
    ratings: tuple[Ints, Items, Floats],
    mean: float,
    factors: tuple[Floats, Floats],
    out: Floats,
    user_sums: Floats,
    item_sums: Floats,
) -> None:
    """out = ratings - mean - the low-rank part. Adds up each user's and each item's share of that.

    `item_sums` has a second column, which counts the ratings.
    """
    use_wide_vectors()
    (starts, items, values), (left, right) = ratings, factors
    for user in range(len(starts) - 1):
        own, summed = load(tag, left, user), 0.0
        for k in _span(starts, user):
            prefetch(tag, right, items[_ahead(k, len(items))])
            item = items[k]
            out[k] = rest = values[k] - mean - total(own * load(tag, right, item))
            summed += rest
            item_sums[item, 0] += rest
            item_sums[item, 1] += 1.0
        user_sums[user] += summed


@kernel()
def fit_biases(
    ratings: tuple[Ints, Items, Floats],
    sums: tuple[Floats, Floats],
    ridges: tuple[float, float],
    sweeps: int,
    biases: tuple[Floats, Floats],
    taken: Floats,
) -> None:
    """Improve the ridge biases by alternating sweeps. `taken` is a zero for each item."""
    (starts, items, _), (user_sums, item_sums), (user_bias, item_bias) = ratings, sums, biases
    for _sweep in range(sweeps):
        for user in range(len(user_bias)):
            even, odd = user_sums[user], 0.0  # Two sums take turns, so neither waits for itself.
            for k in _span(starts, user):
                even, odd = odd, even - item_bias[items[k]]
            user_bias[user] = bias = (even + odd) / (starts[user + 1] - starts[user] + ridges[0])
            for k in _span(starts, user):
                taken[items[k]] += bias
        for item in range(len(taken)):
            item_bias[item] = (item_sums[item, 0] - taken[item]) / (item_sums[item, 1] + ridges[1])
            taken[item] = 0.0


@kernel()
def multiply(
    tag: Any,
    ratings: tuple[Ints, Items, Floats],
    biases: tuple[Floats, Floats],
    residuals: Floats,
    by_item: Floats,
    by_user: Floats,
) -> float:
    """Take the biases off the residuals R, set by_user = R @ by_item, and return their variance."""
    use_wide_vectors()
    (starts, items, _), (user_bias, item_bias) = ratings, biases
    summed = squares = 0.0
    for user in range(len(starts) - 1):
        row, bias = full(tag, 0.0), user_bias[user]
        for k in _span(starts, user):
            prefetch(tag, by_item, items[_ahead(k, len(items))])
            item = items[k]
            residuals[k] = rest = residuals[k] - (bias + item_bias[item])
            summed, squares = summed + rest, squares + rest * rest
            row += rest * load(tag, by_item, item)
        store(by_user, user, row)
    return (squares - summed * summed / len(items)) / len(items)


@kernel()
def multiply_transposed(
    tag: Any,
    ratings: tuple[Ints, Items, Floats],
    residuals: Floats,
    by_user: Floats,
    by_item: Floats,
) -> None:
    """by_item += R.T @ by_user."""
    use_wide_vectors()
    starts, items, _ = ratings
    for user in range(len(starts) - 1):
        own = load(tag, by_user, user)
        for k in _span(starts, user):
            prefetch(tag, by_item, items[_ahead(k, len(items))])
            store(by_item, items[k], load(tag, by_item, items[k]) + residuals[k] * own)
