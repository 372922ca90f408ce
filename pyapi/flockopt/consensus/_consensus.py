"""The consensus stepper."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from flockopt import _checks
from flockopt._stepper import NetworkStepper
from flockopt.network._mixing import Mixing
from flockopt.network._network import Network, mixing_of, staying
from flockopt.network._spectrum import MIN_EFFORT
from flockopt_core.arrays import Floats
from flockopt_core.consensus import Rounds

METHODS = ("plain", "chebyshev", "push_sum")

# A thread must have about this many multiplications a round to earn back waking it.
_WORK_PER_THREAD = 300_000


def agent_values(values: ArrayLike) -> Floats:
    array = _checks.floats("values", values)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"values must have shape (n_agents, ...), got {array.shape}")
    return array


class Consensus(NetworkStepper):
    """Agents repeatedly mix their estimates with their neighbours', and approach the average.

    Parameters
    ----------
    values : array_like, shape (n, ...)
        Each agent's input: a number, a vector or any array.
    network : Network
        Who hears whom.
    method : {"plain", "chebyshev", "push_sum"}, default "plain"
        "plain" is ``x = network.weights @ x`` and needs a balanced network. "chebyshev" needs
        symmetric weights, and takes about the square root of the rounds. "push_sum" works on
        any strongly connected directed graph.
    allow_disconnected : bool, default False
        Accept networks that are not connected. Each group then finds its own average, and a
        changing network still finds the overall one if its links connect everyone over time.
    workers : int, default 1
        The most threads to use. Small networks use one. The result does not depend on it.

    Examples
    --------
    >>> import flockopt as fo
    >>> consensus = fo.Consensus([0.0, 3.0, 6.0], fo.Network.path(3))
    >>> consensus.step()
    array([1., 3., 5.])
    >>> consensus.update(values=[0.0, 3.0, 9.0])
    >>> consensus.step(100).round(6)
    array([4., 4., 4.])
    """

    def __init__(
        self,
        values: ArrayLike,
        network: Network,
        *,
        method: str = "plain",
        allow_disconnected: bool = False,
        workers: int = 1,
    ) -> None:
        inputs = agent_values(values)
        self._shape = inputs.shape
        self._inputs = inputs.reshape(len(inputs), -1)
        self._peak = abs(self._inputs).max(axis=0)
        self._method = _checks.option("method", method, METHODS)
        self._allow_disconnected = _checks.flag("allow_disconnected", allow_disconnected)
        self._workers = _checks.count("workers", workers, at_least=1)
        if self._allow_disconnected and method == "chebyshev":
            raise ValueError(
                "method='chebyshev' needs a connected network: drop allow_disconnected"
            )
        mixing = self._accept(network, self._shape[0])

        state = self._fresh(self._inputs)
        _checks.fits_in_memory(5 * state.nbytes, "consensus on these values")
        self._rounds = Rounds(mixing.layout.block, state.shape[1])
        self._rounds.accelerated = method == "chebyshev"
        self._connect(network, state)

    @property
    def nit(self) -> int:
        return self._rounds.nit

    @property
    def network(self) -> Network:
        """The network in use; `update` replaces it."""
        return self._network

    def update(self, *, values: ArrayLike | None = None, network: Network | None = None) -> None:
        """Replace the inputs, the network or both, and carry on from the present estimates.

        Each agent adds the change in its own input to its estimate, so the estimates follow the
        average of the latest inputs. This is dynamic consensus.

        Parameters
        ----------
        values : array_like, optional
            New inputs, shaped like the first.
        network : Network, optional
            A new network of the same agents.
        """
        if values is not None:
            inputs = _checks.floats("values", values, self._shape).reshape(self._inputs.shape)
        if network is not None and network is not self._network:
            self._accept(network, self._shape[0])
            self._connect(network, self._layout.to_agents(self._rounds.current))
        if values is not None:
            change = self._layout.to_rows(inputs - self._inputs)
            # Chebyshev's previous iterate moves too, or the change would count as momentum.
            self._rounds.buffers[:2, :, : change.shape[1]] += change
            self._inputs = inputs
            self._forget_spikes()

    def add_agents(self, values: ArrayLike, network: Network) -> None:
        """Let agents with these inputs, shape (k, ...), join after the present ones.

        `network` links the present agents followed by the newcomers.
        """
        inputs = _checks.floats("values", values, ("k", *self._shape[1:]))
        inputs = inputs.reshape(len(inputs), -1)
        state = np.vstack([self._layout.to_agents(self._rounds.current), self._fresh(inputs)])
        self._regroup(np.vstack([self._inputs, inputs]), network, state)

    def remove_agents(self, agents: ArrayLike, network: Network | None = None) -> None:
        """Let agents leave. The others keep their order, and approach their own average.

        `network` links those that remain; by default they keep the links among them.
        """
        kept = staying(agents, self._shape[0])
        network = self._network.subset(kept) if network is None else network
        inputs, state = self._inputs[kept], self._layout.to_agents(self._rounds.current)[kept]
        self._regroup(inputs, network, state)

    def _fresh(self, inputs: Floats) -> Floats:
        # Push-sum mixes one more column, of ones, and divides by it.
        if self._method == "push_sum":
            return np.column_stack([inputs, np.ones(len(inputs))])
        return inputs

    def _regroup(self, inputs: Floats, network: Network, state: Floats) -> None:
        block = self._accept(network, len(inputs)).layout.block
        _checks.fits_in_memory(5 * state.nbytes, "consensus on these values")
        # Leavers take more or less than their own inputs with them, so restore the sums.
        shares = np.ones((len(state), 1))
        if self._method == "push_sum":
            state *= len(state) / state[:, -1].sum()
            shares = state[:, -1:]
        values = state[:, : inputs.shape[1]]
        values += shares * (inputs - values).mean(axis=0)
        rounds = Rounds(block, state.shape[1])
        rounds.nit, rounds.accelerated = self.nit, self._rounds.accelerated
        self._rounds, self._inputs, self._shape = rounds, inputs, (len(inputs), *self._shape[1:])
        self._connect(network, state)
        self._forget_spikes()

    def _forget_spikes(self) -> None:
        """Rounding from an absurd input would stay in the average for ever: start afresh there."""
        size = abs(self._inputs).max(axis=0)
        spoiled = size < 1e-7 * self._peak
        self._peak = np.where(spoiled, size, np.maximum(size, self._peak))
        if spoiled.any():
            columns = np.flatnonzero(spoiled)
            self._rounds.buffers[:2, :, columns] = self._layout.to_rows(self._inputs)[:, columns]

    def _accept(self, network: Network, n_agents: int) -> Mixing:
        mixing = mixing_of(network, n_agents, "values")
        name = f"method={self._method!r}"
        if not self._allow_disconnected:
            mixing.require_connected("consensus")
        if self._method != "push_sum":
            mixing.require_balanced(name, "Use method='push_sum' with 'out_degree' weights.")
        elif not mixing.keeps_sum:
            raise ValueError(
                f"{name} needs weights whose columns sum to 1, but the network is unbalanced "
                "and only their rows do; build it with weights='out_degree'"
            )
        if self._method == "chebyshev" and not mixing.symmetric:
            raise ValueError(f"{name} needs symmetric weights, got directed ones; use 'plain'")
        return mixing

    def _connect(self, network: Network, state: Floats) -> None:
        layout = network._mixing.layout
        self._network, self._layout, self._rounds.block = network, layout, layout.block
        self._rounds.buffers[:2] = layout.to_rows(state)
        self._batch = 1

        starts = layout.row_starts
        entries = int(starts[-1])
        threads = min(self._workers, 256, max(1, entries * state.shape[1] // _WORK_PER_THREAD))
        cuts = np.searchsorted(starts, np.linspace(0, entries, threads + 1))
        self._shares = list(pairwise(cuts.tolist()))

        if self._rounds.accelerated:
            self._effort, self._gap, self._next_review = MIN_EFFORT, math.inf, self.nit

    def _review(self) -> None:
        """Fit Chebyshev's interval to the spectrum, as far as that is known by now."""
        lowest, highest, exact = self._network._mixing.spectrum.interval(self._effort)
        settled = self._gap < 1.05 * (1 - highest)
        if not settled:
            # An eigenvalue above the interval is only damped slowly, but one below it grows.
            lowest = lowest if exact else max(lowest - 0.04, -1.0)
            centre, radius = (highest + lowest) / 2, (highest - lowest) / 2
            self._rounds.recurrence = {"centre": centre, "radius": radius, "omega": 0.0}
        self._next_review = math.inf if exact or settled else self.nit + self._effort
        self._effort, self._gap = 2 * self._effort, 1 - highest

    def _run(self, rounds: int) -> None:
        if len(self._shares) == 1:
            self._rounds.run(rounds)
            return
        mine, *others = self._shares
        # The threads last for one batch, so a fork never inherits a pool without its threads.
        with ThreadPoolExecutor(len(others)) as pool:
            for _ in range(rounds):
                self._rounds.begin()
                jobs = [pool.submit(self._rounds.mix_rows, *share) for share in others]
                try:
                    self._rounds.mix_rows(*mine)
                finally:  # Ctrl-C must not leave half a round.
                    for job in jobs:
                        job.result()
                    self._rounds.finish()

    def _read(self, out: Floats) -> Floats:
        state = self._rounds.ratios() if self._method == "push_sum" else self._rounds.current
        return self._layout.to_agents(state.reshape(self._shape), out)
