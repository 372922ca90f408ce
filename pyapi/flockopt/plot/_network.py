"""Agents and their links."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt.plot._axes import axes, planar
from flockopt_core.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from flockopt.network import Network


def network(
    network: "Network",
    values: ArrayLike | None = None,
    *,
    positions: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a network, with arrows if it is directed.

    Parameters
    ----------
    network : Network
    values : array_like, shape (n,), optional
        A number for each agent, shown as its colour.
    positions : array_like, shape (n, p), optional
        The first two coordinates are drawn. The default is the network's own, or else a circle.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> ax = fo.plot.network(fo.Network.grid(2, 3), values=range(6))
    >>> ax.get_title()
    'Network(6 agents, 7 edges)'
    """
    from flockopt.network._network import Network, circle

    n = checks.instance("network", network, Network, "a flockopt.Network").n_agents
    names = labels.Axes([network._mixing.labels])
    values, positions = (
        labels.matched("values", values, names),
        labels.matched("positions", positions, names),
    )
    colours = None if values is None else checks.floats("values", values, (n,))
    points = network.positions
    if positions is not None:
        points = checks.floats("positions", positions, (n, "p"))
    xy = planar(circle(n) if points is None else points)

    ax = axes(ax)
    draw_links(ax, network, xy)
    dots = ax.scatter(xy[:, 0], xy[:, 1], c=colours, s=np.clip(4000 / n, 2, 80), zorder=2)
    if colours is not None:
        ax.figure.colorbar(dots, ax=ax)
    ax.set(aspect="equal", adjustable="datalim", title=repr(network))
    return ax


def draw_links(ax: "Axes", network: "Network", xy: Floats, alpha: float = 1) -> None:
    sources, targets = network.adjacency.nonzero()
    if network.directed:
        start, arrow = xy[sources], xy[targets] - xy[sources]
        ax.quiver(
            *start.T, *(0.92 * arrow).T, angles="xy", scale_units="xy", scale=1, color="0.6"
        ).set_zorder(1)
    else:
        once = sources < targets  # One line with gaps draws far faster than a line for each link.
        gaps = np.full((once.sum(), 2), np.nan)
        line = np.stack([xy[sources[once]], xy[targets[once]], gaps], axis=1).reshape(-1, 2)
        ax.plot(*line.T, color="0.7", linewidth=0.8 * alpha, alpha=alpha, zorder=1)
