"""The information consensus filter."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._running.exclusive import exclusive
from flockopt._running.stepper import NetworkStepper
from flockopt._stored import Record
from flockopt.network._mixing import Mixing
from flockopt.network._network import Network, in_order, labels_of, mixing_of
from flockopt.sensing._inputs import by_label, observation
from flockopt_core.arrays import Floats
from flockopt_core.sensing.filter import Filter


class InformationFilter(NetworkStepper):
    """Agents fuse noisy measurements of fixed states, each talking only to its neighbours.

    Each agent adds its own measurements to its share of the information, and rounds average the
    shares. Their sum is always what a centralised filter would hold, so nothing is lost or counted
    twice however few rounds there are between measurements. No prior is needed; to use one, let
    one agent `observe` it.

    Parameters
    ----------
    n_states : int
        The number m of states, such as landmarks.
    dim : int
        The dimension of each.
    network : Network
        It must be connected and balanced.
    allow_disconnected : bool, default False
        Accept networks that connect the agents only over time.

    Examples
    --------
    >>> import flockopt as fo
    >>> fusion = fo.sensing.InformationFilter(2, 1, fo.Network.path(2))
    >>> seen = [[True, False], [True, False]]
    >>> fusion.observe([[[1.0], [0.0]], [[4.0], [0.0]]], information=[[1.0]], seen=seen)
    >>> fusion.step()[0]  # Agent 0's estimates; nobody has seen state 1.
    array([[2.5],
           [nan]])
    """

    def __init__(
        self, n_states: int, dim: int, network: Network, *, allow_disconnected: bool = False
    ) -> None:
        m, p = (
            checks.count("n_states", n_states, at_least=1),
            checks.count("dim", dim, at_least=1),
        )
        self._shape = getattr(network, "n_agents", 0), m, p
        self._allow_disconnected = checks.flag("allow_disconnected", allow_disconnected)
        mixing = self._accept(network)
        checks.fits_in_memory(40 * self._shape[0] * m * p * (p + 1), "this filter")
        self._network, self._kernel = network, Filter(mixing.block, mixing.n_total, m, p)

    def _record(self) -> Record:
        return {
            "n_states": self._shape[1],
            "dim": self._shape[2],
            "network": self._network,
            "allow_disconnected": self._allow_disconnected,
            "shares": record_shares(self._kernel),
        }

    def _restore(self, shares: Record, **problem: Any) -> None:
        InformationFilter.__init__(self, **problem)
        resume_shares(self._kernel, **shares)

    @property
    def nit(self) -> int:
        return self._kernel.nit

    @property
    def x(self) -> Floats:
        """The centralised estimates, shape (m, dim), which the agents' own approach.

        A state is NaN until measurements determine it in every direction.
        """
        return self._kernel.x

    @property
    def information(self) -> Floats:
        """The centralised information matrices, shape (m, dim, dim)."""
        return self._kernel.information

    @property
    def information_agents(self) -> Floats:
        """Each agent's view of `information`, shape (n, m, dim, dim)."""
        return self._kernel.information_agents

    def observe(
        self, measurements: ArrayLike, seen: ArrayLike | None = None, *, information: ArrayLike
    ) -> None:
        """Let each agent add its own measurements. Call `step` to spread them.

        Parameters
        ----------
        measurements : array_like, shape (n, m, dim)
            What agent s measured state i to be.
        seen : array_like of bool, shape (n, m), optional
            Which measurements exist; all by default. The others may hold NaN.
        information : array_like, shape (n, m, dim, dim) or (dim, dim)
            The inverse covariance of each measurement. It may be singular.
        """
        if not self._kernel.observe(measurements, seen, information):
            self._convert_and_observe(measurements, seen, information)

    @exclusive
    def _convert_and_observe(self, measurements: Any, seen: Any, information: Any) -> None:
        known = labels.merged([[labels_of(self._network)], self._axes])
        measurements, seen, information, axes = by_label(measurements, seen, information, known)
        given = checks.real_array("information", information)
        if not self._kernel.observe(*observation(measurements, seen, given, self._shape)):
            raise RuntimeError("this filter is in the middle of a step, and cannot observe")
        self._axes = axes

    def step(self, rounds: int = 1, out: Floats | None = None) -> Floats:
        estimates = self._kernel.step(rounds, out)
        return super().step(rounds, out) if estimates is None else estimates

    step.__doc__ = NetworkStepper.step.__doc__

    @exclusive
    def update(self, *, network: Network) -> None:
        """Replace the network by another of the same agents."""
        network = in_order(network, labels_of(self._network))
        self._kernel.block, self._network = self._accept(network).block, network

    def _accept(self, network: Network) -> Mixing:
        mixing = mixing_of(network, self._shape[0], "the filter")
        mixing.require_averaging("InformationFilter", self._allow_disconnected)
        return mixing

    @exclusive
    def _advance(self, rounds: int, deadline: float = math.inf) -> None:
        try:
            self._kernel.busy = True  # Other threads' calls now wait for the lock.
            super()._advance(rounds, deadline)
        finally:
            self._kernel.busy = False

    def _run(self, rounds: int) -> None:
        self._kernel.run(rounds)

    def _read(self, out: Floats) -> Floats:
        if self._kernel.step(0, out) is None:
            out[...] = self._kernel.x_agents
        return out


def record_shares(kernel: Filter) -> Record:
    """Each agent's share: information matrices (n, m, p, p) and information vectors (n, m, p)."""
    p, beliefs = kernel.p, kernel.shares[: kernel.n].reshape(kernel.n, kernel.m, -1)
    rows, columns = np.tril_indices(p)
    matrices = np.empty((kernel.n, kernel.m, p, p))
    matrices[..., rows, columns] = matrices[..., columns, rows] = beliefs[..., :-p]
    return {"nit": kernel.nit, "matrices": matrices, "vectors": beliefs[..., -p:].copy()}


def resume_shares(kernel: Filter, nit: int, matrices: Floats, vectors: Floats) -> None:
    kernel.nit, (rows, columns) = nit, np.tril_indices(kernel.p)
    beliefs = np.concatenate([matrices[..., rows, columns], vectors], axis=-1)
    kernel.shares[: kernel.n] = beliefs.reshape(kernel.n, -1)
