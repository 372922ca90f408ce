"""One proximal gradient step on the nuclear-norm problem, without ever forming the matrix.

With X the low-rank part and R the sparse residuals, a step of size 1 soft-thresholds the singular
values of Z = X + R. One subspace iteration from X's own right vectors stands in for the SVD.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt_core.arrays import Floats, Ints
from flockopt_core.completion import step as kernels
from flockopt_core.completion.rows import CHUNK
from flockopt_core.completion.store import Items, merge

_RIDGES, _SWEEPS = (5.0, 3.0), 3

# The default penalty, over the largest singular value of noise of the size of the residuals. Those
# understate the noise, because the fit has absorbed some of it.
_MARGIN = 1.4


class Ratings(NamedTuple):
    starts: Ints
    items: Items
    values: Floats

    def merged(self, users: Ints, items: Ints, values: Floats, n_users: int) -> "Ratings":
        order = np.argsort(users << 32 | items, kind="stable")
        room = len(self.values) + len(values)
        store = np.empty(n_users + 1, np.int64), np.empty(room, np.uint32), np.empty(room)
        merge(self[:], (users[order], items[order], values[order]), store)
        return Ratings(store[0], store[1][: store[0][-1]], store[2][: store[0][-1]])


NO_RATINGS = Ratings(np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0))


class Fit(NamedTuple):
    """The prediction is mean + user_bias[u] + item_bias[i] + left[u] @ right[i]."""

    mean: float
    user_bias: Floats
    item_bias: Floats
    left: Floats
    right: Floats  # Z's right singular vectors, also those that the threshold removed.
    spectrum: Floats  # Z's singular values.
    penalty: float

    @classmethod
    def empty(cls) -> "Fit":
        nothing = np.empty((0, CHUNK))
        return cls(0.0, np.empty(0), np.empty(0), nothing, nothing, np.empty(0), 0.0)


def _grown(array: np.ndarray, *shape: int) -> Floats:
    """The array with zeros added at the end of each axis."""
    if array.shape == shape:
        return array
    larger = np.zeros(shape)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def step(
    fit: Fit,
    ratings: Ratings,
    n_items: int,
    rank: int,
    penalty: float | None,
    biases: bool,
    stirred: tuple[Ints, np.random.Generator],
) -> Fit:
    """The next fit. `stirred` are users with new ratings, whose directions need exploring."""
    starts, items, values = ratings
    n_users, count = len(starts) - 1, len(values)
    width = -(-rank // CHUNK) * CHUNK
    rank, tag = min(rank, n_users, n_items), (0,) * width
    left = _grown(fit.left, n_users, width)
    right = fit.right
    if len(right) < n_items:  # With spare rows of zeros, which save copying it in most steps.
        right = _grown(right, n_items + n_items // 32, width)
    user_bias, item_bias = np.zeros(n_users), _grown(fit.item_bias, n_items).copy()

    mean, residuals = float(values.mean()) if biases else 0.0, np.empty(count)
    kernels.unexplained(tag, ratings[:], mean, left, right, residuals)
    if biases:
        kernels.remove_biases(starts, items, residuals, _RIDGES, _SWEEPS, user_bias, item_bias)
    if penalty is None:
        spread = kernels.deviation(residuals)
        penalty = _MARGIN * spread * (math.sqrt(count / n_users) + math.sqrt(count / n_items))

    # Z @ right. Its columns are orthonormal or zero, so X @ right is `left`.
    image, (users, rng) = left.copy(), stirred
    kernels.multiply(tag, starts, items, residuals, right, image)
    # Users who share no item with the rest would never enter the subspace by themselves.
    size = 1e-6 * abs(image).max() or 1.0
    image[users] += size * rng.standard_normal((len(users), width))
    basis = _grown(np.linalg.qr(image[:, :rank])[0], n_users, width)

    # Z.T @ basis, and its SVD by way of the small Gram matrix.
    back = right @ (left.T @ basis)
    kernels.multiply_transposed(tag, starts, items, residuals, basis, back)
    squares, turn = np.linalg.eigh((back.T @ back)[:rank, :rank])
    squares, turn = _grown(squares[::-1], width), _grown(turn[:, ::-1], width, width)
    spectrum = np.sqrt(np.where(squares > 1e-13 * squares[0], squares, 0.0))
    inverse = np.divide(1.0, spectrum, out=np.zeros(width), where=spectrum > 0)
    left = basis @ (turn * np.maximum(spectrum - penalty, 0.0))
    return Fit(mean, user_bias, item_bias, left, back @ (turn * inverse), spectrum, penalty)


def change(old: Fit, new: Fit, floor: float) -> float:
    """How far a step on the same ratings moved each part of the fit, relative to its size.

    Sizes count as at least `floor`.
    """
    # |X' - X| is that of [left', -left] @ [right', right].T, in which a QR shrinks the first.
    triangle = np.asarray(np.linalg.qr(np.hstack([new.left, -old.left]), mode="r"))
    moved = np.linalg.norm(np.hstack([new.right, old.right]) @ triangle.T)
    moved = max(moved, abs(new.spectrum[:1] - old.spectrum[:1]).max())
    # Far from the solution, a step takes only about the penalty off each singular value.
    size = min(new.spectrum[0], new.penalty * math.sqrt(len(new.spectrum)) or math.inf)
    before, after = (np.r_[fit.user_bias, fit.item_bias] for fit in (old, new))
    shifted = np.linalg.norm(after - before) / max(float(np.linalg.norm(after)), floor)
    return float(max(moved / max(size, 1e-4 * new.spectrum[0], floor), shifted))
