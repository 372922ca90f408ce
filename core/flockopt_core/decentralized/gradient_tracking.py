"""Gradient tracking, and push-pull.

Agent i holds an estimate x, its own gradient g there, and a tracker y of the mean gradient::

    x' = R P(x - step * y)
    y' = C y + grad(x') - g

P is the proximal operator. R's rows sum to one, and C's columns do, so sum(y) = sum(g) in every
round. Gradient tracking has R = C. Stepping before mixing (Di Lorenzo and Scutari, 2016) needs one
exchange a round, keeps every estimate feasible, and is exact with a constraint.
"""

from flockopt_core.decentralized.table import (
    CALLBACK,
    NOT_FINITE,
    STEP,
    X,
    finite,
    gradient,
    mixed,
    own,
    settle,
)

Y, G, PROPOSAL, PLANES = 3, 5, 7, 8
ALTERNATING = X, Y, G
SENT = (PROPOSAL, Y), (PROPOSAL, Y + 1)


def send(table: int, nit: int) -> int:
    x, y = own(table, X + (nit & 1)), own(table, Y + (nit & 1))
    step, proposal = own(table, STEP), own(table, PROPOSAL)
    for k in range(len(x)):
        proposal[k] = x[k] - step[k] * y[k]
    return settle(table, PROPOSAL, STEP)


def receive(table: int, nit: int) -> int:
    now, new = nit & 1, 1 - (nit & 1)
    mixed(table, PROPOSAL, X + new, 1)
    mixed(table, Y + now, Y + new, 0)
    if not finite(table, X + new):
        return NOT_FINITE
    if gradient(table, X + new, G + new):
        return CALLBACK
    y, g, old_g = own(table, Y + new), own(table, G + new), own(table, G + now)
    for k in range(len(y)):
        y[k] += g[k] - old_g[k]
    return 0 if finite(table, Y + new) else NOT_FINITE
