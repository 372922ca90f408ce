"""Agreement on the average, or the maximum, of the agents' values."""

from flockopt.consensus._average import average, maximum
from flockopt.consensus._consensus import Consensus

__all__ = ["Consensus", "average", "maximum"]
