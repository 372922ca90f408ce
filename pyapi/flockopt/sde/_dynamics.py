"""The stepper for an ensemble of noisy paths."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from flockopt._input import checks, labels
from flockopt._problem.faults import raise_unless_diverged
from flockopt._running.exclusive import exclusive
from flockopt._running.stepper import DivergenceError, NetworkStepper
from flockopt._stored import Computed, Given, Table
from flockopt.costs._cost import Cost, as_cost
from flockopt.network._network import Network, in_order, labels_of, mixing_of
from flockopt.sde._analysis import curvature, settings
from flockopt.sde._graph import laplacian_of
from flockopt.sde._noise import IndependentNoise, StateNoise, as_noise, noise_matrix
from flockopt_core.costs.compiled import LANES
from flockopt_core.sde import ensemble, normals
from flockopt_core.sde.ensemble import ORIGIN, PLANES, SQUARES, SUM, WORK_PLANES, X, Z
from flockopt_core.support.arrays import Floats, aligned

SCHEMES = ("euler_maruyama", "sra1")
_NONE = np.empty((0, 0, 0, 0))
_WORK_PER_THREAD = 200_000  # Numbers to update; less than this does not earn back a thread.
_WORK_PER_SHARE = 20_000  # Nor does less than this earn back a call of the kernel.
_ROUNDING = 1e-12  # In t_final / dt, which must not add a step.


def _paths(plane: int) -> Computed:
    def put(dynamics: "Dynamics", paths: Floats) -> None:
        _to_lanes(paths, dynamics._states[:, plane])

    return Computed(lambda dynamics: dynamics._plane(plane), put)


def _random_states(dynamics: "Dynamics") -> np.ndarray:
    words = np.empty((dynamics._shape[0], 4), np.uint64)
    return _from_lanes(dynamics._streams.view(np.uint64), words)


class Dynamics(NetworkStepper):
    """Many sample paths of the noisy dynamics, one time step a round.

    With L the network's Laplacian::

        dx = -(gradient + gamma L x + L z) dt + noise
        dz = L x dt + noise

    `step` returns the agents' estimates on every path, with shape (n_paths, n, dim).

    Parameters
    ----------
    cost, network, x0, z0, gamma, noise, dt, scheme, n_paths, paths, seed, workers
        As for `simulate`.

    Examples
    --------
    >>> import flockopt as fo
    >>> dynamics = fo.sde.Dynamics(*fo.sde.example(), gamma=3.0)
    >>> dynamics.step(2000)[0, 0].round(6)
    array([ 1.098775, -2.745494])
    """

    _table = Table(
        cost=Given("_cost"),
        network=Given("_network"),
        noise=Given("_noise"),
        gamma=Given("gamma"),
        gradient_scale=Given("gradient_scale"),
        dt=Given("dt"),
        scheme=Given(lambda self: SCHEMES[self._second_order]),
        workers=Given(lambda self: len(self._work)),
        random_states=Given(_random_states),
        default_dt="_stable_dt",
        nit="_nit",
        statistics_since="_since",
        paths=Table(
            x=_paths(X),
            z=_paths(Z),
            x_at_reset=_paths(ORIGIN),
            sum_of_offsets=_paths(SUM),
            sum_of_squared_offsets=_paths(SQUARES),
        ),
    )

    def __init__(
        self,
        cost: Cost,
        network: Network,
        x0: ArrayLike | None = None,
        *,
        z0: ArrayLike | None = None,
        gamma: float | None = None,
        noise: Any = 0.0,
        dt: float | None = None,
        scheme: str = "euler_maruyama",
        n_paths: int = 1,
        paths: range | None = None,
        seed: int | np.random.Generator | None = 0,
        workers: int = 1,
    ) -> None:
        self._cost = cost = as_cost("cost", cost)._matched("cost", labels_of(network), None)
        agents = labels.of_agents(labels_of(network), cost._axes.rows)
        self._axes = labels.Axes([agents, labels.first(map(labels.columns_of, (cost, x0, z0)))])
        total = checks.count("n_paths", n_paths, at_least=1)
        chosen, n, dim = _chosen(paths, total), cost.n_agents, cost.dim
        mixing_of(network, n, "cost")
        self._network, self._laplacian = network, laplacian_of(network)
        self._allocate(chosen.stop - chosen.start, total, workers)
        self._second_order = checks.option("scheme", scheme, SCHEMES) == "sra1"
        x, z = (_start(*given, (total, n, dim), self._axes) for given in [("x0", x0), ("z0", z0)])
        checks.all_finite("the gradient of cost at x0", cost.gradient(x[0]))
        gamma, scale, self._stable_dt = settings(curvature(cost, x), self._laplacian, gamma)
        self._settings = gamma, scale, self._stable_dt if dt is None else checks.length("dt", dt)
        self._set_noise(noise)

        last = chosen.start + len(self._states) * LANES
        words = checks.generator(seed).integers(1, 2**64, (last, 4), np.uint64)
        _to_lanes(words[chosen], self._streams.view(np.uint64))
        _to_lanes(x[chosen], self._states[:, X])
        _to_lanes(z[chosen], self._states[:, Z])
        self._nit = 0
        self.reset_statistics()

    def _fit_steps(self, t_final: float) -> int:
        """How many steps end at `t_final`. They are shortened if `dt` does not divide it."""
        exact = t_final / self.dt
        steps = checks.count("t_final / dt", np.ceil(exact * (1 - _ROUNDING)))
        if steps > exact * (1 + _ROUNDING):
            self._settings = self.gamma, self.gradient_scale, t_final / steps
        return steps

    def _allocate(self, count: int, total: int, workers: int) -> None:
        """Make room for `count` of an ensemble's `total` paths."""
        n, dim, bundles = self._cost.n_agents, self._cost.dim, -(-count // LANES)
        workers = min(checks.count("workers", workers, at_least=1), bundles, 256)
        planes = (2 * PLANES + 3) * bundles + WORK_PLANES * workers
        size = 8 * LANES * n * dim * planes + 32 * total
        checks.fits_in_memory(size, f"{total:,} paths of {self._cost}")
        self._shape = count, n, dim
        self._states = aligned((bundles, PLANES, n, dim, LANES))
        self._streams = aligned((bundles, 4, LANES))
        self._backup = np.empty_like(self._states), np.empty_like(self._streams)
        self._work = aligned((workers, WORK_PLANES, n, dim, LANES))

    def _construct(self, cost: Cost, network: Network, random_states: Any, **given: Any) -> None:
        self._cost, self._network, self._laplacian = cost, network, network.laplacian
        self._settings = given["gamma"], given["gradient_scale"], given["dt"]
        self._second_order = given["scheme"] == "sra1"
        self._allocate(len(random_states), len(random_states), given["workers"])
        self._set_noise(given["noise"])
        _to_lanes(random_states, self._streams.view(np.uint64))

    def _set_noise(self, noise: Any) -> None:
        model = as_noise(noise)._matched(self._axes)
        if isinstance(model, StateNoise) and self._second_order:
            raise ValueError("scheme='sra1' needs additive noise, got a StateNoise")
        if isinstance(model, StateNoise):
            each = self._shape[0] + LANES + 2 * math.prod(self._shape[1:])
            checks.fits_in_memory(16 * model._count * each, f"noise of {model._count:,} sources")
        # A StateNoise hands the kernel finished increments, which pass through unscaled.
        additive = IndependentNoise(1.0) if isinstance(model, StateNoise) else model
        factors = additive._factors(self._laplacian, self._shape[2], *self._settings[:2])
        G = noise_matrix(factors)
        self._noise, self._diffusion = model, (_parts(G), G.shape[1] if G.nnz else 0)
        self._csr = _parts(self._laplacian)
        self._n_sources = model._count if isinstance(model, StateNoise) else G.shape[1]

    @property
    def nit(self) -> int:
        return self._nit

    @property
    def t(self) -> float:
        """The time reached."""
        return self._nit * self.dt

    @property
    def gamma(self) -> float:
        """The gain on disagreement."""
        return self._settings[0]

    @property
    def gradient_scale(self) -> float:
        """The factor on the gradients, which is 1 if `gamma` was given."""
        return self._settings[1]

    @property
    def dt(self) -> float:
        """The time step."""
        return self._settings[2]

    @property
    def n_sources(self) -> int:
        """How many Brownian motions drive a path."""
        return self._n_sources

    @property
    def x(self) -> Floats:
        """The mean of the estimates over the paths and the agents, shape (dim,)."""
        return self.x_agents.mean(axis=(0, 1))

    @property
    def z_agents(self) -> Floats:
        """The agents' integrators, shape (n_paths, n, dim)."""
        return self._plane(Z)

    @property
    def mean(self) -> Floats:
        """Each agent's mean over the paths and the steps since `reset_statistics`, (n, dim)."""
        return self._over_paths(self._path_means())

    @property
    def variance(self) -> Floats:
        """The variance that goes with `mean`, shape (n, dim)."""
        count, means = max(self._nit - self._since, 1), self._path_means()
        within = self._states[:, SQUARES] / count - (self._states[:, SUM] / count) ** 2
        between = (means - self._over_paths(means)[..., None]) ** 2
        return self._over_paths(np.maximum(within, 0) + between)

    def _path_means(self) -> Floats:
        return self._states[:, ORIGIN] + self._states[:, SUM] / max(self._nit - self._since, 1)

    def _over_paths(self, by_lane: Floats) -> Floats:
        """The mean over the paths, without the spare lanes."""
        last = by_lane[-1, ..., : (self._shape[0] - 1) % LANES + 1]
        return (by_lane[:-1].sum(axis=0).sum(axis=-1) + last.sum(axis=-1)) / self._shape[0]

    def reset_statistics(self) -> None:
        """Start `mean` and `variance` afresh, as after a burn-in."""
        self._states[:, ORIGIN], self._states[:, SUM:], self._since = (
            self._states[:, X],
            0.0,
            self._nit,
        )

    @exclusive
    def update(
        self, *, cost: Cost | None = None, network: Network | None = None, noise: Any = None
    ) -> None:
        """Replace the cost, the network or the noise. The gain and the time step stay."""
        n, dim = self._shape[1:]
        if cost is not None and (as_cost("cost", cost).n_agents, cost.dim) != (n, dim):
            raise ValueError(f"cost must have n_agents={n} and dim={dim}, got {cost}")
        if cost is not None:
            known = labels.merged([self._axes, self._cost._axes])
            cost = cost._matched("cost", known.rows, known.columns)
        before = self._laplacian
        if network is not None:
            network = in_order(network, labels_of(self._network), self._axes.rows)
            mixing_of(network, n, "cost")
            self._laplacian = laplacian_of(network)
        try:
            self._set_noise(self._noise if noise is None else noise)
        except (TypeError, ValueError):
            self._laplacian = before
            raise
        self._cost, self._batch = cost or self._cost, 1
        self._network = self._network if network is None else network

    @exclusive
    def drive(self, increments: ArrayLike, areas: ArrayLike | None = None) -> Floats:
        """Step with Brownian increments of your own, in place of random ones.

        Parameters
        ----------
        increments : array_like, shape (steps, n_paths, n_sources)
            Each has the variance `dt`. With additive noise the sources are a flattened
            (1 or 2, n, dim) array: for independent noise, those of x and then those of z.
        areas : array_like, optional
            For "sra1": the integral over each step of the increment so far, shaped like
            `increments`. Without them that scheme's strong order is 1.

        Returns
        -------
        ndarray, shape (n_paths, n, dim)
        """
        dW = checks.floats("increments", increments, ("steps", self._shape[0], self._n_sources))
        if areas is not None and not self._second_order:
            raise ValueError("areas are for scheme='sra1'")
        dV = 0 * dW
        if areas is not None:
            dV = math.sqrt(3) * (2 * checks.floats("areas", areas, dW.shape) / self.dt - dW)
        standard = np.concatenate([dW, dV], axis=2) / math.sqrt(self.dt)
        batch = max(1, 2**20 // standard[0].size)
        for start in range(0, len(dW), batch):
            self._attempt(len(part := standard[start : start + batch]), part)
        return self.x_agents

    def _run(self, rounds: int) -> None:
        self._attempt(rounds, None)

    def _attempt(self, steps: int, supplied: Floats | None) -> None:
        """Do all the steps, or none: bundles must not be left at different times."""
        nit, saved = self._nit, list[slice]()

        def save(share: slice) -> None:
            self._backup[0][share] = self._states[share]
            self._backup[1][share] = self._streams[share]
            saved.append(share)

        try:
            if not isinstance(self._noise, StateNoise):
                self._kernel(steps, supplied, save)  # Each thread saves its own shares.
            else:
                save(slice(None))
                for k in range(steps):
                    self._state_noise_step(self._noise, None if supplied is None else supplied[k])
        except BaseException:
            for share in saved:
                self._states[share], self._streams[share] = (kept[share] for kept in self._backup)
            self._nit = nit
            raise

    def _state_noise_step(self, model: StateNoise, given: Floats | None) -> None:
        if given is None:
            drawn = np.empty((len(self._streams), 2, (self._n_sources + 1) // 2, LANES))
            for stream, out in zip(self._streams, drawn, strict=True):
                normals.fill(stream, out)
            by_path = drawn.reshape(len(drawn), -1, LANES).swapaxes(1, 2)
            given = by_path.reshape(len(drawn) * LANES, -1)
        moves = model._increments(self.t, self.x_agents, self.z_agents, given[:, : self._n_sources])
        self._kernel(1, np.hstack([moves, 0 * moves])[None], lambda share: None)

    def _kernel(self, steps: int, supplied: Floats | None, save: Callable[[slice], None]) -> None:
        gradient = self._cost._c_lanes
        lanes = _NONE
        if supplied is not None:
            lanes = np.empty((len(self._states), steps, supplied.shape[2], LANES))
            _to_lanes(supplied.transpose(1, 0, 2), lanes)

        def work_on(worker: int) -> int:
            fault = 0
            while not fault and (share := next(shares, None)):
                save(share)
                fault = ensemble.run(
                    self._states[share],
                    self._streams[share],
                    steps,
                    self._csr,
                    gradient.handle,
                    self._diffusion,
                    self._settings,
                    self._second_order,
                    lanes[share],
                    self._work[worker],
                )
            raise_unless_diverged(fault)  # Here, because a callback's error belongs to its thread.
            return fault

        size = steps * self._states[0, X].size  # Of one bundle's work.
        threads = min(len(self._work), max(1, len(self._states) * size // _WORK_PER_THREAD))
        shares = iter(_shares(len(self._states), threads, max(1, _WORK_PER_SHARE // size)))
        if threads == 1:
            faults = [work_on(0)]
        else:
            with ThreadPoolExecutor(threads - 1) as pool:
                others = pool.map(work_on, range(1, threads))
                faults = [work_on(0), *others]
        if any(faults):
            raise DivergenceError(self._blown_up(self.t + steps * self.dt))
        self._nit += steps

    def _blown_up(self, t: float) -> str:
        dt = min(self._stable_dt, self.dt / 2)
        return f"The paths blew up by t={t:.4g}. Try dt={dt:.2g}, or else a larger gamma or none."

    def _plane(self, plane: int, out: Floats | None = None) -> Floats:
        return _from_lanes(self._states[:, plane], np.empty(self._shape) if out is None else out)

    def _read(self, out: Floats) -> Floats:
        return self._plane(X, out)


def _parts(matrix: sparse.csr_array) -> ensemble.Csr:
    return np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64), matrix.data


def _shares(bundles: int, threads: int, least: int) -> list[slice]:
    """Runs of bundles, for threads to take as they become free.

    They shrink toward the end, so that the threads finish together even if one is slowed.
    """
    shares, start = [], 0
    while start < bundles:
        length = bundles if threads == 1 else max(least, (bundles - start) // (2 * threads))
        shares.append(slice(start, start := start + length))
    return shares


def _chosen(paths: range | None, total: int) -> slice:
    own = range(total) if paths is None else checks.instance("paths", paths, range, "a range")
    if own.step != 1 or not 0 <= own.start < own.stop <= total:
        raise ValueError(f"paths must be a run of one or more in range({total}), got {own}")
    return slice(own.start, own.stop)


def _start(name: str, value: ArrayLike | None, shape: tuple[int, ...], axes: labels.Axes) -> Floats:
    given = checks.floats(
        name, 0.0 if value is None else labels.matched_from_end(name, value, axes)
    )
    if given.shape not in [shape[k:] for k in range(4)]:
        raise ValueError(f"{name} must have shape {shape} or a tail of it, got {given.shape}")
    return np.broadcast_to(given, shape)


def _to_lanes(by_path: np.ndarray, out: np.ndarray) -> None:
    """From (paths, ...) to (bundles, ..., LANES). Spare lanes repeat the last path."""
    bundles, (whole, rest) = np.moveaxis(out, -1, 1), divmod(len(by_path), LANES)
    bundles[:whole] = by_path[: whole * LANES].reshape(bundles[:whole].shape)
    if rest:
        bundles[whole, :rest], bundles[whole, rest:] = by_path[-rest:], by_path[-1]


def _from_lanes(by_lane: np.ndarray, out: np.ndarray) -> np.ndarray:
    """The inverse of `_to_lanes`."""
    bundles, (whole, rest) = np.moveaxis(by_lane, -1, 1), divmod(len(out), LANES)
    out[: whole * LANES].reshape(bundles[:whole].shape)[...] = bundles[:whole]
    if rest:
        out[-rest:] = bundles[whole, :rest]
    return out
