"""One proximal gradient step on the nuclear-norm problem, without ever forming the matrix.

With X the low-rank part and R the sparse residuals, a step of size 1 soft-thresholds the singular
values of Z = X + R. One subspace iteration from X's own right vectors stands in for the SVD.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt._stored import Record
from flockopt_core.completion import step as kernels
from flockopt_core.completion.store import merge
from flockopt_core.jit.simd import CHUNK
from flockopt_core.linalg.cholesky import invert_factor
from flockopt_core.support.arrays import Floats, Ints, aligned

_RIDGES, _SWEEPS = (5.0, 3.0), 3
_PANEL = 256  # BLAS multiplies this many rows at a time twice as fast as it does all at once.

# The default penalty, over the largest singular value of noise of the size of the residuals. Those
# understate the noise, because the fit has absorbed some of it.
_MARGIN = 1.4

_WORST_CONDITION = 1e4  # Squared, for a QR by Cholesky's method, which then loses 4 digits at most.
_NUDGE = 1e-6  # Enough to grow into a direction within a few steps, and too little to see in a fit.
_GRAM_ROUNDING = 1e-13  # Beside the largest eigenvalue of a Gram matrix, smaller ones are noise.
_LEAST_SIZE = 1e-4  # Of the top singular value, so that a fit without a penalty can converge.


class Ratings(NamedTuple):
    starts: Ints
    items: kernels.Items
    values: Floats

    def merged(self, users: Ints, items: Ints, values: Floats, n_users: int) -> "Ratings":
        return Ratings(*merge(self, users << 32 | items, values, n_users))


NO_RATINGS = Ratings(np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0))


class Fit(NamedTuple):
    """The prediction is mean + user_bias[u] + item_bias[i] + left[u] @ right[i]."""

    mean: float
    user_bias: Floats
    item_bias: Floats
    left: Floats
    right: Floats  # It has a whole number of panels of rows, of which the spare ones are zero.
    rotation: (
        Floats  # Orthogonal. right @ rotation has Z's right singular vectors times their values.
    )
    spectrum: Floats  # Z's singular values.
    penalty: float

    @classmethod
    def empty(cls) -> "Fit":
        nothing = np.empty((0, CHUNK))
        return cls(0.0, np.empty(0), np.empty(0), nothing, nothing, nothing, np.empty(0), 0.0)

    def trimmed(self, rank: int) -> Record:
        """The stored form, which has none of the padding: the arguments of `padded`."""
        return {
            "mean": self.mean,
            "user_biases": self.user_bias,
            "item_biases": self.item_bias,
            "user_factors": self.left[:, :rank],
            "item_factors": self.right[: len(self.item_bias), :rank],
            "rotation": self.rotation[:rank, :rank],
            "singular_values": self.spectrum[:rank],  # Before the penalty is taken off.
            "penalty": self.penalty,
        }

    @classmethod
    def padded(
        cls,
        mean: float,
        user_biases: Floats,
        item_biases: Floats,
        user_factors: Floats,
        item_factors: Floats,
        rotation: Floats,
        singular_values: Floats,
        penalty: float,
    ) -> "Fit":
        width = _whole(len(singular_values), CHUNK)
        left = _grown(user_factors, len(user_biases), width)
        right = _grown(item_factors, _whole(len(item_biases), _PANEL), width)
        rotation, spectrum = _grown(rotation, width, width), _grown(singular_values, width)
        return cls(mean, user_biases, item_biases, left, right, rotation, spectrum, penalty)


def _whole(count: int, unit: int) -> int:
    """The count, rounded up to whole units."""
    return -(-count // unit) * unit


def _grown(array: np.ndarray, *shape: int) -> Floats:
    """The array with zeros added at the end of each axis."""
    if array.shape == shape:
        return np.ascontiguousarray(array)
    larger = np.zeros(shape)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def _inverse(spectrum: Floats) -> Floats:
    return 1 / np.where(spectrum > 0, spectrum, np.inf)


def _orthonormal(image: Floats) -> Floats:
    """A basis for the columns. Once the fit has converged they are nearly orthogonal already."""
    factor = image.T @ image
    if invert_factor(factor) < _WORST_CONDITION:
        return image @ factor.T
    return np.linalg.qr(image)[0]


def step(
    fit: Fit,
    ratings: Ratings,
    n_items: int,
    rank: int,
    penalty: float | None,
    biases: bool,
    explore: tuple[Ints, np.random.Generator],
) -> Fit:
    """The next fit. `explore` has the users with new ratings, and random numbers to nudge them."""
    n_users, count, known = len(ratings.starts) - 1, len(ratings.values), ratings[:]
    width = _whole(rank, CHUNK)
    rank, tag = min(rank, n_users, n_items), (0,) * width
    left, rotation = _grown(fit.left, n_users, width), _grown(fit.rotation, width, width)
    right = _grown(fit.right, _whole(n_items, _PANEL), width)
    spectrum = _grown(fit.spectrum, width)
    offsets = np.zeros(n_users), _grown(fit.item_bias, n_items).copy()

    mean = float(ratings.values.sum()) / count if biases else 0.0
    residuals, sums = np.empty(count), (np.zeros(n_users), np.zeros((n_items, 2)))
    kernels.unexplained(tag, known, mean, (left, right), residuals, *sums)
    if biases:
        kernels.fit_biases(known, sums, _RIDGES, _SWEEPS, offsets, np.zeros(n_items))

    # Z @ V. The last right singular vectors, V = right @ rotation / spectrum, are never formed.
    image, (users, rng) = np.empty((n_users, width)), explore
    variance = kernels.multiply(tag, known, offsets, residuals, right, image)
    image = image @ (rotation * _inverse(spectrum)) + left @ (rotation * spectrum)
    if penalty is None:
        spread = math.sqrt(max(variance, 0.0))
        penalty = _MARGIN * spread * (math.sqrt(count / n_users) + math.sqrt(count / n_items))
    # Users who share no item with the rest would never enter the subspace by themselves.
    size = _NUDGE * abs(image).max() or 1.0
    image[users] += size * rng.standard_normal((len(users), width))
    basis = _grown(_orthonormal(image[:, :rank]), n_users, width)

    # Z.T @ basis, and its SVD by way of the small Gram matrix.
    back, panels = aligned(right.shape, np.empty), (-1, _PANEL, width)
    np.matmul(right.reshape(panels), left.T @ basis, out=back.reshape(panels))
    kernels.multiply_transposed(tag, known, residuals, basis, back)
    squares, rotation = np.linalg.eigh((back.T @ back)[:rank, :rank])
    squares, rotation = _grown(squares[::-1], width), _grown(rotation[:, ::-1], width, width)
    spectrum = np.sqrt(np.where(squares > _GRAM_ROUNDING * squares[0], squares, 0.0))
    kept = np.maximum(spectrum - penalty, 0.0) * _inverse(spectrum)
    return Fit(
        mean, *offsets, basis @ (rotation * kept @ rotation.T), back, rotation, spectrum, penalty
    )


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
    return float(max(moved / max(size, _LEAST_SIZE * new.spectrum[0], floor), shifted))
