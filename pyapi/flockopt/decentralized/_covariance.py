"""The covariance of a fit."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._problem.model import measure, whole_factor
from flockopt._problem.problem import Problem
from flockopt.costs._cost import Cost, as_cost
from flockopt.costs._scores import Residuals
from flockopt.decentralized._solver import check_hessians, posed
from flockopt.network._network import AnyNetwork, mixing_of
from flockopt_core.costs.sums import Order, merged_factor
from flockopt_core.problem.hessian import Hessian, if_well_conditioned
from flockopt_core.support.arrays import Floats

# Variance inflation factors. Above the first, a plain sum costs digits that a table would show.
# Above the second, columns agree to about the rounding of float32.
_SUMMABLE, _NEARLY_DEPENDENT = 1e3, 1e13
_INVOLVED = 1e-7  # A column's share of a flat direction that is more than rounding.
_NAMED = 8  # Columns in a message.


class Uncertainty(NamedTuple):
    """It is NaN in the rows and columns of variables that the data do not determine."""

    matrix: Floats
    hessian: Hessian


def covariance(cost: Cost, network: AnyNetwork, x: ArrayLike, kind: str = "model") -> Floats:
    """The covariance of the minimiser x. The roots of its diagonal are the standard errors.

    It takes one sweep, in which each agent sends sums over its rows, and never the rows.

    Parameters
    ----------
    cost, network
        As for `minimize`. A constraint or a regulariser of that fit is not taken into account.
    x : array_like, shape (dim,)
        The fit.
    kind : {"model", "sandwich", "cluster"}, default "model"
        "model" is the inverse Hessian, times the residual variance for least squares and the Huber
        costs. "sandwich" is White's estimate, HC0, which holds whatever the variance of each row.
        "cluster" also lets the rows of one agent be correlated, and needs a few dozen agents. For G
        agents, N rows and p variables it has the usual factor, ``G / (G - 1) * (N - 1) / (N - p)``.

    Returns
    -------
    ndarray, shape (dim, dim)
        If columns depend on each other, a warning names them, and their entries are NaN.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.LeastSquares([[[1.0], [1.0]], [[1.0], [1.0]]], [[1, 2], [3, 6]])
    >>> fit = fo.minimize(cost, network := fo.Network.path(2))
    >>> fo.covariance(cost, network, fit.x).round(4)
    array([[1.1667]])
    """
    checks.option("kind", kind, ("model", "sandwich", "cluster"))
    mixing = mixing_of(network, as_cost("cost", cost).n_agents, "cost", split=True)
    mixing.require_connected("covariance")
    check_hessians("covariance", cost.dim, 10, "fewer variables")
    problem = posed(cost, mixing, None, None)
    given = labels.matched("x", x, [problem.columns])
    point = problem.group.all_or_none(checks.floats, "x", given, (cost.dim,))
    problem.group.same("x", point.tolist())
    found = uncertainty(problem, point, kind)
    if np.isnan(found.matrix).all() and not _undetermined(found.hessian).all():
        raise ValueError(
            "the residual variance needs more rows than variables; a row counts as often as its "
            "weight, and an outlier does not count"
        )
    warn_of_dependence(np.isnan(found.matrix.diagonal()), problem.columns)
    if (nearly := found.hessian.inflation > _NEARLY_DEPENDENT).any():
        warnings.warn(
            f"The columns {_listed(nearly, problem.columns)} nearly depend on each other, which "
            "makes their variances huge. Centre them, or remove one.",
            stacklevel=2,
        )
    return found.matrix


def uncertainty(problem: Problem, x: Floats, kind: str) -> Uncertainty:
    with np.errstate(over="ignore", invalid="ignore"):
        hessian, group = _hessian(problem, x), problem.group
    if kind != "model":
        return Uncertainty(_sandwich(problem, x, hessian, kind == "cluster"), hessian)
    parts = group.gather(group.all_or_none(problem.cost._residuals, x))
    known = [part for part in parts if part is not None]
    residuals = Residuals(*map(sum, zip(*known, strict=True))) if known == parts else None
    return Uncertainty(by_the_model(hessian, residuals), hessian)


def _hessian(problem: Problem, x: Floats) -> Hessian:
    sums = measure(problem, x, Order.GRAM)
    if not sums.is_finite():
        raise ValueError("the cost or its derivatives are not finite at x")
    hessian = if_well_conditioned(sums)
    if hessian is not None and hessian.inflation.max() < _SUMMABLE:
        return hessian
    sums = measure(problem, x, Order.FACTOR)
    return Hessian(whole_factor(sums, problem.every_cost("_has_hessian")))


def by_the_model(hessian: Hessian, residuals: Residuals | None) -> Floats:
    root = _inverse_root(hessian)
    variance = 1.0
    if residuals is not None:
        spare = residuals.inliers - root.shape[1]
        variance = residuals.squares / spare if spare > 0 else np.nan
    return _marked(variance * (root @ root.T), hessian)


def _sandwich(problem: Problem, x: Floats, hessian: Hessian, by_agent: bool) -> Floats:
    group, root = problem.group, _inverse_root(hessian)
    scores = group.all_or_none(problem.cost._scores, x, not by_agent)
    n_rows, n_agents = group.total([scores.counts.sum(), np.count_nonzero(scores.counts)])
    if not by_agent and not n_rows:
        raise ValueError("kind='sandwich' needs a cost on rows or readings; use kind='cluster'")
    own, correction = scores.factor, 1.0
    if by_agent:
        n_agents = n_agents or problem.n_total
        if n_agents < 2:
            raise ValueError("kind='cluster' needs at least two agents with data, got one")
        own, correction = scores.totals, n_agents / (n_agents - 1)
        if n_rows > root.shape[1]:
            correction *= (n_rows - 1) / (n_rows - root.shape[1])
    assert own is not None
    half = merged_factor(group.gather(merged_factor([own]) if len(own) else own)) @ root @ root.T
    return _marked(correction * (half.T @ half), hessian)


def _inverse_root(hessian: Hessian) -> Floats:
    """A matrix whose product with its transpose is a generalised inverse of the Hessian."""
    return hessian.inverse / np.where(hessian.linear, 1.0, hessian.scale)[:, None]


def _undetermined(hessian: Hessian) -> np.ndarray:
    return hessian.linear | (np.linalg.norm(hessian.flat, axis=0) > _INVOLVED)


def _marked(matrix: Floats, hessian: Hessian) -> Floats:
    if not hessian.is_regular:
        undetermined = _undetermined(hessian)
        matrix[undetermined] = matrix[:, undetermined] = np.nan
    return matrix


def warn_of_dependence(undetermined: np.ndarray, columns: labels.Labels) -> None:
    if undetermined.any():
        warnings.warn(
            f"The columns {_listed(undetermined, columns)} depend on each other or are empty, so "
            "the data do not determine their coefficients, and their covariances are NaN.",
            stacklevel=3,
        )


def _listed(chosen: np.ndarray, columns: labels.Labels) -> str:
    places = np.flatnonzero(chosen).tolist()
    names = places if columns is None else [list(columns)[j] for j in places]
    return ", ".join(map(repr, names[:_NAMED])) + ", ..." * (len(names) > _NAMED)
