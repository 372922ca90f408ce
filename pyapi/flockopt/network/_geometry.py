"""Disk graphs: agents are linked when they are within a radius of each other."""

import numpy as np

from flockopt.network._adjacency import Graph, check_size, from_edges
from flockopt_core.support.arrays import Floats

_SAMPLE = 1000


def disk_graph(positions: Floats, radius: float) -> Graph:
    from scipy.spatial import KDTree

    n = len(positions)
    # A power of two rescales exactly, and keeps the tree's squared distances in range.
    _, exponent = np.frexp(abs(positions).max())
    tree = KDTree(np.ldexp(positions, -exponent), balanced_tree=False)
    with np.errstate(over="ignore"):
        radius = min(np.ldexp(radius, -exponent), 2.0 * positions.shape[1])
    if n > _SAMPLE:
        sample = tree.data[np.random.default_rng(0).integers(n, size=_SAMPLE // 10)]
        check_size(n, n * tree.query_ball_point(sample, radius, return_length=True).mean())
    pairs = tree.query_pairs(radius, output_type="ndarray")
    return from_edges(n, pairs[:, 0], pairs[:, 1])


def connecting_radius(n_agents: int) -> float:
    """A radius at which uniform points in the unit square are connected more often than not."""
    return float(np.sqrt((1.2 * np.log(n_agents) + 2.5) / (np.pi * n_agents)))
