"""Checks for the tracker's arguments."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flockopt import _checks
from flockopt_core.arrays import Floats

Flags = NDArray[np.bool_]

# Within this, and above its inverse for lengths, no square that the kernel takes can overflow.
LARGEST = 1e100


def coordinates(name: str, value: Any, shape: _checks.Shape, active: Flags | None = None) -> Floats:
    """Points that are finite and in range, apart from those that `active` switches off."""
    array = _checks.real_array(name, value)
    if array.shape == (0,) and shape[0] == 0:
        return np.empty([size for size in shape if isinstance(size, int)])
    points = _checks.floats(name, array, shape, finite=False)
    bad = ~(abs(points) <= LARGEST)
    if active is not None:
        bad &= active[..., None]
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        hint = "; mark absent targets in `active`" if name == "targets" else ""
        raise ValueError(
            f"{name} must be finite and within {LARGEST:g}, "
            f"got {points[index]} at index {[int(k) for k in index]}{hint}"
        )
    return points


def flags(name: str, value: Any, shape: tuple[int, ...]) -> Flags:
    array = _checks.real_array(name, value)
    _checks.has_shape(name, array, shape)
    other = (array != 0) & (array != 1)
    if other.any():
        raise ValueError(f"{name} must hold True or False for each target, got {array[other][0]}")
    return np.ascontiguousarray(array, np.bool_)


def between(name: str, value: Any, low: float, high: float) -> float:
    number = _checks.positive(name, value) if low > 0 else _checks.number(name, value, at_least=0)
    if not low <= number <= high:
        raise ValueError(f"{name} must be between {low:g} and {high:g}, got {number:g}")
    return number
