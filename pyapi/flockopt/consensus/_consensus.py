"""The consensus stepper."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._input.labels import Axes, Labels
from flockopt._running.exclusive import ON_ENTRY, enter, exclusive
from flockopt._running.lending import NumbaType, refuse_if, under_lock
from flockopt._stored import Given, Table
from flockopt.consensus._tables import STATE
from flockopt.network._links import Links, Mail, checked_links
from flockopt.network._network import AnyNetwork, Network, group_of, in_order, labels_of, mixing_of
from flockopt.network._spectrum import MIN_EFFORT
from flockopt.network._steppers import WiredStepper
from flockopt.network._wiring import TRAFFIC, Wiring
from flockopt_core.consensus.rounds import SPOILING_FALL, Method, Rounds
from flockopt_core.support.arrays import Floats, Ints
from flockopt_core.support.loans import Loan

METHODS = {
    "plain": Method.PLAIN,
    "chebyshev": Method.CHEBYSHEV,
    "push_sum": Method.PLAIN,
    "robust": Method.ROBUST,
    "gossip": Method.GOSSIP,
    "max": Method.MAXIMUM,
}

# A thread must have about this many multiplications a round to earn back waking it.
_WORK_PER_THREAD = 300_000

# An estimate of the spectrum that is not exact lies inside it. Its lower end gets this much room,
# and its gap counts as known once more effort shrinks it by less than this factor.
_LOWER_MARGIN, _SETTLED = 0.04, 1.05


def agent_values(values: ArrayLike, network: object) -> tuple[Floats, Axes]:
    """The values in the order of the network's agents, and the labels of their axes."""
    group = group_of(network)
    inner = labels.merged(group.gather(labels.of(values)[1:]))
    return group.all_or_none(_checked, values, labels_of(network), Axes([None, *inner]))


def _checked(
    values: ArrayLike, agents: Labels, axes: Axes, shape: checks.Shape | None = None
) -> tuple[Floats, Axes]:
    if type(values) is not np.ndarray or values.dtype.hasobject:
        wanted = Axes([labels.of_agents(agents, axes.rows), *axes[1:]])
        values = labels.matched("values", values, wanted)
        axes = labels.merged([labels.of(values), axes])
    array = checks.floats("values", values, shape)
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"values must have shape (n_agents, ...), got {array.shape}")
    return array, axes


class Consensus(WiredStepper):
    """Agents repeatedly mix their estimates with their neighbours', and approach the average.

    Parameters
    ----------
    values : array_like, shape (n, ...)
        Each agent's input: a number, a vector or any array.
    network : Network
        Who hears whom.
    method : {"plain", "chebyshev", "push_sum", "robust", "gossip", "max"}, default "plain"
        "plain" is ``x = network.weights @ x`` and needs a balanced network. "chebyshev" needs
        symmetric weights, and takes about the square root of the rounds. "push_sum" works on
        any strongly connected directed graph, and "robust" does so even if messages are lost or
        late. "gossip" averages random pairs of neighbours. "max" finds the maximum instead.
    links : Links, optional
        Faults to simulate. "chebyshev" and "push_sum" would not survive them, and refuse.
    allow_disconnected : bool, default False
        Accept networks that are not connected. Each group then finds its own average, and a
        changing network still finds the overall one if its links connect everyone over time.
    workers : int, default 1
        The most threads to use. Small networks use one. The result does not depend on it.
    seed : int or numpy.random.Generator, default 0
        For the pairs of "gossip".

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

    _rounds: Rounds
    _effort, _gap = MIN_EFFORT, math.inf

    _table = Table(
        values=Given(lambda self: self._inputs.reshape(self._shape)),
        network=Given("network"),
        method=Given("_method"),
        links=Given("_wiring.links"),
        allow_disconnected=Given("_allow_disconnected"),
        workers=Given("_workers"),
        key=Given("_key"),
        nit=Given("nit"),
        traffic=TRAFFIC,
        state=STATE,
    )

    def __init__(
        self,
        values: ArrayLike,
        network: AnyNetwork,
        *,
        method: str = "plain",
        links: Links | None = None,
        allow_disconnected: bool = False,
        workers: int = 1,
        seed: int | np.random.Generator | None = 0,
    ) -> None:
        inputs, self._axes = agent_values(values, network)
        self._shape = inputs.shape
        self._inputs = inputs.reshape(len(inputs), -1)
        self._method = checks.option("method", method, METHODS)
        self._weighted = method in ("push_sum", "robust")
        self._allow_disconnected = checks.flag("allow_disconnected", allow_disconnected)
        self._workers = checks.count("workers", workers, at_least=1)
        if self._allow_disconnected and method == "chebyshev":
            raise ValueError(
                "method='chebyshev' needs a connected network: drop allow_disconnected"
            )
        links = checked_links(links, network, self._axes.rows)
        if links and method in ("chebyshev", "push_sum"):
            raise ValueError(f"method={method!r} needs perfect links, got {links}; use 'robust'")
        wiring = self._wire(network, self._inputs.shape, links, None)
        seed = checks.random_seed(seed)
        self._key = wiring.mixing.group.gather(checks.key(seed))[0] if method == "gossip" else 0
        self._connect(wiring, self._fresh(self._inputs), 0, np.zeros(self._inputs.shape[1]))

    def _construct(self, key: int, nit: int, **arguments: Any) -> None:
        Consensus.__init__(self, **arguments)
        self._key = key
        self._connect(self._wiring, self._state(), nit, self._rounds.peak)

    def update(self, *, values: ArrayLike | None = None, network: AnyNetwork | None = None) -> None:
        """Replace the inputs, the network or both, and carry on from the present estimates.

        Each agent adds the change in its own input to its estimate, so the estimates follow the
        average of the latest inputs. This is dynamic consensus. With "max", they follow the largest
        input there has ever been.

        Parameters
        ----------
        values : array_like, optional
            New inputs, shaped like the first.
        network : Network, optional
            A new network of the same agents.
        """
        if ON_ENTRY:
            enter(self)
        with self._lock:
            fallen = self._rounds.replace(values) if network is None and self._quick else None
            if fallen is False:
                return
            if (fallen or self._update(values, network)) and self._wiring.mixing.sees_everyone:
                self._forget_spikes()

    _numba_type_ = NumbaType("flockopt.consensus._in_numba")

    def _lend(self) -> Loan:
        def tidy() -> None:
            if self._rounds.fallen:
                self._forget_spikes()

        refuse_if(not self._quick, "MPI or more than one worker")
        refuse_if(self._method == "chebyshev", "method='chebyshev'")
        refuse_if(len(self._shape) > 2, "a matrix for each agent")
        return under_lock(self._lock, lambda: self._rounds.lend(), tidy)

    def _update(self, values: ArrayLike | None, network: AnyNetwork | None) -> bool:
        names, axes = self._wiring.mixing.labels, self._axes
        if network is not None and network is not self.network:
            network = in_order(network, names, axes.rows)
        if values is not None:
            names = names if network is None else labels_of(network)
            inputs, axes = self._group.all_or_none(_checked, values, names, axes, self._shape)
        if network is not None and network is not self.network:
            wiring = self._wire(network, self._inputs.shape, self._wiring.links, self._wiring)
            state = self._state()
            if self._method == "robust":  # What is under way on the old links would be lost.
                self._balance(state, self._inputs)
            self._connect(wiring, state, self.nit, self._rounds.peak)
        self._axes = axes
        return values is not None and not self._group.all(not self._rounds.replace(inputs))

    @exclusive
    def add_agents(self, values: ArrayLike, network: Network) -> None:
        """Let agents with these inputs, shape (k, ...), join after the present ones.

        `network` links the present agents followed by the newcomers.
        """
        network, newcomers = self._joined(network)
        shape: checks.Shape = ("k", *self._shape[1:])
        inputs, axes = _checked(values, newcomers, Axes([None, *self._axes[1:]]), shape)
        inputs = inputs.reshape(len(inputs), -1)
        state = np.vstack([self._state(), self._fresh(inputs)])
        self._regroup(np.vstack([self._inputs, inputs]), network, state)
        self._axes = Axes([labels.joined([self._axes.rows, axes.rows]), *axes[1:]])

    def _keep(self, agents: Ints, network: Network) -> None:
        state = self._inputs if self._method == "max" else self._state()
        self._regroup(self._inputs[agents], network, state[agents])
        self._axes = Axes([labels.some(self._axes.rows, agents), *self._axes[1:]])

    def _state(self) -> Floats:
        return self._layout.to_agents(self._rounds.current)

    def _fresh(self, inputs: Floats) -> Floats:
        # Push-sum mixes one more column, of ones, and divides by it. Gossip names a partner there.
        if self._weighted or self._method == "gossip":
            return np.column_stack([inputs, np.ones(len(inputs))])
        return inputs

    def _regroup(self, inputs: Floats, network: Network, state: Floats) -> None:
        wiring = self._wire(network, inputs.shape, self._wiring.links, self._wiring)
        if self._method != "max":  # Leavers take more or less than their own inputs with them.
            self._balance(state, inputs)
        self._inputs, self._shape = inputs, (len(inputs), *self._shape[1:])
        self._connect(wiring, state, self.nit, self._rounds.peak)
        if self._method != "max":
            self._forget_spikes()

    def _start_afresh(self, inputs: Floats, network: Network) -> None:
        """With other agents and another size of value. The rounds and the traffic count on."""
        wiring = self._wire(network, inputs.shape, self._wiring.links, self._wiring)
        self._inputs, self._shape = inputs, inputs.shape
        self._connect(wiring, self._fresh(inputs), self.nit, np.zeros(inputs.shape[1]))

    def _start_again(self, network: AnyNetwork) -> None:
        """In round 0, for a node. A maximum keeps its estimates, and an average its inputs."""
        state = self._state() if self._method == "max" else self._fresh(self._inputs)
        wiring = self._wire(network, self._inputs.shape, None, None)
        self._connect(wiring, state, 0, np.zeros(self._inputs.shape[1]))

    def _balance(self, state: Floats, inputs: Floats) -> None:
        """Give the state the sums that it has at a start from these inputs."""
        shares, values = np.ones((len(state), 1)), state[:, : inputs.shape[1]]
        if self._weighted:
            state /= self._group.mean(state[:, -1])
            shares = state[:, -1:]
        values += shares * self._group.mean(inputs - values)

    def _forget_spikes(self) -> None:
        """Rounding from an absurd input would stay in the average for ever: start afresh there."""
        rounds = self._rounds
        spoiled = self._group.greatest(rounds.size) < SPOILING_FALL * self._group.greatest(
            rounds.peak
        )
        if spoiled.any():
            state, columns = self._state(), np.flatnonzero(spoiled)
            state[:, columns] = self._inputs[:, columns]
            self._balance(state, self._inputs)
            wiring = self._wire(self.network, self._inputs.shape, self._wiring.links, self._wiring)
            self._connect(wiring, state, self.nit, np.where(spoiled, 0.0, rounds.peak))

    def _wire(
        self,
        network: AnyNetwork,
        shape: tuple[int, ...],
        links: Links | None,
        earlier: Wiring | None,
    ) -> Wiring:
        n_agents, dim = shape
        mixing, method = mixing_of(network, n_agents, "values", split=True), self._method
        name = f"method={method!r}"
        if not self._allow_disconnected:
            mixing.require_connected("consensus")
        if self._weighted:
            mixing.require_column_stochastic(name)
        elif method != "max":
            mixing.require_balanced(name, "Use method='push_sum' with 'out_degree' weights.")
        if method in ("chebyshev", "gossip"):
            mixing.require_symmetric(name, "Use method='plain'.")
        width = dim + (self._weighted or method == "gossip")
        n_rows = n_agents + (links is not None) * mixing.weights.nnz
        checks.fits_in_memory(100 * n_rows * width, "consensus on these values")
        mail = Mail(
            width,
            dim,
            1 + (method == "robust"),
            hold=method == "robust",
            addressed=method == "gossip",
        )
        return Wiring(network, links, mail, self.nit if earlier else 0, earlier)

    def _connect(self, wiring: Wiring, state: Floats, nit: int, peak: Floats) -> None:
        layout, (n, width), kind = wiring.layout, state.shape, METHODS[self._method]
        data = self._shape, self._inputs, kind, self._weighted
        rounds = Rounds(layout.block, wiring.channel, layout.order, *data, layout.ids, self._key)
        rounds.buffers[:2, :n] = layout.to_rows(state)
        rounds.size[:] = abs(self._inputs).max(axis=0)
        rounds.peak[:] = np.maximum(peak, rounds.size)
        self._use(wiring, rounds, nit)

        starts = layout.weights.indptr
        entries = int(starts[-1])
        threads = min(self._workers, 256, max(1, entries * width // _WORK_PER_THREAD))
        if wiring.channel:
            threads = 1
        cuts = [entries * k // threads for k in range(1, threads)]
        self._shares = list(pairwise([0, *starts.searchsorted(cuts).tolist(), n]))
        self._quick &= len(self._shares) == 1

        if kind == Method.CHEBYSHEV:
            self._effort, self._gap, self._next_review = MIN_EFFORT, math.inf, nit

    def _review(self) -> None:
        """Fit Chebyshev's interval to the spectrum, as far as that is known by now."""
        lowest, highest, exact = self._wiring.mixing.spectrum.interval(self._effort)
        settled = self._gap < _SETTLED * (1 - highest)
        if not settled:
            # An eigenvalue above the interval is only damped slowly, but one below it grows.
            lowest = lowest if exact else max(lowest - _LOWER_MARGIN, -1.0)
            centre, radius = (highest + lowest) / 2, (highest - lowest) / 2
            self._rounds.recurrence = {"centre": centre, "radius": radius, "omega": 0.0}
        self._next_review = math.inf if exact or settled else self.nit + self._effort
        self._effort, self._gap = 2 * self._effort, 1 - highest

    def _run(self, rounds: int) -> None:
        if self._wiring.exchange or len(self._shares) == 1:
            super()._run(rounds)
            return
        mine, *others = self._shares
        # The threads last for one batch, so a fork never inherits a pool without its threads.
        with ThreadPoolExecutor(len(others)) as pool:
            for _ in range(rounds):
                self._rounds.send()
                jobs = [pool.submit(self._rounds.mix_rows, *share) for share in others]
                try:
                    self._rounds.mix_rows(*mine)
                finally:  # Ctrl-C must not leave half a round.
                    for job in jobs:
                        job.result()
                    self._rounds.nit += 1
