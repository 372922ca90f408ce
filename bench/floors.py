"""The least ratio of a baseline's time to ours, as ``FLOORS[work][baseline]``.

`make bench` fails below a floor. Each is near half of the usual figure.
"""

ANSWERS = {
    "diabetes, raw": {},
    "wine, raw": {},
    "breast cancer, raw": {},
    "digits, raw": {},
    "least squares, 1,000,000 by 50": {},
    "logistic, 1,000,000 by 50": {},
    "logistic, 50,000 by 20,000, sparse": {},
    "average to 1e-9, 100 agents": {},
    "dispatch, 1,354 buses": {},
    "feasible subset of 60 half-spaces": {},
    "Lyapunov, 1,000 of 4 by 4": {},
    "Lyapunov, 1,000 of 10 by 10": {},
    "least-trace Lyapunov, 1,000 of 4 by 4": {},
    "LMI feasibility, 5,000 of 3 by 3": {},
    "LMI objective, 20 of 3 by 3": {},
    "LMI objective, 5,000 of 3 by 3": {},
    "LMI objective, 5,000, after a 1% change": {},
    "sensing plan, 100 m square": {},
    "sensing plan, 10 m square": {},
    "completion, the MovieLens stream": {},
}

TICKS = {
    "solver: new cost and 5 rounds, 20 agents": {},
    "solver, with the default step": {},
    "consensus: new values and a round, 20 agents": {},
    "consensus node with four neighbours": {},
    "solver node with four neighbours": {},
    "dispatch after a 1% change": {},
    "tracker tick, 50 agents, 10 targets": {},
    "collision filter, 250 agents": {},
    "collision filter, 10,000 agents": {},
    "Kalman tick, 16 agents, 10 targets, 5 rounds": {},
    "filter tick, 4 agents, 20 states": {},
    "filter tick, 16 agents, 10 states": {},
    "sensing step, 4 sensors, 100 landmarks": {},
    "online tick, 10 variables in a ball": {},
}

KERNELS = {
    "consensus round, 100 agents": {},
    "consensus round, 100,000 agents": {},
    "consensus round, 100,000 agents, two threads": {},
    "gradient-tracking round": {},
    "a user's jitted gradient tracking": {},
    "jitted cost, in place": {},
    "jitted cost, returning a tuple": {},
    "jitted cost, returning an array": {},
    "ADMM round, 30% loss and delay": {},
    "a million agents on two ranks, per round": {},
    "round with one agent on each of two ranks": {},
    "online stream, per tick": {},
    "project_psd, 2 by 2": {},
    "project_psd, 3 by 3": {},
    "project_psd, 10 by 10": {},
    "project_psd, 50 by 50": {},
    "Polyak loop, 1,000 constraints that hold": {},
    "SDE path-step, 100 paths": {},
    "SDE path-step, 10,000 paths": {},
    "SDE on two threads": {},
}

# The time of a unit of work at a tenth of the size, over that at the full size.
GROWTH = {
    "consensus, 100,000 agents, per link": {},
    "set-up and two solvers, a million agents, per link": {},
    "project_psd, 100,000 of 3 by 3, each": {},
    "Polyak step, 100,000 constraints": {},
    "tracker tick, 100,000 agents, each": {},
    "online tick, 10,000 variables, each": {},
    "completion step, a million ratings, each": {},
    "sensing step, 10,000 landmarks, each": {},
    "SDE step, 10,000 agents, each": {},
    "subset search, 600 sets, each": {},
}

# The time that the machine's arithmetic or memory would allow, over ours.
LIMITS = {
    "consensus, 100 agents, per link": {},
    "consensus, 400,000 agents, per link": {},
    "project_psd, 1,000 of 3 by 3, each": {},
    "project_psd, 2 million of 2 by 2, each": {},
    "Polyak step, 100 constraints": {},
    "Polyak step, 200,000 constraints": {},
    "tracker tick, 50 agents, each": {},
    "tracker tick, a million agents, each": {},
    "SDE step, 4 agents, each": {},
    "SDE step, 10,000 agents, each": {},
}

# A fixed time, over that from a new process to its first answer.
COLD_STARTS = {
    "consensus, first process": {},
    "consensus, later process": {},
    "decentralized, first process": {},
    "decentralized, later process": {},
    "allocation, first process": {},
    "allocation, later process": {},
    "tracking, first process": {},
    "tracking, later process": {},
    "collisions, first process": {},
    "collisions, later process": {},
    "online, first process": {},
    "online, later process": {},
    "completion, first process": {},
    "completion, later process": {},
    "lmi, first process": {},
    "lmi, later process": {},
    "sensing, first process": {},
    "sensing, later process": {},
    "sde, first process": {},
    "sde, later process": {},
    "feasibility, first process": {},
    "feasibility, later process": {},
    "new process to first tick": {},
}

# The time on a part's twin on Numba's public interface, over that on the private part. A part that
# stays near 1 in all its rows does not pay, and should go.
PRIVATE_PARTS = {
    "a later start": {},
    "a first start": {},
    "logistic gradient": {},
    "ensemble": {},
    "completion step": {},
}

SECTIONS = {
    "answers": ANSWERS,
    "ticks": TICKS,
    "kernels": KERNELS,
    "growth": GROWTH,
    "limits": LIMITS,
    "cold starts": COLD_STARTS,
    "private parts": PRIVATE_PARTS,
}
FLOORS = {work: floors for works in SECTIONS.values() for work, floors in works.items()}
from collections import defaultdict

FLOORS = defaultdict(lambda: defaultdict(float))

# The rows of the README, and of `make bench-quick`.
HEADLINES = [
    "breast cancer, raw",
    "LMI objective, 5,000 of 3 by 3",
    "Lyapunov, 1,000 of 10 by 10",
    "solver: new cost and 5 rounds, 20 agents",
    "tracker tick, 50 agents, 10 targets",
    "collision filter, 250 agents",
    "Kalman tick, 16 agents, 10 targets, 5 rounds",
    "sensing step, 4 sensors, 100 landmarks",
]
