"""Agents following targets."""

from typing import TYPE_CHECKING, Any

import numpy as np

from flockopt._input import checks
from flockopt.plot._animation import animation
from flockopt.plot._axes import axes, planar
from flockopt.plot._discs import discs
from flockopt.tracking import TrackingResult

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes


class _Snapshot:
    """The agents with their discs and cover circles, and the targets, at one tick."""

    def __init__(self, result: TrackingResult, ax: "Axes | None") -> None:
        self.result = checks.instance("result", result, TrackingResult, "the result of track")
        self.paths, self.targets = planar(result.paths), planar(result.targets)
        self.ax = ax = axes(ax)
        self.circles = discs(ax, 2 * result.radius, facecolor="none", edgecolor="C0", alpha=0.3)
        self.bodies = discs(ax, result.separation or 0.0, facecolor="C0", alpha=0.45, zorder=2.5)
        (self.agents,) = ax.plot(
            [],
            [],
            "o",
            color="C0",
            markersize=2 if result.separation else 4,
            label="agent",
            zorder=3,
        )
        (self.covered,) = ax.plot([], [], "x", color="C2", label="covered target", zorder=4)
        (self.missed,) = ax.plot([], [], "x", color="C3", label="missed target", zorder=4)
        points = np.concatenate([self.paths, self.targets], axis=1).reshape(-1, 2)
        low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
        ax.update_datalim([low - result.radius, high + result.radius])
        ax.autoscale_view()
        ax.set_aspect("equal", adjustable="datalim")
        ax.legend(loc="upper right", fontsize="small")

    def show(self, tick: int) -> tuple[Any, ...]:
        covered = self.result.covered[tick]
        self.circles.set_offsets(self.paths[tick])
        self.bodies.set_offsets(self.paths[tick])
        self.agents.set_data(*self.paths[tick].T)
        self.covered.set_data(*self.targets[tick, covered].T)
        self.missed.set_data(*self.targets[tick, ~covered].T)
        return self.circles, self.bodies, self.agents, self.covered, self.missed


def tracking(result: TrackingResult, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the paths of agents and targets, and where they ended, in the first two coordinates.

    Agents that kept a `separation` are drawn as discs of that diameter.

    Parameters
    ----------
    result : TrackingResult
        What `flockopt.track` returned.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.track(*fo.tracking.diverging_targets(3, 3, seed=0), max_step=0.2, radius=0.54)
    >>> fo.plot.tracking(result).get_title()
    'coverage 100.0%'
    """
    snapshot = _Snapshot(result, ax)
    snapshot.ax.plot(*snapshot.paths.transpose(2, 0, 1), color="C0", linewidth=0.8, alpha=0.7)
    snapshot.ax.plot(*snapshot.targets.transpose(2, 0, 1), ":", color="0.2", linewidth=1)
    snapshot.show(-1)
    snapshot.ax.set_title(f"coverage {result.coverage:.1%}")
    return snapshot.ax


def animate_tracking(
    result: TrackingResult, *, every: int = 1, fps: float = 20, ax: "Axes | None" = None
) -> "FuncAnimation":
    """Animate a run. Keep the animation in a variable, then show the figure or call its ``save``.

    Parameters
    ----------
    result : TrackingResult
        What `flockopt.track` returned.
    every : int, default 1
        Ticks from one frame to the next.
    fps : float, default 20
        Frames a second.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.animation.FuncAnimation

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.track(*fo.tracking.diverging_targets(3, 3, seed=0), max_step=0.2, radius=0.54)
    >>> html = fo.plot.animate_tracking(result, every=150).to_jshtml()
    """
    every, fps = checks.count("every", every, at_least=1), checks.positive("fps", fps)
    snapshot = _Snapshot(result, ax)
    return animation(snapshot.ax, snapshot.show, range(0, result.nit, every), fps, ax is None)
