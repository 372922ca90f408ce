"""A large subset of sets with a common point, in one call."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._result import History, Result, Status
from flockopt._running.run import Run
from flockopt.feasibility._contraction import Stage, stages
from flockopt.feasibility._encoded import NoCommonPoint
from flockopt.feasibility._search import SubsetSearch
from flockopt.sets._set import ConvexSet
from flockopt_core.feasibility.family import OutOfTime
from flockopt_core.support.arrays import Ints

METHODS = ("search", "adaptive_random_projection")


@dataclass(frozen=True, kw_only=True, eq=False)
class SubsetResult(Result):
    """A `Result` with a selection. Whatever the status, ``x`` lies in every selected set.

    ``success`` means that the method finished and that the mandatory sets are selected. It does
    not mean that no larger subset has a common point. ``fun`` is the number of sets left out,
    ``residual`` is zero, and ``x_agents`` has a copy of ``x`` for each selected set.

    Attributes
    ----------
    selected : ndarray of int
        The sorted indices of the sets that contain ``x``.
    stages : tuple of Stage
        The history of adaptive random projection; empty for the search.

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.max_feasible_subset([fo.sets.Box([k], [k + 1]) for k in (0, 4, 5)])
    >>> result.selected, result.x, result.fun
    (array([1, 2]), array([5.]), 1.0)
    """

    selected: Ints
    stages: tuple[Stage, ...] = field(default=(), repr=False)


def max_feasible_subset(
    sets: Iterable[ConvexSet],
    *,
    mandatory: ArrayLike | None = None,
    method: str = "search",
    x0: ArrayLike | None = None,
    tol: float = 0.0,
    rounds: int | None = None,
    max_time: float | None = None,
    history: bool = False,
    progress: bool = False,
    seed: int | np.random.Generator | None = 0,
) -> SubsetResult:
    """Find a point that lies in as many of the sets as possible.

    The problem is NP-hard. The point is certain to lie in the selected sets; that no more can be
    selected is likely, and not proved.

    Parameters
    ----------
    sets : iterable of ConvexSet
        Any sets of `flockopt.sets`, in one dimension.
    mandatory : array_like of int, or of bool with shape (m,), optional
        The sets that must be selected.
    method : {"search", "adaptive_random_projection"}, default "search"
        The second, of Subramanian et al., finds much smaller subsets among over ten sets.
    x0 : array_like, shape (dim,), optional
        A point to try first. The search returns it unless it finds one in more sets.
    tol : float, default 0
        How far a point may be outside each face or tangent plane of a set, beyond rounding error.
        Raise it for a projection of your own that is not exact.
    rounds : int, optional
        The effort of the search; see `flockopt.feasibility.SubsetSearch`. The default is 16 in up
        to 5 dimensions, and rises to 160 by 16 dimensions.
    max_time : float, optional
        The most seconds. The best point so far is returned.
    history : bool, default False
        Record each round in ``Result.history``, with the number of sets left out as the residual.
    progress : bool, default False
        Show a progress bar (needs the ``progress`` extra).
    seed : int or numpy.random.Generator, default 0

    Returns
    -------
    SubsetResult

    Examples
    --------
    >>> import flockopt as fo
    >>> at_most, at_least = fo.sets.Halfspace([1], 0), fo.sets.Halfspace([-1], -2)
    >>> sets = [at_most, at_least, fo.sets.Ball([3], 0.5)]
    >>> fo.max_feasible_subset(sets).selected
    array([1, 2])
    >>> fo.max_feasible_subset(sets, mandatory=[0]).selected
    array([0])
    """
    run = Run(0.0, 0, max_time, history, progress)
    checks.option("method", method, METHODS)
    search = SubsetSearch(sets, mandatory=mandatory, x0=x0, tol=tol, seed=seed)
    encoded = search._encoded
    family, m = encoded.family, len(encoded.sets)
    usual = int(np.clip(16 * family.dim**2 / 25, 16, 160))
    run.max_iter = usual if rounds is None else checks.count("rounds", rounds, at_least=1)
    records: list[tuple[float, np.ndarray]] = []
    found: list[Stage] = []
    status, remark = Status.CONVERGED, ""
    family.deadline = run.deadline
    try:
        with run.bar() as show:

            def record() -> None:
                records.append((perf_counter() - run.began, search.x))
                show(len(records), "")

            if method == "search":
                while search.nit < run.max_iter and not search._complete:
                    search._run(1)
                    record()
            elif not _contract(search, found, record):
                status = Status.INFEASIBLE
                remark = "The contracted sets meet only in pairs; use method='search'. "
    except OutOfTime:
        status, remark = Status.TIME_LIMIT, "Reached max_time; raise it to search further. "
    except NoCommonPoint as error:
        status = Status.INFEASIBLE if error.certain else Status.PRECISION_LIMIT
        remark = f"{str(error).capitalize()}. "
    family.deadline = math.inf

    selected, recorded = search.selected, None
    if len(selected) == m:
        status, remark = Status.CONVERGED, ""
    if run.history:
        time, points = map(np.array, zip(*records or [(0.0, search.x)], strict=True))
        left_out = np.array([m - encoded.contains(x / encoded.units).sum() for x in points], float)
        nit = np.arange(len(points)) + bool(records)
        recorded = History(nit=nit, time=time, residual=left_out, x=points, fun=left_out)
    caveat = "" if len(selected) == m else " A larger subset may exist."
    return SubsetResult(
        success=status == Status.CONVERGED,
        status=status,
        message=f"{remark}x lies in {len(selected):,} of the {m:,} sets.{caveat}",
        x=search.x,
        fun=float(m - len(selected)),
        nit=len(records),
        residual=0.0,
        x_agents=np.tile(search.x, (len(selected), 1)),
        history=recorded,
        selected=selected,
        stages=tuple(found),
    )


def _contract(search: SubsetSearch, found: list[Stage], record: Callable[[], None]) -> bool:
    """Run the stages, and return whether the largest node has a common point, which becomes x."""
    encoded, rng = search._encoded, np.random.default_rng(search._key)
    encoded.prepare(search._x, rng)
    x = search._x.copy()
    for stage in stages(encoded, x, rng):
        found.append(stage)
        if encoded.contains(x)[encoded.mandatory].all():
            search._x = x.copy()
        record()
    nodes = {node for stage in found for node in stage.nodes}
    size = max(map(len, nodes), default=0)
    for node in sorted(node for node in nodes if len(node) == size):
        chosen = encoded.mandatory | np.isin(encoded.order, node)
        if encoded.search(rng).enter(x, chosen.view(np.uint8)):
            search._x = encoded.recentre(x, rng)
            return True
    return size <= 1  # No set at all can be added.
