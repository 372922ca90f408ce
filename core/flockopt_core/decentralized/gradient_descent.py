"""Decentralized (sub)gradient descent (Nedic and Ozdaglar, 2009), stepping before it mixes.

With P the proximal operator and a = step / k^decay, round k = 1, 2, ... is::

    x' = P(W (x - a * grad(x)))

Option 0 is the decay.
"""

from flockopt_core.decentralized.table import (
    CALLBACK,
    STEP,
    X,
    gradient,
    mixed,
    option,
    own,
    settle,
)

PROPOSAL, DECAYED, PLANES = 3, 4, 5
ALTERNATING = (X,)
SENT = (PROPOSAL,), (PROPOSAL,)


def send(table: int, nit: int) -> int:
    if gradient(table, X + (nit & 1), PROPOSAL):
        return CALLBACK
    x, proposal = own(table, X + (nit & 1)), own(table, PROPOSAL)
    step, decayed, factor = own(table, STEP), own(table, DECAYED), (nit + 1.0) ** -option(table, 0)
    for k in range(len(x)):
        decayed[k] = factor * step[k]
        proposal[k] = x[k] - decayed[k] * proposal[k]
    return 0


def receive(table: int, nit: int) -> int:
    mixed(table, PROPOSAL, X + 1 - (nit & 1), 0)
    return settle(table, X + 1 - (nit & 1), DECAYED)
