"""Gradient tracking.

Agent i holds an estimate x, its own gradient g there, and a tracker y of the mean gradient::

    x' = W P(x - step * y)
    y' = W y + grad(x') - g

P projects onto the constraint. W's columns sum to one, so sum(y) = sum(g) in every round.
Stepping before mixing (Di Lorenzo and Scutari, 2016) needs one exchange a round, keeps every
estimate feasible, and is exact with a constraint.
"""

from flockopt_core.arrays import Floats, Ints
from flockopt_core.costs.block import evaluate
from flockopt_core.faults import Fault
from flockopt_core.jit import borrow, kernel
from flockopt_core.planes import all_finite, flat, mix, project

# An alternating quantity has two planes, one for each parity. PROPOSAL and Y are sent.
X, Y, G, STEP, PROPOSAL, PLANES = 0, 2, 4, 6, 7, 8
ALTERNATING = X, Y, G


@kernel(inline=True)
def send(state: Floats, now: int, n: int, constraint: tuple[int, int]) -> Fault:
    x, y = flat(state[X + now], n), flat(state[Y + now], n)
    step, proposal = flat(state[STEP], n), flat(state[PROPOSAL], n)
    for k in range(len(x)):
        proposal[k] = x[k] - step[k] * y[k]
    return Fault.NONE if project(constraint, n, state[PROPOSAL]) else Fault.PROJECTION


@kernel(inline=True)
def receive(state: Floats, now: int, n: int, weights: int, gradient: tuple[int, int]) -> Fault:
    new = 1 - now
    mix(weights, n, state[PROPOSAL], state[X + new])
    mix(weights, n, state[Y + now], state[Y + new])
    if not all_finite(flat(state[X + new], n)):
        return Fault.NOT_FINITE
    if evaluate(gradient, state[X + new], state[G + new][:n]):
        return Fault.CALLBACK
    y, g, old_g = flat(state[Y + new], n), flat(state[G + new], n), flat(state[G + now], n)
    for k in range(len(y)):
        y[k] += g[k] - old_g[k]
    return Fault.NONE if all_finite(y) else Fault.NOT_FINITE


@kernel()
def run(state: Floats, nit: Ints, rounds: int, problem: Ints) -> int:
    """Do rounds on a block that holds everyone, counting them in nit[0]; returns a `Fault`."""
    state, n, weights = borrow(state), state.shape[1], problem[0]
    gradient, constraint = (problem[1], problem[2]), (problem[3], problem[4])
    for _ in range(rounds):
        now = nit[0] & 1
        fault = send(state, now, n, constraint)
        if fault == Fault.NONE:
            fault = receive(state, now, n, weights, gradient)
        if fault != Fault.NONE:
            return fault.value
        nit[0] += 1
    return 0
