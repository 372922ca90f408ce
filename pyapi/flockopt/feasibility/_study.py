"""The sensor study of Subramanian, DeLaurentis and Sun (2016), section 5."""

from dataclasses import dataclass, field

import numpy as np

from flockopt._input import checks
from flockopt._result import Result
from flockopt._stored import StoredResult
from flockopt.costs import Cost, Huber, stack
from flockopt.decentralized import minimize
from flockopt.feasibility._evolving import EvolvingProblem, Pivot
from flockopt.network import Network
from flockopt.sets import Box
from flockopt_core.support.arrays import Floats, Ints

_SENSORS, _CANDIDATES, _RADIUS, _NOISE = 100, 16, 0.145, 0.1
_READINGS, _LATE_READINGS = 200, 50


@dataclass(frozen=True, kw_only=True, eq=False)
class SensorCase(StoredResult):
    """One case of `sensor_study`.

    Attributes
    ----------
    sensors : ndarray of int
        Which sensors take part; the candidates are 100 to 115.
    result : Result
        Of dual averaging. In case d it covers only the rounds after the pivot.
    mean_loss : float
        For one reading of one sensor.
    error : float
        The distance from the estimate to the source.
    optimum_error : float
        The same for the exact minimiser, which is free of the tolerance of dual averaging.

    Examples
    --------
    >>> import flockopt as fo
    >>> [len(case.sensors) for case in fo.feasibility.sensor_study().cases.values()]
    [100, 116, 112, 112]
    """

    sensors: Ints = field(repr=False)
    result: Result = field(repr=False)
    mean_loss: float
    error: float
    optimum_error: float


@dataclass(frozen=True, kw_only=True, eq=False)
class SensorStudy(StoredResult):
    """What `sensor_study` returns.

    Attributes
    ----------
    source : ndarray, shape (2,)
    network : Network
        The 100 sensors followed by the 16 candidates.
    cost : Cost
        Each one's mean Huber loss.
    faulty : ndarray of bool, shape (116,)
    pivot : Pivot
    cases : dict of str to SensorCase
        "a": the 100 sensors. "b": with all the candidates. "c": with the admitted ones, from a
        cold start. "d": the same, carried on from case a.

    Examples
    --------
    >>> import flockopt as fo
    >>> int(fo.feasibility.sensor_study().faulty.sum())
    29
    """

    source: Floats
    network: Network
    cost: Cost
    faulty: np.ndarray = field(repr=False)
    pivot: Pivot
    cases: dict[str, SensorCase]


def sensor_study(
    *,
    bias: float = 0.0,
    method: str = "search",
    tol: float | None = None,
    seed: int | np.random.Generator | None = 0,
) -> SensorStudy:
    """Let 100 sensors locate a source, and then choose among 16 more.

    A quarter of each group is faulty, with ten times the variance. Sensors have 200 readings, and
    candidates 50. Cold starts are at the origin, a corner of the unit square that holds them all.

    Parameters
    ----------
    bias : float, default 0
        An offset in each coordinate of the faulty sensors' readings.
    method : {"search", "adaptive_random_projection"}, default "search"
        How the pivot selects.
    tol : float, optional
        As for `flockopt.minimize`.
    seed : int or numpy.random.Generator, default 0

    Examples
    --------
    >>> import flockopt as fo
    >>> study = fo.feasibility.sensor_study(seed=1)
    >>> bool(study.faulty[100 + study.pivot.admitted].any())
    False
    """
    bias, rng = checks.between("bias", bias, 0, 1e6), checks.generator(seed)
    network, source = _scatter(rng), rng.random(2)
    faulty = np.concatenate([rng.permutation(n) < n // 4 for n in (_SENSORS, _CANDIDATES)])
    noise = _NOISE * np.where(faulty, np.sqrt(10), 1)[:, None, None]
    readings = rng.normal(source + bias * faulty[:, None, None], noise, (len(faulty), _READINGS, 2))
    early = Huber(readings[:_SENSORS], 1.345 * _NOISE) / _READINGS
    late = Huber(readings[_SENSORS:, :_LATE_READINGS], 1.345 * _NOISE) / _LATE_READINGS
    cost = stack([early, late])

    def cold(sensors: Ints) -> EvolvingProblem:
        parts = cost.subset(sensors), network.subset(sensors)
        return EvolvingProblem(*parts, constraint=Box(0, 1), x0=[0, 0])

    def case(problem: EvolvingProblem, sensors: Ints) -> SensorCase:
        result = problem.solve(tol=tol, history=True)
        central = Network.complete(len(sensors))
        optimum = minimize(problem.cost, central, constraint=Box(0, 1), x0=result.x).x
        return SensorCase(
            sensors=sensors,
            result=result,
            mean_loss=problem.mean_loss,
            error=float(np.linalg.norm(problem.x - source)),
            optimum_error=float(np.linalg.norm(optimum - source)),
        )

    first, everyone = np.arange(_SENSORS), np.arange(len(faulty))
    evolving = cold(first)
    cases = {"a": case(evolving, first)}
    pivot = evolving.pivot(late, network, method=method, seed=rng)
    chosen = np.r_[first, _SENSORS + pivot.admitted]
    cases["b"], cases["c"] = case(cold(everyone), everyone), case(cold(chosen), chosen)
    cases["d"] = case(evolving, chosen)
    return SensorStudy(
        source=source, network=network, cost=cost, faulty=faulty, pivot=pivot, cases=cases
    )


def _scatter(rng: np.random.Generator) -> Network:
    """Connected sensors, followed by candidates that are each in range of one."""
    points = Network.random_geometric(_SENSORS, _RADIUS, seed=rng).positions
    assert points is not None
    while len(points) < _SENSORS + _CANDIDATES:
        point = rng.random(2)
        if np.linalg.norm(points[:_SENSORS] - point, axis=1).min() < _RADIUS:
            points = np.vstack([points, point])
    return Network.from_positions(points, _RADIUS, weights="max_degree")
