"""NIDS (Li, Shi and Yan, 2019), in its primal-dual form.

Agent i holds an estimate x and a dual d, which learns how its gradient differs from the mean::

    z = x - step * (grad(x) + d)
    e = (z - W z) / 2
    d' = d + damping * e / step
    x' = P(z - e)

P is the proximal operator. W is symmetric, so the duals always sum to zero. Any step below 2 / L
converges, whatever the network. The agents mix z and not P's results, as in the proximal exact
diffusion of Alghunaim, Ryu, Yuan and Sayed (2021). Without P the two are the same; with a P that
all share, this form keeps the linear rate.

The damping is 1 on perfect links, and must be lower on links that are often down.
"""

from typing import Any

from flockopt_core.jit import kernel


@kernel(inline=True)
def send(now: Any, new: Any) -> None:
    now.gradient(now.x, now.z)
    for k in range(now.x.size):
        now.z.flat[k] = now.x.flat[k] - now.step.flat[k] * (now.z.flat[k] + now.dual.flat[k])


@kernel(inline=True)
def receive(now: Any, heard: Any, new: Any) -> None:
    for k in range(now.x.size):
        excess = (now.z.flat[k] - heard.z.flat[k]) / 2
        new.dual.flat[k] = now.dual.flat[k] + now.damping * excess / now.step.flat[k]
        new.x.flat[k] = now.z.flat[k] - excess
    now.prox(new.x, now.step)
