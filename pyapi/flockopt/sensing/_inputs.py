"""Checks that this family's entry points share."""

from typing import Any

import numpy as np

from flockopt._input import checks, labels
from flockopt._input.checks import Flags
from flockopt.lmi._psd import require_symmetric, symmetry_tolerance
from flockopt_core.arrays import Floats
from flockopt_core.sensing.filter import first_unsuitable

_PAPERS_TAU = 9.0
# An eigenvalue below this fraction of the largest may be the rounding of single precision.
_SINGLE_ROUNDING = 3e-7


def places(name: str, value: Any, count: int | str = "n") -> Floats:
    """Points in two or three dimensions."""
    array = checks.real_array(name, value)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise ValueError(f"{name} must have shape ({count}, 2) or ({count}, 3), got {array.shape}")
    return checks.coordinates(name, array, (count, array.shape[1]))


def by_label(
    measurements: Any, seen: Any, information: Any, axes: labels.Axes
) -> tuple[Any, Any, Any, labels.Axes]:
    """Those in the order of `axes`, the labels of (agents, states, dim), and the labels by now."""
    measurements, axes = labels.followed("measurements", measurements, axes)
    seen, axes = labels.followed("seen", seen, axes)
    if len(labels.of(information)) == 4:
        information = labels.matched("information", information, axes[:2])
    information = labels.square("information", information, labels.first(axes[2:]))
    return measurements, seen, information, axes


def observation(
    measurements: Any, seen: Any, information: Any, shape: tuple[int, ...]
) -> tuple[Floats, Flags, Floats | None]:
    """The three as the kernels take them. `shape` is that of the measurements."""
    mask = np.ones(shape[:-1], bool) if seen is None else checks.flags("seen", seen, shape[:-1])
    values = checks.coordinates("measurements", measurements, shape, mask, "seen")
    if information is None:
        return values, mask, None
    return values, mask, information_matrices("information", information, (*shape, shape[-1]), mask)


def information_matrices(
    name: str, value: Any, shape: tuple[int, ...], seen: Flags | None
) -> Floats:
    """Positive semidefinite matrices, from a stack or one for all; zero where not `seen`."""
    given = checks.real_array(name, value)
    if given.shape not in (shape, shape[-2:]):
        raise ValueError(f"{name} must have shape {shape} or {shape[-2:]}, got {given.shape}")
    matrices = np.empty(shape)
    matrices[...] = given
    if seen is not None:
        matrices[~seen] = 0.0
    tolerance = symmetry_tolerance(given.dtype)
    bad = first_unsuitable(matrices.reshape(-1, *shape[-2:]), tolerance)
    if bad >= 0:
        require_symmetric(name, matrices, tolerance)
        index = [int(k) for k in np.unravel_index(bad, shape[:-2])]
        raise ValueError(
            f"{name} must be positive semidefinite and within {checks.LARGEST:g}, "
            f"but is not at index {index}"
        )
    if tolerance > symmetry_tolerance(matrices.dtype):  # Rounding must not pass for information.
        values, vectors = np.linalg.eigh(matrices)
        values[values < _SINGLE_ROUNDING * values[..., -1:]] = 0.0
        matrices[...] = vectors * values[..., None, :] @ vectors.swapaxes(-1, -2)
    return matrices


def thresholds(tau: Any, accuracy: Any, confidence: float | None, m: int, dim: int) -> Floats:
    """The least eigenvalue that each landmark's information must reach."""
    if accuracy is None:
        if confidence is not None:
            raise ValueError("confidence goes with accuracy, which is None")
        return _per_landmark("tau", _PAPERS_TAU if tau is None else tau, m)
    if tau is not None:
        raise ValueError("give tau or accuracy, not both")
    level = 0.95 if confidence is None else checks.positive("confidence", confidence)
    if level >= 1:
        raise ValueError(f"confidence must be below 1, got {level:g}")
    from scipy.special import chdtri

    return chdtri(dim, 1 - level) / _per_landmark("accuracy", accuracy, m) ** 2


def _per_landmark(name: str, value: Any, m: int) -> Floats:
    given = checks.floats(name, value)
    if given.ndim:
        checks.has_shape(name, given, (m,))
    checks.positive(name, given.min())
    return np.full(m, given)
