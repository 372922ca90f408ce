"""A node of consensus."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks, labels
from flockopt._stored import Given, Record, Table, rebuild
from flockopt.consensus._consensus import METHODS, Consensus
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent
from flockopt.nodes._failures import Cuts
from flockopt.nodes._rounds import StepperNode, as_neighborhood, without_network


class ConsensusNode(StepperNode):
    """One agent of `flockopt.Consensus`.

    Parameters
    ----------
    value : array_like
        This agent's input.
    neighborhood : Neighborhood
    method : {"plain", "push_sum", "robust", "gossip", "max"}, default "plain"
        "robust" and "max" do not wait for anyone. Chebyshev's method needs the whole spectrum.
    backlog : int, default 1
        How many earlier rounds a repeated message carries. 1 is enough if links go both ways; on
        a directed network, use the length of the longest way back.
    seed : int, default 0
        For "gossip". It must be the same on all agents.

    Examples
    --------
    >>> import flockopt as fo
    >>> network = fo.Network.ring(3, directed=True)
    >>> nodes = [ConsensusNode(i, network.neighborhood(i), method="robust") for i in range(3)]
    >>> for tick in range(200):
    ...     for i, node in enumerate(nodes):
    ...         lost = (tick + i) % 4 == 0
    ...         _ = node.receive([] if lost else [nodes[i - 1].send()])
    >>> print(nodes[0].x.round(6))
    1.0
    """

    _stepper: Consensus
    _wary = False

    _table = StepperNode._table | Table(
        consensus=Given("_stepper", without_network), next_value="_pending"
    )

    def __init__(
        self,
        value: ArrayLike,
        neighborhood: Neighborhood,
        *,
        method: str = "plain",
        backlog: int = 1,
        seed: int = 0,
    ) -> None:
        own, self._axes = checks.floats("value", value), labels.of(value)
        checks.option("method", method, [name for name in METHODS if name != "chebyshev"])
        network = OneAgent(as_neighborhood(neighborhood))
        self._tolerant, self._holds = method in ("robust", "max"), method == "robust"
        self._cuts = Cuts.BOTH_WAYS if method in ("plain", "gossip") else Cuts.ONE_WAY
        seed = checks.count("seed", seed)
        self._stepper = Consensus(own[None], network, method=method, seed=seed)
        size = sum(plane.shape[1] for plane in self._stepper._rounds.outgoing)
        super().__init__(neighborhood, f"{method} consensus {own.shape}", backlog, size)

    def _construct(self, consensus: Record, in_use: Neighborhood, **node: Any) -> None:
        ConsensusNode.__init__(self, consensus["values"][0], method=consensus["method"], **node)
        self._stepper = rebuild(Consensus, consensus | {"network": OneAgent(in_use)})

    def _start_again(self, neighborhood: Neighborhood) -> None:
        self._take_pending()
        self._stepper._start_again(OneAgent(neighborhood))

    def update(self, value: ArrayLike) -> None:
        """Replace this agent's input, from the next message on; see `flockopt.Consensus.update`."""
        rounds, composed = self._stepper._rounds, self._mail.composed
        if composed or type(value) is not np.ndarray or rounds.replace(value[None]) is None:
            value, axes = labels.followed("value", value, self._axes)
            checked, self._axes = checks.floats("value", value, self._stepper._shape[1:]), axes
            if composed:
                self._pending = checked
            else:
                rounds.replace(checked[None])
