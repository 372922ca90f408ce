"""Communication graphs, their mixing weights, and faults on their links."""

from flockopt.network._links import Links
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._network import Network

__all__ = ["Links", "Neighborhood", "Network"]
