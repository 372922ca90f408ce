"""Pictures of online learning."""

from typing import TYPE_CHECKING

import numpy as np

from flockopt._input import checks
from flockopt.online import EstimationStudy
from flockopt.plot._axes import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = {
    "regret": {"growing sample": "regret", "exact gradient": "exact_regret"},
    "cumulative_error": {"growing sample": "cumulative_error"},
    "path_length": {"minimiser": "path_length"},
}


def estimation_study(
    study: EstimationStudy, quantity: str = "regret", *, ax: "Axes | None" = None
) -> "Axes":
    """Plot one total of the parameter-estimation study against the ticks.

    Parameters
    ----------
    study : EstimationStudy
    quantity : {"regret", "cumulative_error", "path_length"}, default "regret"
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> len(estimation_study(fo.online.estimation_study(100)).lines)
    2
    """
    checks.instance("study", study, EstimationStudy, "the result of online.estimation_study")
    curves = _CURVES[checks.option("quantity", quantity, _CURVES)]
    ax = axes(ax)
    for label, name in curves.items():
        ax.plot(np.arange(1, len(study.regret) + 1), getattr(study, name), label=label)
    ax.set(xlabel="tick", ylabel=quantity.replace("_", " "))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
