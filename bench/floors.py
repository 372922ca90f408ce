"""The least ratio of a baseline's time to ours, as ``FLOORS[work][baseline]``.

`make bench` fails below a floor. Each is near half of the usual figure, or higher where we hold
ourselves to more.
"""

ANSWERS = {
    "diabetes, raw": {"NumPy": 0.05, "scikit-learn": 0.5},
    "wine, raw": {"NumPy": 0.7, "scikit-learn": 0.5},
    "breast cancer, raw": {"NumPy": 1, "scikit-learn": 0.6},
    "digits, raw": {"NumPy": 1, "scikit-learn": 0.5},
    "least squares, 1,000,000 by 50, copy=False": {"NumPy": 1, "scikit-learn": 0.43},
    "logistic, 1,000,000 by 50": {"NumPy": 2, "scikit-learn": 1},
    "logistic, 1,000,000 by 50, copy=False": {"NumPy": 2},
    "logistic, 50,000 by 20,000, sparse": {"scikit-learn": 0.77},
    "average to 1e-9, 100 agents": {"a Numba loop": 0.47, "NumPy": 1.2},
    "dispatch, 1,354 buses": {"a sort": 0.019, "Clarabel's own time": 1.2},
    "feasible subset of 60 half-spaces": {"SciPy milp": 110},
    "Lyapunov, 1,000 of 4 by 4": {
        "Clarabel with constraint generation": 11,
        "Clarabel's own time": 360,
        "SCS's own time": 530,
    },
    "Lyapunov, 1,000 of 10 by 10": {
        "Clarabel with constraint generation": 20,
        "Clarabel's own time": 970,
        "SCS's own time": 800,
    },
    "least-trace Lyapunov, 1,000 of 4 by 4": {
        "Clarabel with constraint generation": 3.8,
        "Clarabel's own time": 22,
    },
    "LMI feasibility, 5,000 of 3 by 3": {
        "Clarabel with constraint generation": 1.5,
        "Clarabel's own time": 21,
    },
    "LMI objective, 20 of 3 by 3": {"Clarabel's own time": 0.9},
    "LMI objective, 5,000 of 3 by 3": {
        "Clarabel with constraint generation": 3.6,
        "Clarabel's own time": 61,
    },
    "LMI objective, 5,000, after a 1% change": {
        "Clarabel with constraint generation": 2.1,
        "Clarabel's own time": 87,
    },
    "sensing plan, 100 m square": {"Clarabel's own time": 50},
    "sensing plan, 10 m square": {"Clarabel's own time": 12},
    "completion, the MovieLens stream": {"SciPy": 2},
}

TICKS = {
    "solver: new cost and 5 rounds, 20 agents": {"a Numba loop": 0.4, "NumPy": 3},
    "solver, with the default step": {"a Numba loop": 0.18, "NumPy": 1.2},
    "consensus: new values and a round, 20 agents": {"a Numba loop": 0.3, "NumPy": 1},
    "consensus node with four neighbours": {"NumPy": 2},
    "solver node with four neighbours": {"NumPy": 2},
    "dispatch after a 1% change": {"Clarabel's own time": 2.5},
    "tracker tick, 50 agents, 10 targets": {
        "a Numba loop": 2,
        "NumPy and SciPy": 25,
        "Clarabel's own time": 400,
    },
    "collision filter, 250 agents": {"pyrvo's own time": 3},
    "collision filter, 10,000 agents": {"pyrvo's own time": 3.8},
    "Kalman tick, 16 agents, 10 targets, 5 rounds": {
        "a Numba loop": 1.5,
        "NumPy with its own elimination": 5,
        "batched NumPy": 7.5,
    },
    "in Numba: tracker and collision filter, 4 agents": {"the same loop in Python": 3},
    "in Numba: online tick, 10 variables in a ball": {"a Numba loop": 0.2},
    "in Numba: consensus, new values and a round, 20 agents": {"a Numba loop": 1},
    "in Numba: Kalman tick, 16 agents, 10 targets, 5 rounds": {"a Numba loop": 1},
    "nine filter nodes, 10 targets": {"our one process": 1 / 50},
    "nine filter nodes, 30 targets": {"our one process": 1 / 30},
    "filter tick, 4 agents, 20 states": {"a Numba loop": 0.9, "NumPy": 5.2},
    "filter tick, 16 agents, 10 states": {"a Numba loop": 0.7, "NumPy": 4.1},
    "sensing step, 4 sensors, 100 landmarks": {"a Numba loop": 0.6, "NumPy": 5.2},
    "online tick, 10 variables in a ball": {"a Numba loop": 0.7, "NumPy": 7},
}

KERNELS = {
    "consensus round, 100 agents": {
        "a Numba loop": 3,
        "SciPy CSR": 6,
        "NumPy dense": 6,
        "tvopt": 1500,
    },
    "consensus round, 100,000 agents": {"SciPy CSR": 2, "a Numba loop": 2},
    "consensus round, 100,000 agents, two threads": {"SciPy CSR, one thread": 2},
    "gradient-tracking round": {"a Numba loop": 2.5, "NumPy dense": 5, "tvopt": 1200},
    "a user's jitted gradient tracking": {"the built-in one": 0.66},
    "jitted cost, in place": {"built-in cost": 0.4},
    "jitted cost, returning a tuple": {"built-in cost": 0.42},
    "jitted cost, returning an array": {"built-in cost": 0.2},
    "ADMM round, 30% loss and delay": {"a Numba loop": 0.3},
    "a million agents on two ranks, per round": {"one rank": 1.1},
    "round with one agent on each of two ranks": {"DISROPT": 16},
    "online stream, per tick": {"a Numba loop": 0.22, "NumPy": 19, "tvopt": 50},
    "project_psd, 2 by 2": {"a Numba loop": 0.42, "NumPy eigh": 63},
    "project_psd, 3 by 3": {"a Numba loop": 1.5, "NumPy eigh": 30},
    "project_psd, 10 by 10": {"NumPy eigh": 1.2},
    "project_psd, 50 by 50": {"NumPy eigh": 0.9},
    "Polyak loop, 1,000 constraints that hold": {"a Numba loop": 0.5},
    "SDE path-step, 100 paths": {"a Numba loop": 0.97, "NumPy": 5, "diffrax": 5.5, "sdeint": 120},
    "SDE path-step, 10,000 paths": {
        "a Numba loop": 1.2,
        "NumPy": 3.9,
        "diffrax": 12,
        "sdeint": 230,
    },
    "SDE on two threads": {"one thread": 0.8},
}

# The time of a unit of work at a tenth of the size, over that at the full size.
GROWTH = {
    "consensus, 100,000 agents, per link": {"a tenth of the size": 0.5},
    "set-up and two solvers, a million agents, per link": {"a tenth of the size": 0.4},
    "project_psd, 100,000 of 3 by 3, each": {"a tenth of the size": 0.4},
    "Polyak step, 100,000 constraints": {"a tenth of the size": 0.3},
    "tracker tick, 100,000 agents, each": {"a tenth of the size": 0.4},
    "online tick, 10,000 variables, each": {"a tenth of the size": 0.5},
    "completion step, a million ratings, each": {"a tenth of the size": 0.6},
    "sensing step, 10,000 landmarks, each": {"a tenth of the size": 0.4},
    "SDE step, 10,000 agents, per agent": {"a tenth of the size": 0.3},
    "subset search, 600 sets, each": {"a tenth of the size": 0.15},
}

# The time that the machine's arithmetic or memory would allow, over ours.
LIMITS = {
    "consensus, 100 agents, per link": {"arithmetic": 0.038},
    "consensus, 400,000 agents, per link": {"memory": 0.13},
    "project_psd, 1,000 of 3 by 3, each": {"arithmetic": 0.064},
    "project_psd, 2 million of 2 by 2, each": {"memory": 0.11},
    "Polyak step, 100 constraints": {"arithmetic": 0.023},
    "Polyak step, 200,000 constraints": {"memory": 0.0083},
    "tracker tick, 50 agents, each": {"arithmetic": 0.073},
    "tracker tick, a million agents, each": {"memory": 0.039},
    "SDE step, 4 agents, each": {"arithmetic": 0.37},
    "SDE step, 10,000 agents, each": {"memory": 0.095},
}

# A fixed time, over that from a new process to its first answer.
COLD_STARTS = {
    "consensus, first process": {"10 s": 12},
    "consensus, later process": {"1 s": 1.3},
    "decentralized, first process": {"10 s": 2.7},
    "decentralized, later process": {"1 s": 0.68},
    "allocation, first process": {"10 s": 2.5},
    "allocation, later process": {"1 s": 0.67},
    "tracking, first process": {"10 s": 31},
    "tracking, later process": {"1 s": 2.8},
    "collisions, first process": {"10 s": 30},
    "collisions, later process": {"1 s": 2.7},
    "online, first process": {"10 s": 3.7},
    "online, later process": {"1 s": 0.96},
    "completion, first process": {"10 s": 1.8},
    "completion, later process": {"1 s": 0.94},
    "lmi, first process": {"10 s": 10},
    "lmi, later process": {"1 s": 1},
    "sensing, first process": {"10 s": 9.8},
    "sensing, later process": {"1 s": 0.95},
    "sde, first process": {"10 s": 0.66},
    "sde, later process": {"1 s": 0.65},
    "feasibility, first process": {"10 s": 25},
    "feasibility, later process": {"1 s": 2.2},
    "new process to first tick": {"import numpy": 0.43},
}

# The time on a part's twin on Numba's public interface, over that on the private part. A part that
# stays near 1 in all its rows does not pay, and should go.
PRIVATE_PARTS = {
    "a later start": {"public compiler": 1.3},
    "a first start": {"public memory": 0.6},
    "logistic gradient": {"public vectors": 0.5, "public memory": 0.5, "public compiler": 0.7},
    "ensemble": {"public hints": 0.5, "public vectors": 7},
    "completion step": {"public hints": 0.5, "public vectors": 7.7},
}

ESTIMATORS = {
    f"{name}, {size}": {"scikit-learn": 0.5 if name in ("Lasso", "ElasticNet") else 1}
    for name in (
        "LinearRegression",
        "Ridge",
        "Lasso",
        "ElasticNet",
        "LogisticRegression",
        "PoissonRegressor",
    )
    for size in ("a raw table", "100,000 by 50")
}

SECTIONS = {
    "answers": ANSWERS,
    "estimators": ESTIMATORS,
    "ticks": TICKS,
    "kernels": KERNELS,
    "growth": GROWTH,
    "limits": LIMITS,
    "cold starts": COLD_STARTS,
    "private parts": PRIVATE_PARTS,
}
FLOORS = {work: floors for works in SECTIONS.values() for work, floors in works.items()}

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
