"""Relaxed ADMM (Bastianello, Carli, Schenato and Todescato, 2021).

Agent i, with d links, holds a vector z_j for each neighbour j. With the penalty rho::

    x' = argmin  f(x) + rho d |x|^2 / 2 - x . sum(z)
    it sends j   q = 2 rho x' - z_j
    and on hearing q from j,   z_j += relaxation * (q - z_j)

Nothing has to be conserved, so a message may be lost or late. The minimisation is some proximal
gradient steps from the last x, which has the same fixed points as an exact one.
"""

from typing import Any

from flockopt_core.jit import kernel


@kernel(inline=True)
def send(now: Any, new: Any) -> None:
    (n, dim), starts = now.x.shape, now.link_starts
    for i in range(n):
        for c in range(dim):
            total = 0.0
            for link in range(starts[i], starts[i + 1]):
                total += now.z[link, c]
            now.pull[i, c] = total

    x = now.x
    for _ in range(int(now.local_steps)):
        now.gradient(x, now.g)
        for k in range(x.size):
            balance = x.flat[k] / now.step.flat[k] - now.g.flat[k] + now.pull.flat[k]
            new.x.flat[k] = now.local_step.flat[k] * balance
        now.prox(new.x, now.local_step)
        x = new.x

    for i in range(n):
        for c in range(dim):
            twice = 2 * now.rho[i, c] * x[i, c]
            for link in range(starts[i], starts[i + 1]):
                now.q[link, c] = twice - now.z[link, c]


@kernel(inline=True)
def receive(now: Any, heard: Any, new: Any) -> None:
    for k in range(now.z.size):
        z = now.z.flat[k] + now.relaxation * (heard.q.flat[k] - now.z.flat[k])
        new.z.flat[k] = heard.q.flat[k] = z  # So that, if nothing comes next time, nothing changes.
