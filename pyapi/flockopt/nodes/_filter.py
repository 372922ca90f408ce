"""A node of the filter for moving states.

The core's `nodes/filter.pyx` has the frames. Views of different times must never be mixed, so a
frame of another tick counts as the agent's own, at both ends of the link. That happens only after a
reboot or a cut, or if users disagree. Every tick ends at a multiple of `rounds`, and an agent that
is behind catches up by doing some ticks without rounds.
"""

import math
from collections.abc import Iterable
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._stored import Field, Filled, Given, Record, Table, rebuild
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent
from flockopt.nodes._node import listed
from flockopt.nodes._rounds import RoundNode, as_neighborhood, without_network
from flockopt.sensing._filter import InformationFilter
from flockopt.sensing._inputs import partial_observation
from flockopt_core.nodes.filter import LAST_TICK, Frames, tick_of
from flockopt_core.support.arrays import Floats

_FARTHEST = 1000  # A neighbour that is more ticks ahead has a wrong clock, and is not followed.
_EXACT = 1e-12  # A row of weights that sums this nearly to 1 needs no closer look.


def _time_until(deadline: float) -> float:
    return deadline - monotonic()


class FilterNode(RoundNode):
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
    angles : int or array_like of int, optional
        As for the filter, and the same on all agents.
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

    _table = RoundNode._table | Table(
        rounds=Given("_rounds"),
        filter=Given(
            "_filter", lambda it: without_network(it) | {"axis_labels": it._axes.record()}
        ),
        ticks=Table(own="_frames.tick", newest="_newest", apart="_apart", busy="_busy")
        | Table(
            ages=Filled("_frames.ages"),
            withheld_for="_frames.withheld_for",
            absent=Field("_absent", load=dict),
            time_left=Field("_deadline", _time_until, lambda left: left + monotonic()),
        ).optional(),
    )
    _version = 3

    def __init__(
        self,
        n_states: int,
        dim: int,
        neighborhood: Neighborhood,
        *,
        rounds: int = 5,
        conservative: bool = False,
        angles: ArrayLike = (),
        backlog: int = 1,
    ) -> None:
        OneAgent(as_neighborhood(neighborhood))._mixing.require_averaging("FilterNode")
        options = {"conservative": conservative, "allow_disconnected": True, "angles": angles}
        fusion = InformationFilter(n_states, dim, _alone(neighborhood), **options)  # type: ignore[arg-type]
        self._set_up(fusion, neighborhood, checks.count("rounds", rounds, at_least=1), backlog)

    def _set_up(
        self, fusion: InformationFilter, neighborhood: Neighborhood, rounds: int, backlog: int
    ) -> None:
        self._filter, self._rounds, kernel = fusion, rounds, fusion._kernel
        self._frames = Frames(kernel, neighborhood.agent, rounds)
        self._fits = self._frames.fits
        subject = f"filter {kernel.m} {kernel.p} {rounds} {kernel.conservative}"
        subject += f" {kernel.angles}" * bool(kernel.angles)
        super().__init__(neighborhood, subject, backlog, self._frames.most)
        self._frames.listen(neighborhood.weights)
        self._newest, self._busy, self._deadline = -1, False, math.inf
        self._apart: tuple[int, int, int] | None = None  # A neighbour, its tick, and this one's.
        self._absent: dict[int, int] = {}  # Those that missed a deadline, and when they were heard.

    def _construct(self, filter: Record, in_use: Neighborhood, **settings: Any) -> None:
        given = {"network": _alone(in_use), "allow_disconnected": True}
        self._set_up(rebuild(InformationFilter, filter | given), **settings)
        self._frames.listen(in_use.weights)

    def _start_again(self, neighborhood: Neighborhood) -> None:
        # Every view is an unbiased estimate by itself, so a tick under way just gets more rounds.
        self._frames.listen(neighborhood.weights)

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
        return self._filter._kernel.x_agents[0]

    @property
    def information(self) -> Floats:
        """Their information matrices, shape (m, dim, dim)."""
        return self._filter.information_agents[0]

    def predict(
        self, transition: ArrayLike, process_noise: ArrayLike, *, control: ArrayLike | None = None
    ) -> None:
        """As `flockopt.sensing.InformationFilter.predict`."""
        if self._busy or not self._filter._kernel.predict(transition, process_noise, control):
            self._between_ticks().predict(transition, process_noise, control=control)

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
        seen : array_like of bool, shape (m,) or (m, k), optional
        information : array_like, shape (m, k, k) or (k, k)
        matrix : array_like, shape (m, k, dim) or (k, dim), optional
            Its part of the arguments of `flockopt.sensing.InformationFilter.observe`.
        """
        fusion = self._between_ticks()
        if type(measurements) is np.ndarray and _is_one(information) and _is_one(matrix):
            mask = seen[None] if type(seen) is np.ndarray else seen
            if fusion._kernel.observe(measurements[None], mask, information, matrix):
                return
        try:
            fusion.observe(
                _of_one_agent("measurements", measurements, 2),
                _of_one_agent("seen", seen, 1, 2),
                information=_of_one_agent("information", information, 3),
                matrix=_of_one_agent("matrix", matrix, 3),
            )
        except ValueError:  # Say it in the caller's own shapes, which have no axis for the agents.
            partial_observation(measurements, seen, information, matrix, fusion._shape[1:])
            raise

    def forget(self, states: ArrayLike) -> None:
        """As `flockopt.sensing.InformationFilter.forget`."""
        self._between_ticks().forget(states)

    def share(
        self, tick: int, *, neighborhood: Neighborhood | None = None, deadline: float | None = None
    ) -> None:
        """Begin the rounds of a tick.

        Parameters
        ----------
        tick : int
            The number of the time that the states now refer to, such as the common clock over the
            time step. It must rise. Only agents that give the same number are fused.
        neighborhood : Neighborhood, optional
            Whom it hears from this tick on, if that has changed.
        deadline : float, optional
            In seconds from now. The first `receive` after that ends the tick with whatever has
            come. Until a neighbour that missed a deadline is heard again, no round waits for it.
        """
        self._between_ticks()
        if type(tick) is not int or tick <= self._frames.tick:
            tick = checks.count("tick", tick, at_least=self._frames.tick + 1)
        if tick > LAST_TICK:
            raise ValueError(f"tick must be at most 2**53, got {tick}")
        end = math.inf
        if deadline is not None:
            end = monotonic() + checks.number("deadline", deadline, at_least=0)
        if neighborhood is not None and neighborhood is not self._detector.neighborhood:
            self._move_to(as_neighborhood(neighborhood))
        self._frames.begin(tick)
        self._mail.advanced_at, self._deadline = self._radio.clock, end
        self._busy = tick > self._newest
        if not self._busy:
            self._filter._kernel.absorb_news()

    def receive(self, messages: Iterable[bytes] | bytes, *, wait: bool | None = None) -> bool:
        waiting, mail = True if wait is None else checks.flag("wait", wait), self._mail
        is_late = self._deadline < math.inf and monotonic() >= self._deadline
        if mail.file(messages if type(messages) is list else listed(messages), self._fits):
            self._attend()
            if waiting and not is_late and self._detector.unproven_cuts():
                return False
        if not self._busy:
            return False
        is_behind = self._frames.batch > mail.nit // self._rounds and self._catch_up()
        if waiting and not is_late and (missing := mail.missing()) and self._waits_for(missing):
            return False
        if is_late:
            heard = {j: mail.peers[j].heard_at for j in mail.missing()}
            self._absent |= {j: at for j, at in heard.items() if at <= mail.advanced_at}
        self._finish_round()
        while is_late and self._busy:
            self._finish_round()
        if is_behind and self._busy:  # The round just done was never sent, so send the backlog.
            self._first_half()
            mail.announced = True
        return True

    receive.__doc__ = RoundNode.receive.__doc__

    def _waits_for(self, missing: list[int]) -> bool:
        if self._deadline == math.inf:
            return True
        return any(self._absent.get(j) != self._mail.peers[j].heard_at for j in missing)

    def _catch_up(self) -> bool:
        """If neighbours have done earlier ticks without it, count this one's rounds as they do."""
        frames, mail = self._frames, self._mail
        theirs = [
            nit // self._rounds
            for peer in mail.peers.values()
            for nit, frame in peer.frames.items()
            if tick_of(frame) == frames.tick
        ]
        frames.batch = max(theirs, default=0)
        if is_behind := frames.batch > mail.nit // self._rounds:
            mail.skip_to(frames.batch * self._rounds)
        return is_behind

    def _finish_round(self) -> None:
        if not self._mail.composed:
            self._first_half()
        self._second_half(False)

    def _between_ticks(self) -> InformationFilter:
        if self._busy:
            raise RuntimeError("the last tick is not over: exchange messages while node.busy")
        return self._filter

    def _move_to(self, neighborhood: Neighborhood) -> None:
        detector, weights = self._detector, neighborhood._weights
        mine = detector.neighborhood
        if neighborhood._agent != mine._agent or neighborhood._n_agents != mine._n_agents:
            raise ValueError(
                f"neighborhood must be of agent {mine.agent} of {mine.n_agents}, got {neighborhood}"
            )
        if abs(sum(weights.values()) - 1) > _EXACT:
            OneAgent(neighborhood)._mixing.require_averaging("FilterNode")
        if weights.keys() == mine._weights.keys() and self._in_use is mine:
            detector.neighborhood = self._in_use = neighborhood
        else:
            detector.cut.intersection_update(weights)
            detector.yielded = {j: w for j, w in detector.yielded.items() if j in weights}
            self._listen(neighborhood)
        self._frames.listen(self._in_use._weights)

    def _trouble(self) -> str:
        if (trouble := super()._trouble()) or self._apart is None:
            return trouble
        other, theirs, own = self._apart
        return (
            f"Agent {other} was at tick {theirs} when agent {self._radio.agent} was at tick {own}, "
            "so they were not fused."
        )

    def _first_half(self) -> None:
        self._mail.post(self._frames.compose())

    def _second_half(self, newest: bool) -> None:
        mail, self._apart = self._mail, None
        is_last = (mail.nit + 1) % self._rounds == 0
        for other, tick in self._frames.fuse(mail.heard(newest), is_last):
            self._apart = self._apart or (other, tick, self._frames.tick)
            if tick <= self._frames.tick + _FARTHEST:
                self._newest = max(self._newest, tick)
        mail.finish_round()
        self._busy = not is_last


def _alone(neighborhood: Neighborhood) -> Any:
    """The filter's own network. The rounds are those of `Frames`, so links can change cheaply."""
    return OneAgent(Neighborhood(neighborhood.agent, {}, neighborhood.n_agents))


def _is_one(matrix: Any) -> bool:
    return matrix is None or (type(matrix) is np.ndarray and matrix.ndim == 2)


def _of_one_agent(name: str, value: Any, *ndims: int) -> Any:
    """With a first axis for the agents, unless it is None or one matrix for all states."""
    if value is None or (array := checks.real_array(name, value)).ndim not in ndims:
        return value
    return [value] if labels.of(value) else array[None]
