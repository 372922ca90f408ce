"""Gradient tracking, and push-pull.

Agent i holds an estimate x, its own gradient g there, and a tracker y of the mean gradient::

    x' = R P(x - step * y)
    y' = C y + grad(x') - g

P is the proximal operator. R's rows sum to one, and C's columns do, so sum(y) = sum(g) in every
round. Gradient tracking has R = C. Stepping before mixing (Di Lorenzo and Scutari, 2016) needs one
exchange a round, keeps every estimate feasible, and is exact with a constraint.
"""

from typing import Any

from flockopt_core.jit import kernel


@kernel(inline=True)
def send(now: Any, new: Any) -> None:
    for k in range(now.x.size):
        now.proposal.flat[k] = now.x.flat[k] - now.step.flat[k] * now.y.flat[k]
    now.prox(now.proposal, now.step)


@kernel(inline=True)
def receive(now: Any, heard: Any, new: Any) -> None:
    now.gradient(heard.proposal, new.g)
    for k in range(now.x.size):
        new.x.flat[k] = heard.proposal.flat[k]
    for k in range(now.x.size):
        new.y.flat[k] = heard.y.flat[k] + (new.g.flat[k] - now.g.flat[k])
