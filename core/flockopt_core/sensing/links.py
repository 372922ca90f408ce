"""Moves that keep a team connected."""

from math import sqrt

import numpy as np

from flockopt_core.arrays import Floats
from flockopt_core.jit import kernel

_SWEEPS = 60


@kernel()
def hold(move: Floats, centres: Floats, radii: Floats) -> None:
    """Replace `move` by about the nearest point of some balls, all of which contain zero.

    The balls of a taut chain only touch, where no iteration converges in bounded time. So this
    takes a fixed number of Dykstra's sweeps, then shortens the move until it is inside them all.
    """
    p, corrections = len(move), np.zeros(centres.shape)
    for _ in range(_SWEEPS):
        for k in range(len(radii)):
            squared = 0.0
            for c in range(p):
                move[c] += corrections[k, c]
                squared += (move[c] - centres[k, c]) ** 2
            outside = 1 - radii[k] / sqrt(squared) if squared > radii[k] ** 2 else 0.0
            for c in range(p):
                corrections[k, c] = outside * (move[c] - centres[k, c])
                move[c] -= corrections[k, c]

    fraction = 1.0
    for k in range(len(radii)):  # The larger root of |t move - centre|^2 = radius^2.
        a, b, room = 0.0, 0.0, radii[k] ** 2
        for c in range(p):
            a, b, room = a + move[c] ** 2, b + move[c] * centres[k, c], room - centres[k, c] ** 2
        if a > 0:
            fraction = min(fraction, max(0.0, (b + sqrt(b * b + a * max(room, 0.0))) / a))
    for c in range(p):
        move[c] *= fraction
