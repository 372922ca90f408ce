"""A node of the filter for moving states.

A frame is the number of the sender's tick, and then what a round mixes. Views of different times
must never be mixed, so a frame of another tick counts as the agent's own, at both ends of the link.
That happens only after a reboot or a cut, or if users disagree. Every tick ends at a multiple of
`rounds`, and an agent that is behind catches up by doing some ticks without rounds.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._stored import Given, Record, Table, rebuild
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent
from flockopt.nodes._rounds import ArrayNode, as_neighborhood, without_network
from flockopt.sensing._filter import InformationFilter
from flockopt.sensing._inputs import partial_observation
from flockopt_core.support.arrays import Floats

_LAST_TICK = 2**53  # A tick travels as a float64.
_FARTHEST = 1000  # A neighbour that is more ticks ahead has a wrong clock, and is not followed.
_SUM_ROUNDING = 1e-6  # Of weights that have been mixed, and that summed to one.


class FilterNode(ArrayNode):
    """One agent of `flockopt.sensing.InformationFilter`.

    In each tick, call `predict`, `observe` and `forget` as you would on the filter, then `share`,
    and exchange messages while the node is `busy`. All agents must predict and forget alike. One
    that reboots knows nothing, and learns from its neighbours in the next ticks.

    Parameters
    ----------
    n_states, dim : int
    neighborhood : Neighborhood
    rounds : int, default 5
        The rounds in a tick.
    conservative : bool, default False
        As for the filter. It then holds under any faults. These and `rounds` must be the same on
        all agents.
    backlog : int, default 1
        As for `ConsensusNode`.

    Examples
    --------
    >>> import flockopt as fo
    >>> pair = fo.Network.complete(2)
    >>> a, b = (FilterNode(1, 1, pair.neighborhood(i), rounds=1) for i in range(2))
    >>> a.observe([[3.0]], information=[[1.0]])  # The other one is blind.
    >>> a.share(tick=0), b.share(tick=0)
    (None, None)
    >>> a.receive(b.send()), b.receive(a.send()), b.busy, b.x
    (True, True, False, array([[3.]]))
    """

    _table = ArrayNode._table | Table(
        rounds=Given("_rounds"),
        filter=Given(
            "_filter", lambda it: without_network(it) | {"axis_labels": it._axes.record()}
        ),
        ticks=Table(own="_tick", newest="_newest", apart="_apart", busy="_busy"),
    )

    def __init__(
        self,
        n_states: int,
        dim: int,
        neighborhood: Neighborhood,
        *,
        rounds: int = 5,
        conservative: bool = False,
        backlog: int = 1,
    ) -> None:
        network: Any = OneAgent(as_neighborhood(neighborhood))
        self._filter = InformationFilter(n_states, dim, network, conservative=conservative)
        self._rounds, kernel = checks.count("rounds", rounds, at_least=1), self._filter._kernel
        self._ends = np.cumsum([1, *(plane.shape[1] for plane in kernel.mixed)]).tolist()
        subject = f"filter {kernel.m} {kernel.p} {self._rounds} {kernel.conservative}"
        super().__init__(neighborhood, subject, backlog, self._ends[-1])
        self._tick, self._newest, self._busy = -1, -1, False
        self._apart: tuple[int, int, int] | None = None  # A neighbour, its tick, and this one's.

    def _construct(self, filter: Record, in_use: Neighborhood, **settings: Any) -> None:
        sizes = {name: filter[name] for name in ("n_states", "dim", "conservative")}
        FilterNode.__init__(self, **sizes, **settings)
        self._filter = rebuild(InformationFilter, filter | {"network": OneAgent(in_use)})

    def _start_again(self, neighborhood: Neighborhood) -> None:
        # Every view is an unbiased estimate by itself, so a tick under way just gets more rounds.
        self._filter._rewire(OneAgent(neighborhood))

    @property
    def busy(self) -> bool:
        """Whether this tick still needs messages."""
        return self._busy

    @property
    def _idle(self) -> bool:
        return not self._busy

    @property
    def x(self) -> Floats:
        """This agent's estimates, shape (m, dim); NaN for those that it cannot determine."""
        return self._filter.x_agents[0]

    @property
    def information(self) -> Floats:
        """Their information matrices, shape (m, dim, dim)."""
        return self._filter.information_agents[0]

    def predict(self, transition: ArrayLike, process_noise: ArrayLike) -> None:
        """As `flockopt.sensing.InformationFilter.predict`."""
        self._between_ticks().predict(transition, process_noise)

    def observe(
        self,
        measurements: ArrayLike,
        seen: ArrayLike | None = None,
        *,
        information: ArrayLike,
        matrix: ArrayLike | None = None,
    ) -> None:
        """Add this agent's measurements.

        Parameters
        ----------
        measurements : array_like, shape (m, k)
        seen : array_like of bool, shape (m,), optional
        information : array_like, shape (m, k, k) or (k, k)
        matrix : array_like, shape (m, k, dim) or (k, dim), optional
            Its part of the arguments of `flockopt.sensing.InformationFilter.observe`.
        """
        fusion = self._between_ticks()
        try:
            fusion.observe(
                _of_one_agent("measurements", measurements, 2),
                _of_one_agent("seen", seen, 1),
                information=_of_one_agent("information", information, 3),
                matrix=_of_one_agent("matrix", matrix, 3),
            )
        except ValueError:  # Say it in the caller's own shapes, which have no axis for the agents.
            partial_observation(measurements, seen, information, matrix, fusion._shape[1:])
            raise

    def forget(self, states: ArrayLike) -> None:
        """As `flockopt.sensing.InformationFilter.forget`."""
        self._between_ticks().forget(states)

    def share(self, tick: int, *, neighborhood: Neighborhood | None = None) -> None:
        """Begin the rounds of a tick.

        Parameters
        ----------
        tick : int
            The number of the time that the states now refer to, such as the common clock over the
            time step. It must rise. Only agents that give the same number are fused.
        neighborhood : Neighborhood, optional
            Whom it hears from this tick on, if that has changed.
        """
        self._between_ticks()
        tick = checks.count("tick", tick, at_least=self._tick + 1)
        if tick > _LAST_TICK:
            raise ValueError(f"tick must be at most 2**53, got {tick}")
        if neighborhood is not None and neighborhood is not self.neighborhood:
            self._move_to(as_neighborhood(neighborhood))
        self._tick, self._mail.advanced_at = tick, self._radio.clock
        self._busy = tick > self._newest
        if not self._busy:
            self._filter._kernel.absorb_news()

    def _between_ticks(self) -> InformationFilter:
        if self._busy:
            raise RuntimeError("the last tick is not over: exchange messages while node.busy")
        return self._filter

    def _move_to(self, neighborhood: Neighborhood) -> None:
        mine, detector = self.neighborhood, self._detector
        if (neighborhood.agent, neighborhood.n_agents) != (mine.agent, mine.n_agents):
            raise ValueError(
                f"neighborhood must be of agent {mine.agent} of {mine.n_agents}, got {neighborhood}"
            )
        OneAgent(neighborhood)._mixing.require_averaging("FilterNode")
        detector.cut.intersection_update(neighborhood.neighbors)
        yielded = detector.yielded
        detector.yielded = {j: w for j, w in yielded.items() if j in neighborhood.neighbors}
        self._listen(neighborhood)
        self._start_again(self._in_use)

    def _trouble(self) -> str:
        if (trouble := super()._trouble()) or self._apart is None:
            return trouble
        other, theirs, own = self._apart
        return (
            f"Agent {other} was at tick {theirs} when agent {self._radio.agent} was at tick {own}, "
            "so they were not fused."
        )

    def _compose(self) -> Floats:
        return np.concatenate([[self._tick], *(plane[0] for plane in self._filter._kernel.mixed)])

    def _unpack(self, nit: int, numbers: Floats) -> Floats | None:
        if len(numbers) != self._ends[-1] or not 0 <= numbers[0] <= _LAST_TICK:
            return None
        if self._filter._kernel.conservative:
            weights = numbers[self._ends[-2] :]
            if not (
                0 <= weights.min() <= weights.max() < 2 and abs(weights.sum() - 1) < _SUM_ROUNDING
            ):
                return None
        return numbers

    def _complete(self, heard: dict[int, Floats]) -> None:
        kernel, turn = self._filter._kernel, self._mail.nit % self._rounds
        ticks = {j: int(numbers[0]) for j, numbers in heard.items() if numbers[0] != self._tick}
        self._apart = next(((j, tick, self._tick) for j, tick in ticks.items()), None)
        followed = [tick for tick in ticks.values() if tick <= self._tick + _FARTHEST]
        self._newest = max([self._newest, *followed])

        network: Any = self._filter._network
        for plane, start, stop in zip(kernel.mixed, self._ends, self._ends[1:], strict=False):
            network.deliver(plane, {j: heard[j][start:stop] for j in heard.keys() - ticks.keys()})
        kernel.run(1)
        if turn == self._rounds - 1:
            kernel.absorb_news()
            self._busy = False


def _of_one_agent(name: str, value: Any, ndim: int) -> Any:
    """With a first axis for the agents, unless it is None or one matrix for all states."""
    if value is None or (array := checks.real_array(name, value)).ndim != ndim:
        return value
    return [value] if labels.of(value) else array[None]
