"""Reading the arguments of an allocation."""

import math
from typing import Any

import numpy as np

from flockopt._input import checks, labels
from flockopt._input.checks import UNCHANGED
from flockopt._input.labels import Axes, Labels
from flockopt.allocation._method import Market, Share
from flockopt.costs._cost import Cost, as_cost
from flockopt_core.support.arrays import Floats

Data = tuple[Any, ...]  # The fields of a `Share`, as the user gave them.


def _read(
    agents: Labels, known: Axes, cost: Cost, demand: Any, lower: Any, upper: Any, coupling: Any
) -> tuple[Share, Axes]:
    """The problem, and the labels of its agents, resources and variables."""
    n, dim = as_cost("cost", cost).n_agents, cost.dim
    given = [labels.of(it) for it in (demand, lower, upper)]
    rows = [it.rows for it in given if len(it) == 2 or (it and dim == 1)]
    wide = [it.columns for it in given[1:] if dim > 1]
    known = labels.merged(
        [
            known,
            [cost._axes.rows, given[0][1] if len(given[0]) == 2 else None, cost._axes.columns],
            [labels.first(rows), None, labels.first(wide)],
            [None] * 3,
        ]
    )
    own, resources, variables = known or [None] * 3
    if coupling is None:  # The variables are then the resources.
        resources = variables = labels.first([variables, resources])
    agents = labels.of_agents(agents, own)
    cost = cost._matched("cost", agents, variables)

    demand = labels.matched("demand", demand, Axes([agents, resources]))
    demand = checks.floats("demand", demand, finite=False)
    demand = demand[:, None] if demand.shape == (n,) else demand
    checks.has_shape("demand", demand, (n, dim if coupling is None else "r"))
    shape = n, demand.shape[1], dim
    checks.fits_in_memory(8 * n * dim * (shape[1] + 4 * dim) + 40 * shape[1] ** 2, "this problem")
    given_A = np.eye(dim) if coupling is None else coupling
    given_A = labels.matched_from_end("coupling", given_A, Axes([agents, resources, variables]))
    if (A := checks.floats("coupling", given_A)).shape not in (shape, shape[1:]):
        raise ValueError(f"coupling must have shape {shape} or {shape[1:]}, got {A.shape}")

    low = _bounds("lower", lower, -math.inf, (n, dim), Axes([agents, variables]))
    high = _bounds("upper", upper, math.inf, (n, dim), Axes([agents, variables]))
    if not (fine := (low <= high) & (low < math.inf) & (high > -math.inf)).all():
        i, j = np.argwhere(~fine)[0].tolist()
        raise ValueError(
            "lower and upper must have a number between them, "
            f"got {low[i, j]} and {high[i, j]} at index {[i, j]}"
        )
    return Share(cost, demand, low, high, np.full(shape, A)), Axes([own, resources, variables])


def posed(agents: Labels, data: Data, at_most: Any, tol: float) -> tuple[Market, Axes]:
    """From a constructor's arguments."""
    share, axes = _read(agents, labels.NONE, *data)
    r = share.demand.shape[1]
    if isinstance(at_most, bool | np.bool_):
        limits = np.full(r, at_most)
    else:
        at_most = labels.matched("at_most", at_most, Axes([labels.first(axes[1:2])]))
        limits = checks.flags("at_most", at_most, (r,)).copy()
    return _market(share, limits, checks.number("tol", tol, at_least=0)), axes


def revised(market: Market, agents: Labels, known: Axes, data: Data) -> tuple[Market, Axes]:
    """From those of an `update`, any of which may be `UNCHANGED`."""
    cost, (n, dim) = data[0], market.lower.shape
    if cost is not UNCHANGED and (as_cost("cost", cost).n_agents, cost.dim) != (n, dim):
        raise ValueError(f"cost must have n_agents={n} and dim={dim}, got {cost}")
    pairs = zip(market.share, data, strict=True)
    merged: list[Any] = [old if new is UNCHANGED else new for old, new in pairs]
    share, axes = _read(agents, known, *merged)
    return _market(share, market.limits, market.tol), axes


def _market(share: Share, limits: checks.Flags, tol: float) -> Market:
    if not checks.is_finite(share.demand):  # Only a limit may be infinite.
        checks.all_finite("demand", np.where(limits & (share.demand == math.inf), 0, share.demand))
    return Market(share, limits, tol)


def _bounds(name: str, value: Any, default: float, shape: tuple[int, int], axes: Axes) -> Floats:
    """One for all, one for each variable, or one for each agent's."""
    if value is None:
        return np.full(shape, default)
    column = shape[1] == 1 and len(labels.of(value)) == 1
    value = (labels.matched if column else labels.matched_from_end)(name, value, axes)
    bounds = checks.floats(name, value, finite=False)
    bounds = bounds[:, None] if shape[1] == 1 and bounds.ndim == 1 else bounds
    if bounds.shape not in ((), (1,), (1, 1), shape[1:], shape):
        raise ValueError(
            f"{name} must be a number or have shape {shape[1:]} or {shape}, got {bounds.shape}"
        )
    return np.full(shape, bounds)
