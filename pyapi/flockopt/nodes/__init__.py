"""One agent's share of a method, for running on that agent. You bring the transport."""

from typing import TYPE_CHECKING

from flockopt._loading.lazy import on_first_use
from flockopt.nodes._consensus import ConsensusNode
from flockopt.nodes._node import Node

if TYPE_CHECKING:
    from flockopt.nodes._allocation import AllocationNode
    from flockopt.nodes._decentralized import SolverNode
    from flockopt.nodes._filter import FilterNode
    from flockopt.nodes._lmi import LMINode
    from flockopt.nodes._newton import NewtonNode
    from flockopt.nodes._sensing import SensingNode

__all__ = [
    "AllocationNode",
    "ConsensusNode",
    "FilterNode",
    "LMINode",
    "NewtonNode",
    "Node",
    "SensingNode",
    "SolverNode",
]

# A robot that only averages need not load Numba.
__getattr__, __dir__ = on_first_use(
    __name__,
    {
        "_allocation": ["AllocationNode"],
        "_decentralized": ["SolverNode"],
        "_filter": ["FilterNode"],
        "_lmi": ["LMINode"],
        "_newton": ["NewtonNode"],
        "_sensing": ["SensingNode"],
    },
)
