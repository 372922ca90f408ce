"""Relaxed ADMM (Bastianello, Carli, Schenato and Todescato, 2021).

Agent i, with d links, holds a vector z_j for each neighbour j. With the penalty rho::

    x' = argmin  f(x) + rho d |x|^2 / 2 - x . sum(z)
    it sends j   q = 2 rho x' - z_j
    and on hearing q from j,   z_j += relaxation * (q - z_j)

Nothing has to be conserved, so a message may be lost or late. The minimisation is some proximal
gradient steps from the last x, which has the same fixed points as an exact one. Option 0 is the
relaxation, and option 1 the number of those steps.

After the agents' rows, a plane has one for each link in, and then one for each link out.
"""

from flockopt_core.decentralized.table import (
    CALLBACK,
    STEP,
    X,
    first_link,
    gradient,
    n_own,
    option,
    own,
    rows,
    settle,
)

G, PENALTY, LOCAL_STEP, Z, MAIL, PLANES = 3, 4, 5, 6, 7, 8
ALTERNATING = (X,)
SENT = (MAIL,), (MAIL,)


def send(table: int, nit: int) -> int:
    now, new = X + (nit & 1), X + 1 - (nit & 1)
    n, mail, z = n_own(table), rows(table, MAIL), rows(table, Z)
    for i in range(n):  # An agent's own row of z holds the sum over its links.
        for c in range(z.shape[1]):
            total = 0.0
            for link in range(first_link(table, i), first_link(table, i + 1)):
                total += z[n + link, c]
            z[i, c] = total

    x, g, pull = own(table, new), own(table, G), own(table, Z)
    step, local_step = own(table, STEP), own(table, LOCAL_STEP)
    for _ in range(int(option(table, 1))):
        if gradient(table, now, G):
            return CALLBACK
        start, now = own(table, now), new
        for k in range(len(x)):
            x[k] = local_step[k] * (start[k] / step[k] - g[k] + pull[k])
        fault = settle(table, new, LOCAL_STEP)
        if fault:
            return fault

    estimates, penalty, out = rows(table, new), rows(table, PENALTY), n + first_link(table, n)
    for i in range(n):
        for c in range(z.shape[1]):
            twice = 2 * penalty[i, c] * estimates[i, c]
            for link in range(first_link(table, i), first_link(table, i + 1)):
                mail[out + link, c] = twice - z[n + link, c]
    return 0


def receive(table: int, nit: int) -> int:
    n, relaxation = n_own(table), option(table, 0)
    mail, z = rows(table, MAIL), rows(table, Z)
    for row in range(n, n + first_link(table, n)):
        for c in range(z.shape[1]):
            z[row, c] += relaxation * (mail[row, c] - z[row, c])
            mail[row, c] = z[row, c]  # So that, if nothing comes next time, nothing changes.
    return 0
