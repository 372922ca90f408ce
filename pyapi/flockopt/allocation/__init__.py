"""Sharing a resource: each agent chooses its own x, and together they meet a demand."""

from flockopt.allocation._allocate import AllocationResult, allocate
from flockopt.allocation._allocation import Allocation

__all__ = ["Allocation", "AllocationResult", "allocate"]
