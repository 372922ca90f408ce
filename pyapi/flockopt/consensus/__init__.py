"""Agreement on the average of the agents' values."""

from flockopt.consensus._average import average
from flockopt.consensus._consensus import Consensus

__all__ = ["Consensus", "average"]
