"""Who talks to whom, and with what weights."""

from flockopt.network._network import Network

__all__ = ["Network"]
