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

Option 0 is the damping. It is 1 on perfect links, and must be lower on links that are often down.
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

DUAL, PROPOSAL, PLANES = 3, 5, 6
ALTERNATING = X, DUAL
SENT = (PROPOSAL,), (PROPOSAL,)


def send(table: int, nit: int) -> int:
    if gradient(table, X + (nit & 1), PROPOSAL):
        return CALLBACK
    x, dual = own(table, X + (nit & 1)), own(table, DUAL + (nit & 1))
    step, z = own(table, STEP), own(table, PROPOSAL)
    for k in range(len(x)):
        z[k] = x[k] - step[k] * (z[k] + dual[k])
    return 0


def receive(table: int, nit: int) -> int:
    now, new = nit & 1, 1 - (nit & 1)
    mixed(table, PROPOSAL, X + new, 0)
    x, z, step = own(table, X + new), own(table, PROPOSAL), own(table, STEP)
    dual, old_dual = own(table, DUAL + new), own(table, DUAL + now)
    damping = option(table, 0)
    for k in range(len(x)):
        excess = (z[k] - x[k]) / 2
        dual[k] = old_dual[k] + damping * excess / step[k]
        x[k] = z[k] - excess
    return settle(table, X + new, STEP)
