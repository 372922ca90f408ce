"""How long a step gradient tracking can take when the weights are not symmetric."""

import numpy as np

from flockopt.network._mixing import Mixing
from flockopt.network._spectrum import scattered
from flockopt_core.support.arrays import Floats

_DENSE_UP_TO = 300


def directed_step(mixing: Mixing, effort: int, flatness: float) -> tuple[float, float]:
    """`_directed_step`, cached on the network because a tick with new data asks again."""
    known = mixing.derived.get("directed step")
    if known is None or known[0] != (effort, flatness):
        known = (effort, flatness), _directed_step(mixing, effort, flatness)
        mixing.derived["directed step"] = known
    return known[1]


def _directed_step(mixing: Mixing, effort: int, flatness: float) -> tuple[float, float]:
    """The step times the mean cost's curvature, and the most that a tracker exceeds the mean.

    `flatness` is the least curvature over the greatest. The weights' columns must sum to one.
    """
    if mixing.n_total > _DENSE_UP_TO:
        gap, shares = by_powers(mixing, effort)
        # A directed cycle has w near 1 - gap + i sqrt(gap), which needs step h < gap^1.5.
        return 0.25 * gap**1.5, mixing.group.largest(shares)
    values, vectors = np.linalg.eig(mixing.dense())
    unit = abs(values - 1).argmin()
    shares, w = abs(vectors[:, unit]), np.delete(values, unit).astype(complex)

    # With s = step * curvature, a mode with eigenvalue w evolves by the roots z of
    #     (z - w)^2 + s w (z - 1) = 0,
    # and the mean by 1 - s * flatness. Take the fastest s, with a margin of a half on the modes.
    s = np.geomspace(1e-9, 1, 181)[:, None]
    middle = w - 1.5 * s * w / 2
    root = np.sqrt(middle**2 - w**2 + 1.5 * s * w)
    slowest = np.maximum(abs(middle + root), abs(middle - root)).max(axis=1, initial=0.0)
    best = np.maximum(slowest, 1 - s[:, 0] * flatness).argmin()
    return float(s[best, 0]), float(shares.max() / shares.mean())


def by_powers(mixing: Mixing, effort: int) -> tuple[float, Floats]:
    """The gap, from how fast a vector of sum zero decays, and each agent's share of the sum."""
    times, group = mixing.multiplier(), mixing.group
    vector, shares, decay = scattered(mixing), np.ones(mixing.n_own), 0.0
    for k in range(effort):
        vector, shares = times(vector), times(shares)
        vector -= group.mean(vector) * shares
        length = float(np.sqrt(group.total((vector * vector).sum()))) or 1e-300
        vector /= length
        decay += np.log(length) * (k >= effort // 2)
    return max(1 - float(np.exp(decay / (effort - effort // 2))), 1 / mixing.n_total**2), shares
