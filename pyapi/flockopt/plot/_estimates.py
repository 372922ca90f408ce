"""Estimates with their confidence ellipses, and the robots that made them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._loading.extras import require
from flockopt.plot._animation import animation
from flockopt.plot._axes import axes, planar
from flockopt.plot._discs import discs
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.collections import EllipseCollection


def ellipses(
    ax: "Axes", means: Floats, information: Floats, confidence: float, **style: Any
) -> "EllipseCollection":
    """In the first two coordinates, around the means that are not NaN."""
    located = ~np.isnan(means[:, 0])
    reach = np.sqrt(-2 * np.log1p(-confidence))
    variances, directions = np.linalg.eigh(np.linalg.inv(information[located])[:, :2, :2])
    collection = require("matplotlib.collections", "plot").EllipseCollection(
        *(2 * reach * np.sqrt(variances.T)),
        np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0])),
        units="xy",
        offsets=means[located, :2],
        offset_transform=ax.transData,
        **style,
    )
    ax.add_collection(collection, autolim=False)
    return collection


def level(confidence: float) -> float:
    return checks.between("confidence", confidence, 1e-9, 1 - 1e-15)


def _points(name: str, value: Any, shape: checks.Shape, columns: labels.Labels) -> Floats:
    """Points, of which those that are all NaN are absent."""
    array = checks.real_array(name, labels.matched_from_end(name, value, [columns]))
    checks.has_shape(name, array, shape)
    return checks.coordinates(name, array, array.shape, ~np.isnan(array).all(axis=-1))


class _Scene:
    """Every array has the axes `leading` first, which are none or that of the ticks."""

    def __init__(
        self,
        leading: checks.Shape,
        given: tuple[Any, ...],
        radio_range: float | None,
        separation: float | None,
        confidence: float,
        ax: "Axes | None",
    ) -> None:
        means, information, targets, positions = given
        self.confidence, found = level(confidence), labels.of(means)
        self.reach = 0.0 if radio_range is None else checks.length("radio_range", radio_range)
        body = 0.0 if separation is None else checks.length("separation", separation)
        self.means = _points("estimates", means, (*leading, "m", "dim"), None)
        *ticks, m, dim = self.means.shape
        if dim < 2:
            raise ValueError(f"estimates must have two coordinates or more, got {dim}")
        information = labels.matched("information", information, [*found, *found[-1:]])
        self.information = checks.floats("information", information, (*ticks, m, dim, dim))
        try:
            np.linalg.cholesky(self.information[~np.isnan(self.means[..., 0])])
        except np.linalg.LinAlgError:
            raise ValueError("information must be positive definite for each estimate") from None
        self.targets, self.positions = (
            np.empty((*ticks, 0, 2))
            if points is None
            else planar(_points(name, points, (*ticks, "k", "dim"), found.columns))
            for name, points in [("targets", targets), ("positions", positions)]
        )

        self.ax = ax = axes(ax)
        self.links = require("matplotlib.collections", "plot").LineCollection(
            [], color="C0", linewidth=0.5, alpha=0.25
        )
        ax.add_collection(self.links, autolim=False)
        self.bodies = discs(ax, body, facecolor="C0", alpha=0.45)
        self.ellipses: EllipseCollection | None = None
        self.marks = [
            (ax.plot([], [], mark, color=color, markersize=size, label=label, zorder=3)[0], points)
            for label, mark, color, size, points in [
                ("robot", "o", "C0", 3, self.positions),
                (f"estimate, {self.confidence:.0%} ellipse", "+", "C3", 6, self.means[..., :2]),
                ("target", ".", "k", 4, self.targets),
            ]
            if points.size
        ]
        for _, points in self.marks:
            ax.update_datalim(points.reshape(-1, 2))
        ax.margins(0.12)  # Room for the ellipses and the legend.
        ax.set_aspect("equal", adjustable="datalim")
        ax.legend(loc="upper center", fontsize="small", ncols=3)

    def show(self, tick: Any) -> None:
        if self.ellipses is not None:
            self.ellipses.remove()
        style = {"facecolor": ("C3", 0.2), "edgecolor": "C3", "linewidth": 0.7, "zorder": 2.5}
        self.ellipses = ellipses(
            self.ax, self.means[tick], self.information[tick], self.confidence, **style
        )
        for line, points in self.marks:
            line.set_data(*points[tick].T)
        robots = self.positions[tick]
        self.bodies.set_offsets(robots)
        if self.reach:
            linked = np.linalg.norm(robots - robots[:, None], axis=2) <= self.reach
            self.links.set_segments(robots[np.argwhere(np.triu(linked, 1))])


def estimates(
    estimates: ArrayLike,
    information: ArrayLike,
    *,
    targets: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    radio_range: float | None = None,
    separation: float | None = None,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a filter's estimates with their confidence ellipses, in the first two coordinates.

    Parameters
    ----------
    estimates : array_like, shape (m, dim)
        Rows of NaN are left out.
    information : array_like, shape (m, dim, dim)
    targets, positions : array_like, shape (k, 2), optional
        Where the targets really are, and where the robots are.
    radio_range, separation : float, optional
        Join the robots that are this near, and draw them with this diameter.
    confidence : float, default 0.95
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> ax = fo.plot.estimates([[1.0, 2.0]], [[[4.0, 0.0], [0.0, 1.0]]], targets=[[1.2, 1.5]])
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['estimate, 95% ellipse', 'target']
    """
    given = estimates, information, targets, positions
    scene = _Scene((), given, radio_range, separation, confidence, ax)
    scene.show(...)
    return scene.ax


def animate_estimates(
    estimates: ArrayLike,
    information: ArrayLike,
    *,
    targets: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    radio_range: float | None = None,
    separation: float | None = None,
    confidence: float = 0.95,
    every: int = 1,
    fps: float = 20,
    ax: "Axes | None" = None,
) -> "FuncAnimation":
    """Animate `estimates`, from arrays that each have a first axis for the ticks.

    Parameters
    ----------
    estimates : array_like, shape (ticks, m, dim)
    information : array_like, shape (ticks, m, dim, dim)
    targets, positions : array_like, shape (ticks, k, 2), optional
    radio_range, separation, confidence
        As for `estimates`.
    every, fps, ax
        As for `animate_tracking`.

    Returns
    -------
    matplotlib.animation.FuncAnimation

    Examples
    --------
    >>> import flockopt as fo
    >>> means, information = [[[0.0, 0.0]], [[1.0, 0.0]]], [[[[4.0, 0.0], [0.0, 1.0]]]] * 2
    >>> html = fo.plot.animate_estimates(means, information).to_jshtml()
    """
    every, fps = checks.count("every", every, at_least=1), checks.positive("fps", fps)
    given = estimates, information, targets, positions
    scene = _Scene(("ticks",), given, radio_range, separation, confidence, ax)
    return animation(scene.ax, scene.show, range(0, len(scene.means), every), fps, ax is None)
