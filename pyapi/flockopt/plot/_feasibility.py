"""Pictures of selecting agents."""

from typing import TYPE_CHECKING

import numpy as np

from flockopt._input import checks
from flockopt.plot._axes import axes
from flockopt.plot._network import draw_links

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from flockopt.feasibility import SensorStudy, SubsetResult

_ROOMY = 20  # So many sets have room for full-sized marks and names.


def sensor_study(study: "SensorStudy", case: str = "d", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the network of one case, its faulty sensors, and the path of its estimate.

    Parameters
    ----------
    study : SensorStudy
    case : {"a", "b", "c", "d"}, default "d"
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> sensor_study(fo.feasibility.sensor_study(), "a").get_title()[:19]
    'case a: 100 sensors'
    """
    from flockopt.feasibility import SensorStudy

    checks.instance("study", study, SensorStudy, "the result of feasibility.sensor_study")
    shown = study.cases[checks.option("case", case, study.cases)]
    xy, original = study.network.positions, study.cases["a"].sensors
    assert xy is not None
    ax = axes(ax)
    draw_links(ax, study.network.subset(shown.sensors), xy[shown.sensors])
    ax.plot(*xy[original].T, "o", color="0.25", markersize=4, label="sensor")
    ax.plot(*xy[np.setdiff1d(shown.sensors, original)].T, "o", color="C2", label="admitted")
    ax.plot(*np.delete(xy, shown.sensors, axis=0).T, "x", color="C1", label="left out")
    ax.plot(*xy[study.faulty].T, "o", color="C3", fillstyle="none", markersize=10, label="faulty")
    runs = [study.cases["a"].result, shown.result] if case == "d" else [shown.result]
    path = np.vstack([run.history.x for run in runs if run.history])
    ax.plot(*path.T, ".-", color="C0", label="estimate")
    ax.plot(*study.source, "k*", markersize=13, label="source")
    title = f"case {case}: {len(shown.sensors)} sensors, mean loss {shown.mean_loss:.4f}"
    ax.set(aspect="equal", title=title)
    ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def contraction(
    result: "SubsetResult", stage: int | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw how adaptive random projection merged and dropped sets.

    Parameters
    ----------
    result : SubsetResult
        From ``method="adaptive_random_projection"``.
    stage : int, optional
        Draw this stage's graph, with the edges of weight above 0.75. By default, draw all the
        stages as a tree, in which a cross is an isolated node.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> balls = [fo.sets.Ball([c], 1) for c in (0, 1, 9)]
    >>> result = fo.max_feasible_subset(balls, method="adaptive_random_projection")
    >>> contraction(result, stage=0).get_title()
    'stage 0: 1 contracted, 1 isolated'
    """
    from flockopt.feasibility import SubsetResult

    checks.instance("result", result, SubsetResult, "the result of max_feasible_subset")
    if not result.stages:
        raise ValueError("result must have stages: use method='adaptive_random_projection'")
    if stage is None:
        return _tree(result, axes(ax))
    checks.between("stage", checks.count("stage", stage), 0, len(result.stages) - 1)
    return _graph(result, int(stage), axes(ax))


def _tree(result: "SubsetResult", ax: "Axes") -> "Axes":
    # Sets that end in one node are put side by side, so that no branches cross.
    homes = [{k: node for node in stage.nodes for k in node} for stage in result.stages]
    order = sorted(homes[0], key=lambda k: [home.get(k, ()) for home in reversed(homes)])
    height = {k: place for place, k in enumerate(order)}

    size = min(1.0, _ROOMY / len(order)) ** 0.7

    def level(node: tuple[int, ...]) -> float:
        return float(np.mean([height[k] for k in node]))

    for t, (stage, following) in enumerate(zip(result.stages, [*homes[1:], {}], strict=True)):
        for k, node in enumerate(stage.nodes):
            if node[0] in following:
                ends = level(node), level(following[node[0]])
                ax.plot([t, t + 1], ends, color="0.6", linewidth=1.5 * size, zorder=1)
            colour = "C2" if np.isin(node, result.selected).all() else "C3"
            marker = "x" if k in stage.isolated else "o"
            ax.plot(
                t, level(node), marker, color=colour, markersize=size * (4 + 2 * len(node) ** 0.5)
            )
    ax.set(xlabel="stage", ylabel="set", xticks=range(len(homes)), title="contraction")
    names = [*map(str, order)] if len(order) <= 3 * _ROOMY else []
    if len(order) > _ROOMY:  # In two columns.
        names[::2] = [name + 6 * " " for name in names[::2]]
    ax.set_yticks(range(len(names)), names, fontsize="medium" if size == 1 else "x-small")
    return ax


def _graph(result: "SubsetResult", index: int, ax: "Axes") -> "Axes":
    from flockopt.feasibility._contraction import THRESHOLD
    from flockopt.network._network import Network, circle

    stage = result.stages[index]
    xy = circle(len(stage.nodes))
    draw_links(ax, Network(stage.weights > THRESHOLD), xy, alpha=min(1, _ROOMY / 2 / len(xy)))
    for k, pair in enumerate(stage.contracted):
        ax.plot(*xy[list(pair)].T, color="C0", linewidth=3, zorder=2, label="contracted" * (k == 0))
    ax.plot([], [], color="0.7", label=f"weight above {THRESHOLD}")
    ax.plot([], [], "s", color="mistyrose", label="isolated")
    ax.legend(fontsize="x-small", loc="lower center", ncols=3)
    for k, node in enumerate(stage.nodes):
        box = {"boxstyle": "round", "color": "mistyrose" if k in stage.isolated else "lightblue"}
        label = "-".join(map(str, node)) if len(node) < 4 else f"{node[0]} and {len(node) - 1} more"
        ax.annotate(label, xy[k], ha="center", va="center", bbox=box, fontsize="x-small")
    title = f"stage {index}: {len(stage.contracted)} contracted, {len(stage.isolated)} isolated"
    ax.set(aspect="equal", xlim=(-1.3, 1.3), ylim=(-1.3, 1.3), xticks=[], yticks=[], title=title)
    return ax
