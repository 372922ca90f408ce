"""The residual against the rounds."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from flockopt._input import checks
from flockopt._result import Result
from flockopt.plot._axes import axes, recorded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(results: Result | Mapping[str, Result], *, ax: "Axes | None" = None) -> "Axes":
    """Plot the residual of one or more runs against their rounds.

    Parameters
    ----------
    results : Result, or a mapping from labels to them
        Runs made with ``history=True``.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.average(range(20), fo.Network.ring(20), history=True)
    >>> fo.plot.convergence({"ring": result}).get_yscale()
    'log'
    """
    histories = {}
    for label, result in (results if isinstance(results, Mapping) else {"": results}).items():
        history = checks.instance("results", result, Result, "a Result or a dict of them").history
        histories[label] = recorded("results", history)
    ax = axes(ax)
    for label, history in histories.items():
        ax.plot(history.nit, history.residual, label=label)
    if any(history.residual.any() for history in histories.values()):
        ax.set_yscale("log")
    ax.set(xlabel="round", ylabel="residual")
    ax.grid(alpha=0.3)
    if any(histories):
        ax.legend()
    return ax
