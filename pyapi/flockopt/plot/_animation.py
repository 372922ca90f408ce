"""From a picture of one tick to an animation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from flockopt._loading.extras import require

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes


def animation(
    ax: "Axes", show: Callable[[int], Any], ticks: range, fps: float, own_figure: bool
) -> "FuncAnimation":
    figure: Any = ax.figure
    if own_figure:  # Once, because laying out a frame takes as long as drawing it.
        ax.set_title("tick")
        figure.draw_without_rendering()
        figure.set_layout_engine("none")

    def frame(tick: int) -> Any:
        ax.set_title(f"tick {tick}")
        return show(tick)

    return require("matplotlib.animation", "plot").FuncAnimation(
        figure, frame, ticks, interval=1000 / fps
    )
