"""These dynamics use the graph's own edge weights, and not its mixing weights."""

import numpy as np
from scipy import sparse

from flockopt._input import checks
from flockopt.network._mixing import Mixing
from flockopt.network._network import Network

_BALANCED = 1e-9  # Relative. It allows for weights that were computed, as by `balance`.
_WIDEST_RATIO = 1e12  # Of two weights, beyond which the smaller is lost in the sums.


def _connected(network: object) -> Network:
    network = checks.instance("network", network, Network, "a flockopt.Network")
    if not network.connected:
        raise ValueError("network must be strongly connected, got one that is not")
    return network


def laplacian_of(network: object) -> sparse.csr_array:
    network = _connected(network)
    sent, heard = network._adjacency.sum(axis=1), network._adjacency.sum(axis=0)
    if (uneven := abs(sent - heard) > _BALANCED * (sent + heard)).any():
        i = uneven.argmax()
        raise ValueError(
            f"network is unbalanced: agent {i} sends with total weight {sent[i]:g} but hears with "
            f"{heard[i]:g}. flockopt.sde.balance(network) reweights its links."
        )
    return network.laplacian


def connectivity(laplacian: sparse.csr_array) -> float:
    """The least non-zero eigenvalue of L + L'."""
    n, scale = laplacian.shape[0], 4 * laplacian.diagonal().max()
    if n == 1:
        return np.inf
    lazy = sparse.csr_array(sparse.eye_array(n) - (laplacian + laplacian.T) / scale)
    return float(scale * Mixing(lazy).spectrum.gap())


def balance(network: Network) -> Network:
    """Reweight a strongly connected digraph so that each agent sends as much as it hears.

    All the links out of one agent are scaled by one factor, and the largest factor is 1.

    Parameters
    ----------
    network : Network

    Returns
    -------
    Network

    Examples
    --------
    >>> import flockopt as fo
    >>> fo.sde.balance(fo.Network([[0, 1, 1], [0, 0, 1], [1, 0, 0]])).adjacency.toarray()
    array([[0. , 0.5, 0.5],
           [0. , 0. , 0.5],
           [1. , 0. , 0. ]])
    """
    from scipy.sparse.linalg import spsolve

    A = _connected(network).adjacency
    factors = np.ones(A.shape[0])
    if len(factors) > 1:  # What leaves each agent equals what arrives; fix the first factor.
        flow = sparse.csc_array(sparse.diags_array(A.sum(axis=1)) - A.T)
        factors[1:] = spsolve(flow[1:, 1:], -flow[1:, :1].toarray().ravel())
    if not _WIDEST_RATIO * factors.min() > factors.max():
        raise ValueError("network cannot be balanced with link weights within 1e12 of each other")
    return Network(network._graph_with(sparse.diags_array(factors / factors.max()) @ A))
