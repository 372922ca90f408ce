"""Push-pull."""

from flockopt.decentralized._gradient_tracking import GradientTracking


class PushPull(GradientTracking):
    """Gradient tracking for directed networks that are not balanced (Pu, Shi, Xu and Nedic, 2021).

    Agents push their trackers with the network's weights, and pull their neighbours' estimates with
    the same weights scaled to sum to one. On a balanced network it equals `GradientTracking`.

    Parameters
    ----------
    cost, constraint, x0, step_size, links
        As for `GradientTracking`. It takes no regulariser.
    network : Network
        It must be strongly connected, and the columns of its weights must sum to one, as they do
        by default.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost = fo.costs.Quadratic([[1.0]], [[-1.0], [-2.0], [-6.0]])
    >>> network = fo.Network([[0, 1, 1], [0, 0, 1], [1, 0, 0]])
    >>> fo.PushPull(cost, network).step(300).round(6).ravel()
    array([3., 3., 3.])
    """

    weights = "column_stochastic"
    _takes_regularizer = False
