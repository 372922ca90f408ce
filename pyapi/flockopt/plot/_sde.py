"""Pictures of noisy dynamics."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt.plot._axes import axes, recorded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from flockopt.sde import SDEHistory, SDEResult


def _checked(result: object) -> "SDEResult":
    from flockopt.sde import SDEResult

    return checks.instance("result", result, SDEResult, "the result of sde.simulate")


def _history(result: object) -> "SDEHistory":
    return recorded("result", _checked(result).history)


def sde_path(result: "SDEResult", path: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """Plot every agent's estimate along one path, with a colour for each coordinate.

    Parameters
    ----------
    result : SDEResult
        Simulated with ``keep_paths=True``.
    path : int, default 0
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> len(sde_path(fo.sde.simulate(*fo.sde.example(), keep_paths=True)).lines)
    8
    """
    history = _checked(result).history
    if history is None or history.paths is None:
        raise ValueError("result must have its paths: simulate with keep_paths=True")
    checks.between("path", checks.count("path", path), 0, history.paths.shape[1] - 1)
    ax = axes(ax)
    for c, values in enumerate(np.moveaxis(history.paths[:, int(path)], -1, 0)):
        ax.plot(history.t, values, color=f"C{c}", linewidth=0.7)
    ax.set(xlabel="time", ylabel="estimates")
    return ax


def sde_error(
    results: "SDEResult | Mapping[str, SDEResult]", point: ArrayLike, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot the mean squared distance from a point against time.

    Parameters
    ----------
    results : SDEResult, or a mapping from labels to them
        Simulated with ``history=True``.
    point : array_like, shape (dim,)
        Usually the minimiser.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> sde_error(fo.sde.simulate(*fo.sde.example(), history=True), [1.1, -2.7]).get_yscale()
    'log'
    """
    labelled = results if isinstance(results, Mapping) else {"": results}
    histories = {label: _history(result) for label, result in labelled.items()}
    ax = axes(ax)
    for label, history in histories.items():
        ax.semilogy(history.t, history.mean_square_error(point), label=label)
    ax.set(xlabel="time", ylabel="mean square error")
    if any(histories):
        ax.legend()
    return ax


def sde_noise_gain(
    results: "Mapping[float, SDEResult]",
    point: ArrayLike,
    *,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the long-run mean squared distance from a point against the size of the noise.

    Parameters
    ----------
    results : mapping from noise sizes to SDEResult
    point : array_like, shape (dim,)
    label : str, optional
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import flockopt as fo
    >>> runs = {s: fo.sde.simulate(*fo.sde.example(), noise=s) for s in (0.1, 0.2)}
    >>> sde_noise_gain(runs, [1.1, -2.7]).get_xlabel()
    'noise'
    """
    if not isinstance(results, Mapping):
        raise TypeError(f"results must map noise sizes to results, got {checks.describe(results)}")
    if label is not None:
        checks.instance("label", label, str, "a string")
    sizes = checks.floats("the keys of results", list(results), (len(results),))
    errors = [_checked(result).mean_square_error(point) for result in results.values()]
    ax = axes(ax)
    ax.plot(sizes, errors, ".-", label=label)
    ax.set(xlabel="noise", ylabel="long-run mean square error")
    if label:
        ax.legend()
    return ax
