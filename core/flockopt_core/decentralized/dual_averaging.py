"""Distributed dual averaging.

Agent i holds an estimate x and a running sum z of the gradients seen in the network. Round
k = 1, 2, ... is::

    z' = W z + grad(x)
    x' = P(centre - step / sqrt(k) * z')

P projects onto the constraint. This is (8) of Subramanian, DeLaurentis and Sun (2016) with the
proximal function |x - centre|^2 / 2, and with the agent itself included in the sum.
"""

from math import sqrt
from typing import Any

from flockopt_core.jit import kernel


@kernel(inline=True)
def receive(now: Any, heard: Any, new: Any) -> None:
    now.gradient(now.x, new.z)
    decay = 1.0 / sqrt(now.nit + 1)
    for k in range(now.x.size):
        new.z.flat[k] += heard.z.flat[k]
        new.x.flat[k] = now.centre.flat[k] - decay * now.step.flat[k] * new.z.flat[k]
    now.prox(new.x, now.step)
