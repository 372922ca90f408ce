"""An ensemble in one call."""

import math
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._result import Status
from flockopt._running.run import Run
from flockopt._running.stepper import DivergenceError
from flockopt._stored import StoredResult
from flockopt.costs import Cost
from flockopt.network import Network
from flockopt.sde._dynamics import Dynamics
from flockopt.sde._noise import StateNoise
from flockopt_core.support.arrays import Floats

# In its second half. A stable run grows at most like a low power of time, unless its noise does.
_MOST_GROWTH = 30


def _square_error(of: "SDEHistory | SDEResult", point: ArrayLike) -> Floats:
    point = labels.matched("point", point, of._axes[-1:])
    offset = of.mean - checks.floats("point", point, of.mean.shape[-1:])
    return (of.variance + offset**2).sum(axis=(-2, -1))


@dataclass(frozen=True, kw_only=True, eq=False)
class SDEHistory(StoredResult):
    """The ensemble at some times.

    Attributes
    ----------
    t : ndarray, shape (k,)
    mean, variance : ndarray, shape (k, n, dim)
        Over the paths.
    paths : ndarray, shape (k, n_paths, n, dim), or None
        Present if ``keep_paths=True`` was passed.

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.sde.simulate(*fo.sde.example(), dt=0.1, t_final=0.2, history=True).history.t
    array([0. , 0.1, 0.2])
    """

    t: Floats
    mean: Floats
    variance: Floats
    paths: Floats | None

    def mean_square_error(self, point: ArrayLike) -> Floats:
        """The mean squared distance from `point`, summed over the agents, at each time."""
        return _square_error(self, point)


@dataclass(frozen=True, kw_only=True, eq=False)
class SDEResult(StoredResult):
    """What `simulate` returns.

    Attributes
    ----------
    success : bool
        Whether the run reached `t_final` without blowing up. It says nothing of convergence.
    status : Status
    message : str
    nit : int
        Time steps done.
    t, gamma, gradient_scale, dt : float
        The time reached, and the settings used.
    x_final, z_final : ndarray, shape (n_paths, n, dim)
    mean, variance : ndarray, shape (n, dim)
        Of x, over all paths and all steps after the burn-in.
    history : SDEHistory or None

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.sde.simulate(*fo.sde.example(), gamma=3, dt=0.2, t_final=50).status
    <Status.DIVERGED: 3>
    """

    success: bool
    status: Status
    message: str
    nit: int
    t: float
    gamma: float
    gradient_scale: float
    dt: float
    x_final: Floats = field(repr=False)
    z_final: Floats = field(repr=False)
    mean: Floats = field(repr=False)
    variance: Floats = field(repr=False)
    history: SDEHistory | None = field(default=None, repr=False)

    def mean_square_error(self, point: ArrayLike) -> float:
        """The mean squared distance from `point`, summed over the agents, after the burn-in."""
        return float(_square_error(self, point))


def simulate(
    cost: Cost,
    network: Network,
    x0: ArrayLike | None = None,
    *,
    z0: ArrayLike | None = None,
    gamma: float | None = None,
    noise: Any = 0.0,
    dt: float | None = None,
    t_final: float = 20.0,
    burn_in: float | None = None,
    scheme: str = "euler_maruyama",
    n_paths: int = 1,
    paths: range | None = None,
    history: bool = False,
    keep_paths: bool = False,
    record_every: int | None = None,
    max_time: float | None = None,
    progress: bool = False,
    seed: int | np.random.Generator | None = 0,
    workers: int = 1,
) -> SDEResult:
    """Simulate agents that seek the minimiser of the sum of their costs under persistent noise.

    Parameters
    ----------
    cost : Cost
    network : Network
        Strongly connected, with balanced edge weights; see `balance`.
    x0, z0 : float or array_like, shape (dim,), (n, dim) or (n_paths, n, dim), optional
        The start; zero by default.
    gamma : float, optional
        The gain on disagreement. By default it is 3, and the gradients are scaled down to suit.
    noise : float, IndependentNoise, SharedNoise, LinkNoise or StateNoise, default 0
        A number is independent noise of that size on x and on z.
    dt : float, optional
        The time step. The default is stable, but too long for accurate statistics.
    t_final : float, default 20
        The run ends there. If `dt` does not divide it, all steps are shortened until it does.
    burn_in : float, optional
        The time that the result's statistics leave out; half of `t_final` by default.
    scheme : {"euler_maruyama", "sra1"}, default "euler_maruyama"
        "sra1" has strong order 1.5 and weak order 2, for additive noise, at about twice the cost.
    n_paths : int, default 1
    paths : range, optional
        Simulate only these of the `n_paths`, to share an ensemble among processes.
    history : bool, default False
        Record the ensemble's mean and variance along the way.
    keep_paths : bool, default False
        Record the paths too.
    record_every : int, optional
        Steps between records; by default, enough for about 500.
    max_time : float, optional
        The most seconds.
    progress : bool, default False
        Show a progress bar (needs the ``progress`` extra).
    seed : int or numpy.random.Generator, default 0
        A path depends on it and on its own number, and on nothing else about the run.
    workers : int, default 1
        The most threads to use.

    Returns
    -------
    SDEResult

    Examples
    --------
    >>> import flockopt as fo
    >>> result = fo.sde.simulate(*fo.sde.example(), gamma=3.0, noise=0.2, dt=0.01, n_paths=100)
    >>> result.x_final.shape, result.mean.mean(axis=0).round(1)
    ((100, 4, 2), array([ 1.1, -2.7]))
    """
    run = Run(0.0, 0, max_time, history, progress)
    keep_paths, t_final = (
        checks.flag("keep_paths", keep_paths),
        checks.number("t_final", t_final, at_least=0),
    )
    burn_in = t_final / 2 if burn_in is None else checks.between("burn_in", burn_in, 0, t_final)
    options = {"gamma": gamma, "noise": noise, "dt": dt, "n_paths": n_paths, "workers": workers}
    dynamics = Dynamics(cost, network, x0, z0=z0, paths=paths, scheme=scheme, seed=seed, **options)
    run.max_iter = steps = dynamics._fit_steps(t_final)
    burnt_in, halfway = round(burn_in / dynamics.dt), (steps + 1) // 2
    every = (
        steps // 500 + 1
        if record_every is None
        else checks.count("record_every", record_every, at_least=1)
    )
    recording = run.history or keep_paths
    if recording:
        kept = math.prod(dynamics._shape[1:]) * (2 + keep_paths * dynamics._shape[0])
        checks.fits_in_memory(16 * kept * (steps // every + 2), "this history")

    growth = math.inf if isinstance(dynamics._noise, StateNoise) else _MOST_GROWTH
    records, size, failure = [], abs(dynamics.z_agents).max(), ""
    with run.bar() as show:
        while True:
            nit, x = dynamics.nit, dynamics.x_agents
            over = bool(failure) or run.is_over(nit)
            if recording and (nit % every == 0 or over) and not failure:
                records.append(
                    (dynamics.t, x.mean(axis=0), x.var(axis=0), x if keep_paths else None)
                )
            if nit == burnt_in and not failure:
                dynamics.reset_statistics()
            if nit <= halfway:
                size = max(size, abs(x).max())
            elif not failure and size and abs(x).max() > growth * size:
                over, failure = True, dynamics._blown_up(dynamics.t)
            if over:
                break
            stops = steps, burnt_in, halfway, (nit // every + 1) * every if recording else steps
            pause = min(run.deadline, perf_counter() + 0.5)
            try:
                dynamics._advance(min(stop for stop in stops if stop > nit) - nit, pause)
            except DivergenceError as error:
                failure = str(error)
            show(dynamics.nit, f"t = {dynamics.t:.4g}")

    status, message = Status.CONVERGED, f"Reached t={dynamics.t:.4g} in {nit} steps."
    if failure:
        status, message = Status.DIVERGED, failure
    elif nit < steps:
        status, message = (
            Status.TIME_LIMIT,
            f"Reached max_time at t={dynamics.t:.4g}. Raise max_time.",
        )
    recorded = None
    if recording:
        t, mean, variance, kept_paths = (np.array(column) for column in zip(*records, strict=True))
        recorded = SDEHistory(
            t=t, mean=mean, variance=variance, paths=kept_paths if keep_paths else None
        )
    with np.errstate(over="ignore", invalid="ignore"):
        result = SDEResult(
            success=status == Status.CONVERGED,
            status=status,
            message=message,
            nit=nit,
            t=dynamics.t,
            gamma=dynamics.gamma,
            gradient_scale=dynamics.gradient_scale,
            dt=dynamics.dt,
            x_final=x,
            z_final=dynamics.z_agents,
            mean=dynamics.mean,
            variance=dynamics.variance,
            history=recorded,
        )
    for part in filter(None, (result, recorded)):
        vars(part)["_axes"] = dynamics._axes
    return result
