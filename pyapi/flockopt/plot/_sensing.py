"""Pictures of a mapping mission."""

from typing import TYPE_CHECKING

import numpy as np

from flockopt._input import checks
from flockopt.plot._axes import axes, recorded
from flockopt.plot._discs import discs
from flockopt.plot._estimates import ellipses, level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from flockopt.sensing import SensingHistory, SensingResult


def _checked(result: object) -> "SensingResult":
    from flockopt.sensing import SensingResult

    return checks.instance("result", result, SensingResult, "the result of sensing.simulate")


def _history(result: object) -> "SensingHistory":
    return recorded("result", _checked(result).history)


def sensing(
    result: "SensingResult", *, confidence: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw the sensors' paths, the landmarks, and a confidence ellipse around each estimate.

    Sensors that kept a `separation` are drawn where they ended, as discs of that diameter.

    Parameters
    ----------
    result : SensingResult
        What `flockopt.sensing.simulate` returned. The first two coordinates are drawn.
    confidence : float, default 0.95
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.plot.sensing(fo.sensing.simulate([[5, 5]], [[0, 0]], max_iter=9)).get_title()
    'after 9 steps'
    """
    result, confidence, ax = _checked(result), level(confidence), axes(ax)
    style = {"facecolor": "0.85", "edgecolor": "0.5", "linewidth": 0.5}
    ellipses(ax, result.estimates, result.information, confidence, **style)
    ax.plot(*result.landmarks.T[:2], "k.", markersize=2)
    paths = ax.plot(*result.paths.transpose(2, 0, 1)[:2], linewidth=1.2)
    if result.separation and result.nit:
        colours = [path.get_color() for path in paths]
        discs(ax, result.separation, offsets=result.paths[-1, :, :2], facecolor=colours, zorder=3)
    ax.set(aspect="equal", adjustable="datalim", title=f"after {result.nit} steps")
    return ax


def least_eigenvalues(result: "SensingResult", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the least eigenvalue of each landmark's information, over its tau, against the steps.

    Parameters
    ----------
    result : SensingResult
        A mission simulated with ``history=True``.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> least_eigenvalues(fo.sensing.simulate([[5, 5]], [[0, 0]], history=True)).get_xlabel()
    'step'
    """
    ratios = _history(result).least_eigenvalues / result.tau
    ax = axes(ax)
    ax.plot(ratios, color="C0", linewidth=0.5, alpha=0.5)
    ax.axhline(1, color="k", linestyle="--")
    ax.set(xlabel="step", ylabel="least eigenvalue / tau")
    return ax


def landmark_errors(result: "SensingResult", *, ax: "Axes | None" = None) -> "Axes":
    """Plot the distance from each estimate to its landmark against the steps.

    Parameters
    ----------
    result : SensingResult
        A mission simulated with ``history=True``.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> landmark_errors(fo.sensing.simulate([[5, 5]], [[0, 0]], history=True)).get_yscale()
    'log'
    """
    errors = _history(result).errors
    ax = axes(ax)
    ax.plot(errors, color="C0", linewidth=0.5, alpha=0.3)
    ax.plot(np.fmax.reduce(errors, axis=1), color="k", label="largest")
    ax.set(xlabel="step", ylabel="error", yscale="log")
    ax.legend()
    return ax


def linearization_error(result: "SensingResult", *, ax: "Axes | None" = None) -> "Axes":
    """Plot how much the linearised sensor model overstated each step's information.

    Parameters
    ----------
    result : SensingResult
        A mission simulated with ``history=True``.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> linearization_error(fo.sensing.simulate([[5, 5]], [[0, 0]], history=True)).get_xlabel()
    'step'
    """
    errors = _history(result).linearization_error
    ax = axes(ax)
    ax.plot(errors, linewidth=0.8)
    ax.set(xlabel="step", ylabel="linearisation error")
    return ax
