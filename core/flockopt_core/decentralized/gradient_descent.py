"""Decentralized (sub)gradient descent (Nedic and Ozdaglar, 2009), stepping before it mixes.

With P the proximal operator and a = step / k^decay, round k = 1, 2, ... is::

    x' = P(W (x - a * grad(x)))
"""

from typing import Any

from flockopt_core.jit import kernel


@kernel(inline=True)
def send(now: Any, new: Any) -> None:
    now.gradient(now.x, now.proposal)
    factor = (now.nit + 1.0) ** -now.decay
    for k in range(now.x.size):
        now.a.flat[k] = factor * now.step.flat[k]
        now.proposal.flat[k] = now.x.flat[k] - now.a.flat[k] * now.proposal.flat[k]


@kernel(inline=True)
def receive(now: Any, heard: Any, new: Any) -> None:
    for k in range(now.x.size):
        new.x.flat[k] = heard.proposal.flat[k]
    now.prox(new.x, now.a)
