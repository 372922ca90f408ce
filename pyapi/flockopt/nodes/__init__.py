"""One agent's share of a method, for running on that agent. You bring the transport."""

import importlib
from typing import TYPE_CHECKING, Any

from flockopt.nodes._consensus import ConsensusNode
from flockopt.nodes._node import Node

if TYPE_CHECKING:
    from flockopt.nodes._decentralized import SolverNode
    from flockopt.nodes._lmi import LMINode
    from flockopt.nodes._sensing import SensingNode

__all__ = ["ConsensusNode", "LMINode", "Node", "SensingNode", "SolverNode"]

_HOMES = {"LMINode": "_lmi", "SensingNode": "_sensing", "SolverNode": "_decentralized"}


def __getattr__(name: str) -> Any:
    # A robot that only averages need not load Numba.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
