"""Robots drawn to scale."""

from typing import TYPE_CHECKING, Any

from flockopt._loading.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import EllipseCollection


def discs(ax: "Axes", diameter: float, **style: Any) -> "EllipseCollection":
    """Discs with a diameter in data units. Their ``offsets`` are their centres."""
    collection = require("matplotlib.collections", "plot").EllipseCollection(
        diameter, diameter, 0, units="xy", offset_transform=ax.transData, **style
    )
    ax.add_collection(collection, autolim=False)
    return collection
