"""Distributed dual averaging.

Agent i holds an estimate x and a running sum z of the gradients seen in the network. Round
k = 1, 2, ... is::

    z' = W z + grad(x)
    x' = P(centre - step / sqrt(k) * z')

P projects onto the constraint. This is (8) of Subramanian, DeLaurentis and Sun (2016) with the
proximal function |x - centre|^2 / 2, and with the agent itself included in the sum.
"""

from math import sqrt

from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs.block import evaluate
from flockopt_core.faults import Fault
from flockopt_core.jit import borrow, kernel
from flockopt_core.planes import all_finite, flat, mix, project

# An alternating quantity has two planes, one for each parity. Z is sent as it stands.
X, Z, G, STEP, CENTRE, PLANES = 0, 2, 4, 5, 6, 7
ALTERNATING = X, Z


@kernel(inline=True)
def receive(
    state: Floats,
    nit: int,
    n: int,
    weights: int,
    gradient: tuple[int, int],
    constraint: tuple[int, int],
) -> Fault:
    now, new = nit & 1, 1 - (nit & 1)
    if evaluate(gradient, state[X + now], state[G][:n]):
        return Fault.CALLBACK
    mix(weights, n, state[Z + now], state[Z + new])
    x, z, g = flat(state[X + new], n), flat(state[Z + new], n), flat(state[G], n)
    step, centre = flat(state[STEP], n), flat(state[CENTRE], n)
    decay = 1.0 / sqrt(nit + 1)
    for k in range(len(x)):
        z[k] += g[k]
        x[k] = centre[k] - decay * step[k] * z[k]
    if not all_finite(x):
        return Fault.NOT_FINITE
    return Fault.NONE if project(constraint, n, state[X + new]) else Fault.PROJECTION


@kernel()
def run(state: Floats, nit: Ints, rounds: int, problem: Ints) -> int:
    """Do rounds on a block that holds everyone, counting them in nit[0]; returns a `Fault`."""
    state, n, weights = borrow(state), state.shape[1], problem[0]
    gradient, constraint = (problem[1], problem[2]), (problem[3], problem[4])
    for _ in range(rounds):
        fault = receive(state, nit[0], n, weights, gradient, constraint)
        if fault != Fault.NONE:
            return fault.value
        nit[0] += 1
    return 0
