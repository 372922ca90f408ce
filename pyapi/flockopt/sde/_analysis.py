"""What can be said without simulating."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from flockopt._input import checks, labels
from flockopt._problem.curvature import steepest_anywhere, steepest_near
from flockopt._problem.problem import Problem
from flockopt.costs._cost import Cost, as_cost
from flockopt.network._network import Network, mixing_of
from flockopt.sde._graph import connectivity, laplacian_of
from flockopt.sde._noise import StateNoise, as_noise, noise_matrix
from flockopt_core.support.arrays import Floats

_DEFAULT_GAMMA = 3.0
_MOST_STATES = 3000

_AIMED_FOR, _GOOD_ENOUGH = 1e-12, 1e-8  # Residuals at the minimiser, where the Hessian is taken.
# The step of the Hessian's central differences: beside the agents' own gradient steps, beside x so
# that it outweighs rounding, and for a problem that has neither scale.
_OF_OWN_STEPS, _OF_X, _WITHOUT_SCALE = 1e-4, 1e-9, 1e-6
_UNDAMPED = 1e-13  # A decay rate this small beside the fastest cannot be told from zero.

_LEAST_BETA, _BETA_RTOL = 1e-100, 1e-12  # The first is a bracket whose powers stay finite.
_SAFETY = 1e-9  # The assumption is a strict inequality, and beta is only found to `_BETA_RTOL`.


def curvature(cost: Cost, starts: Floats) -> float:
    """The greatest curvature of any agent; with no bound, near the most extreme of `starts`."""
    problem = Problem(cost, None, scaled=False)
    if cost._has_bound:
        return steepest_anywhere(problem)
    extremes = {starts.max(axis=(1, 2)).argmax(), starts.min(axis=(1, 2)).argmin()}
    return max(steepest_near(problem, starts[path].copy(), False) for path in extremes)


def settings(
    steepest: float, laplacian: sparse.csr_array, gamma: float | None
) -> tuple[float, float, float]:
    """The gain, the factor on the gradients, and a time step that is stable with them.

    The rule is empirical. Weak gradients are stable at a small gain on any balanced graph, whereas
    at full strength a long directed ring needs a gain in the hundreds.
    """
    scale = 1.0
    if gamma is None:
        gamma = _DEFAULT_GAMMA
        scale = min(1.0, connectivity(laplacian) / (2 * steepest)) if steepest else 1.0
    gamma = checks.length("gamma", gamma)
    # At a small gain x and z oscillate with little damping, and that limits the step instead.
    stiffness = 2 * max(gamma, 2 / gamma) * laplacian.diagonal().max()
    return gamma, scale, 1 / (scale * steepest + stiffness or 1.0)


def _require_small(n_states: int) -> None:
    if n_states > _MOST_STATES:
        raise ValueError(
            f"this needs dense matrices, so the problem must have at most {_MOST_STATES:,} "
            f"states, got {n_states:,}; use simulate"
        )


def stationary_error(
    cost: Cost, network: Network, *, noise: Any, gamma: float | None = None, dt: float | None = None
) -> float:
    """The long-run mean of the squared distance to the minimiser, summed over the agents.

    It solves the Lyapunov equation of the dynamics linearised at the minimiser, so it is exact for
    quadratic costs and close for small noise.

    Parameters
    ----------
    cost, network, noise, gamma
        As for `simulate`, except that the noise must be additive.
    dt : float, optional
        Predict the Euler-Maruyama scheme at this step, in place of continuous time.

    Returns
    -------
    float
        Infinite if the linearised dynamics are not stable.

    Examples
    --------
    >>> import flockopt as fo
    >>> cost, network, _ = fo.sde.example()
    >>> [round(stationary_error(cost, network, noise=0.2, gamma=g), 3) for g in (1, 2, 10)]
    [inf, 0.287, 0.055]
    """
    from scipy import linalg

    from flockopt.decentralized import minimize

    n, dim = as_cost("cost", cost).n_agents, cost.dim
    names = mixing_of(network, n, "cost").labels
    cost = cost._matched("cost", names, None)
    axes = labels.Axes([labels.of_agents(names, cost._axes.rows), cost._axes.columns])
    laplacian, model = laplacian_of(network), as_noise(noise)._matched(axes)
    if isinstance(model, StateNoise):
        raise TypeError("noise must be additive here, got a StateNoise; use simulate")
    dt = None if dt is None else checks.positive("dt", dt)
    _require_small(2 * n * dim)
    found = minimize(cost, Network.complete(n), tol=_AIMED_FOR, max_iter=20_000)
    if not found.residual <= _GOOD_ENOUGH:
        raise ValueError(f"the minimiser of cost was not found. {found.message}")
    steepest = curvature(cost, found.x_agents[None])
    gamma, scale, _ = settings(steepest, laplacian, gamma)

    own_steps = abs(cost.gradient(found.x)).max() / (steepest or math.inf)
    moves = (max(_OF_OWN_STEPS * own_steps, _OF_X * abs(found.x).max()) or _WITHOUT_SCALE) * np.eye(
        dim
    )
    hessians = np.stack([cost.gradient(found.x + e) - cost.gradient(found.x - e) for e in moves], 2)
    H, L = (
        linalg.block_diag(*hessians / (2 * moves[0, 0])),
        np.kron(laplacian.toarray(), np.eye(dim)),
    )
    G = noise_matrix(model._factors(laplacian, dim, gamma, scale)).toarray()

    # The mean of z is a random walk that nothing feels, so it is left out.
    kept = linalg.block_diag(
        np.eye(n * dim), np.kron(linalg.null_space(np.ones((1, n))), np.eye(dim))
    )
    J = kept.T @ np.block([[-scale * H - gamma * L, -L], [L, 0 * L]]) @ kept
    driving, rates = kept.T @ G @ G.T @ kept, np.linalg.eigvals(J)
    if (rates.real + (dt or 0) * abs(rates) ** 2 / 2).max() >= -_UNDAMPED * abs(rates).max():
        return math.inf
    if dt is None:
        covariance = linalg.solve_continuous_lyapunov(J, -driving)
    else:
        covariance = linalg.solve_discrete_lyapunov(np.eye(len(J)) + dt * J, dt * driving)
    return float(covariance.diagonal()[: n * dim].sum())


def provable_gain(
    network: Network, *, smoothness: float, strong_convexity: float, agent: int = 0
) -> float:
    """The least gain that Mateos-Núñez and Cortés prove stable. It is very conservative.

    The condition is their Assumption 4.3.

    Parameters
    ----------
    network : Network
        Strongly connected and weight-balanced.
    smoothness : float
        A bound R on every agent's Hessian.
    strong_convexity : float
        A lower bound r on the Hessian of one agent.
    agent : int, default 0
        Which one.

    Returns
    -------
    float
        Any larger gain is also covered.

    Examples
    --------
    >>> import flockopt as fo
    >>> provable_gain(fo.Network.ring(4, directed=True), smoothness=2, strong_convexity=1) > 10
    True
    """
    from scipy.optimize import brentq, minimize_scalar

    laplacian = laplacian_of(network)
    R = checks.positive("smoothness", smoothness)
    r = checks.between("strong_convexity", strong_convexity, 1e-300, R)
    checks.between("agent", checks.count("agent", agent), 0, network.n_agents - 1)
    _require_small(network.n_agents)
    L, second = laplacian.toarray(), min(connectivity(laplacian), 1e300)
    anchor, norm = r * np.diag(np.arange(len(L)) == agent), np.linalg.norm(L, 2)

    def gain(log_epsilon: float) -> float:
        epsilon = math.exp(log_epsilon)
        k, K = np.linalg.eigvalsh(anchor + epsilon * (L + L.T))[0], R + 2 * epsilon * norm

        # beta < beta1 bounds delta from above, and h < 0 bounds it from below.
        def room(beta: float) -> float:
            y = (beta**4 + 3 * beta**2 + 2) / (2 * beta)
            return (k / K) ** 2 - beta**2 - k * beta**2 * (y + math.sqrt(y * y - 1)) / (2 * second)

        beta = brentq(room, _LEAST_BETA, k / K, xtol=_LEAST_BETA**2, rtol=_BETA_RTOL)
        return float((2 + beta**2) / beta + 2 * epsilon)

    best = minimize_scalar(gain, bounds=np.log(r / (norm or 1.0)) + np.array([-12, 12]))
    return float(best.fun) * (1 + _SAFETY)
