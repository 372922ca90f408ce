"""The information consensus filter."""

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._input.checks import Flags
from flockopt._running.exclusive import exclusive
from flockopt._running.stepper import NetworkStepper
from flockopt.network._network import Network, mixing_of
from flockopt.sensing._inputs import information_matrices, sightings
from flockopt_core.arrays import Floats
from flockopt_core.consensus import Rounds
from flockopt_core.network import Block
from flockopt_core.sensing.filter import add_all, estimate_all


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
        block, self._n_total = self._accept(network), network._mixing.n_total
        checks.fits_in_memory(40 * self._shape[0] * m * p * (p + 1), "this filter")
        self._rounds = Rounds(block, m * p * (p + 3) // 2)
        high, low = np.maximum(*np.indices((p, p))), np.minimum(*np.indices((p, p)))
        self._unpack = high * (high + 1) // 2 + low

    @property
    def nit(self) -> int:
        return self._rounds.nit

    @property
    def x(self) -> Floats:
        """The centralised estimates, shape (m, dim), which the agents' own approach.

        A state is NaN until measurements determine it in every direction.
        """
        return self._estimates(self._beliefs.sum(axis=0), np.empty(self._shape[1:]))

    @property
    def information(self) -> Floats:
        """The centralised information matrices, shape (m, dim, dim)."""
        return self._beliefs.sum(axis=0).take(self._unpack, axis=-1)

    @property
    def information_agents(self) -> Floats:
        """Each agent's view of `information`, shape (n, m, dim, dim)."""
        return self._n_total * self._beliefs.take(self._unpack, axis=-1)

    @exclusive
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
        values, mask = sightings(measurements, seen, self._shape)
        shape = (*self._shape, self._shape[2])
        self._add(values, information_matrices("information", information, shape, mask), mask)

    @exclusive
    def update(self, *, network: Network) -> None:
        """Replace the network by another of the same agents."""
        self._rounds.block = self._accept(network)

    def _accept(self, network: Network) -> Block:
        mixing = mixing_of(network, self._shape[0], "the filter")
        mixing.require_averaging("InformationFilter", self._allow_disconnected)
        return mixing.block

    @property
    def _beliefs(self) -> Floats:
        return self._rounds.current[: self._shape[0]].reshape(*self._shape[:2], -1)

    def _add(self, measurements: Floats, information: Floats, seen: Flags) -> None:
        p, flags = self._shape[2], seen.ravel().view(np.uint8)
        beliefs = self._beliefs.reshape(seen.size, -1)
        add_all(beliefs, measurements.reshape(-1, p), information.reshape(-1, p, p), flags)

    def _estimates(self, beliefs: Floats, out: Floats) -> Floats:
        direct = out if out.flags.c_contiguous else np.empty(out.shape)
        estimate_all(beliefs.reshape(-1, beliefs.shape[-1]), direct.reshape(-1, self._shape[2]))
        if direct is not out:
            out[...] = direct
        return out

    def _run(self, rounds: int) -> None:
        self._rounds.run(rounds)

    def _read(self, out: Floats) -> Floats:
        return self._estimates(self._beliefs, out)
