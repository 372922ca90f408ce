"""Where to draw."""

from typing import TYPE_CHECKING, TypeVar

import numpy as np

from flockopt._input import checks
from flockopt._loading.extras import require
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")


def axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    return checks.instance("ax", ax, require("matplotlib.axes", "plot").Axes, "Matplotlib axes")


def planar(points: Floats) -> Floats:
    """The first two coordinates; points on a line get a second one of zero."""
    return points[..., :2] if points.shape[-1] > 1 else np.concatenate([points, 0 * points], -1)


def recorded(name: str, history: T | None) -> T:
    if history is None:
        raise ValueError(f"{name} must have a history: run with history=True")
    return history
