"""Where to draw."""

from typing import TYPE_CHECKING

from flockopt import _checks
from flockopt._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    return _checks.instance("ax", ax, require("matplotlib.axes", "plot").Axes, "Matplotlib axes")
