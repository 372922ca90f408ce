"""Distributed dual averaging.

Agent i holds an estimate x and a running sum z of the gradients seen in the network. Round
k = 1, 2, ... is::

    z' = W z + grad(x)
    x' = P(centre - step / sqrt(k) * z')

P projects onto the constraint. This is (8) of Subramanian, DeLaurentis and Sun (2016) with the
proximal function |x - centre|^2 / 2, and with the agent itself included in the sum.
"""

from math import sqrt

from flockopt_core.decentralized.table import CALLBACK, STEP, X, gradient, mixed, own, settle

Z, G, CENTRE, PLANES = 3, 5, 6, 7
ALTERNATING = X, Z
SENT = (Z,), (Z + 1,)


def receive(table: int, nit: int) -> int:
    now, new = nit & 1, 1 - (nit & 1)
    if gradient(table, X + now, G):
        return CALLBACK
    mixed(table, Z + now, Z + new, 0)
    x, z, g = own(table, X + new), own(table, Z + new), own(table, G)
    step, centre, decay = own(table, STEP), own(table, CENTRE), 1.0 / sqrt(nit + 1)
    for k in range(len(x)):
        z[k] += g[k]
        x[k] = centre[k] - decay * step[k] * z[k]
    return settle(table, X + new, STEP)
