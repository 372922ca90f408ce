"""(work, baseline): (floor, goal), as ratios of the baseline's time to ours.

`make bench` fails below a floor. Floors sit well under the usual figures, to survive a noisy
machine.
"""

TABLES = [
    f"{name}, {form}"
    for name in ("diabetes", "wine", "breast cancer", "digits")
    for form in ("raw", "standardised")
]
ANSWERS = {(work, "scikit-learn's fastest"): (1 / 3, 1) for work in TABLES} | {
    ("least squares, 1,000,000 by 50", "scikit-learn's fastest"): (1 / 3, 1),
    ("logistic, 1,000,000 by 50", "scikit-learn's fastest"): (1 / 3, 1),
    ("logistic, 50,000 by 20,000, sparse", "scikit-learn's fastest"): (1 / 5, 1),
}

TICKS = {
    ("new cost, update, 5 rounds, step given", "NumPy"): (2, 5),
    ("the same with the default step", "NumPy"): (1, 4),
    ("consensus with new values, one round", "NumPy"): (1, 3),
    ("consensus node with four neighbours", "NumPy"): (2, 8),
    ("solver node with four neighbours", "NumPy"): (2, 8),
}

BASELINES = {
    ("consensus round, 100 agents", "a Numba loop"): (3, 6),
    ("gradient-tracking round", "a Numba loop"): (2.5, 5),
    ("a user's jitted gradient tracking", "the built-in one"): (2 / 3, None),
    ("consensus round, 100 agents", "SciPy CSR"): (5, 10),
    ("consensus round, 100 agents", "NumPy dense"): (2, None),
    ("consensus round, 100 agents", "tvopt"): (1000, None),
    ("consensus round, one a call", "SciPy CSR"): (1, None),
    ("consensus round, 100,000 agents", "SciPy CSR"): (1, 2),
    ("the same on two threads", "SciPy CSR, one thread"): (1, 3.5),
    ("average to 1e-9, 100 agents", "NumPy dense, Chebyshev"): (0.8, None),
    ("gradient-tracking round", "NumPy dense"): (2.4, 6),
    ("gradient-tracking round", "tvopt"): (350, None),
    ("jitted cost, in place", "built-in cost"): (0.4, 1 / 1.5),
    ("jitted cost, returning a tuple", "built-in cost"): (0.4, 1 / 1.5),
    ("jitted cost, returning an array", "built-in cost"): (0.1, 1 / 1.5),
    ("a million agents on two ranks, per round", "one rank"): (1.1, 1.6),
    ("round with one agent on each of two ranks", "DISROPT"): (2, None),
    ("ADMM round, 30% loss and delay", "NumPy"): (1.5, None),
    ("feasible subset of 60 half-spaces", "SciPy milp"): (25, 100),
    ("tracker tick, 50 agents, 10 targets", "Clarabel's own time"): (300, 1000),
    ("tracker tick, 50 agents, 10 targets", "NumPy and SciPy"): (10, None),
    ("online tick, 10 variables in a ball", "NumPy"): (2.5, 5),
    ("online stream, per tick", "tvopt"): (20, 50),
    ("online stream, per tick", "NumPy"): (10, None),
    ("completion, the MovieLens stream", "SciPy"): (2.5, 5),
    ("project_psd, 2 by 2", "NumPy eigh"): (20, 50),
    ("project_psd, 3 by 3", "NumPy eigh"): (4, 8),
    ("project_psd, 10 by 10", "NumPy eigh"): (1, None),
    ("project_psd, 50 by 50", "NumPy eigh"): (1, None),
    ("Lyapunov, 1,000 of 4 by 4", "Clarabel's own time"): (50, 500),
    ("Lyapunov, 1,000 of 4 by 4", "SCS's own time"): (5, None),
    ("Lyapunov, 1,000 of 10 by 10", "Clarabel's own time"): (50, 500),
    ("Lyapunov, 1,000 of 10 by 10", "SCS's own time"): (5, None),
    ("Lyapunov, 1,000 of 4 by 4", "Clarabel, constraint generation"): (2, None),
    ("Lyapunov, 1,000 of 10 by 10", "Clarabel, constraint generation"): (2, None),
    ("Polyak loop, 1,000 constraints that hold", "a Numba loop"): (0.35, None),
    ("LMI feasibility, 5,000 of 3 by 3", "Clarabel's own time"): (5, None),
    ("LMI feasibility, 5,000 of 3 by 3", "Clarabel, constraint generation"): (1, None),
    ("LMI objective, 20 of 3 by 3", "Clarabel's own time"): (1 / 1.5, 1),
    ("LMI objective, 5,000 of 3 by 3", "Clarabel's own time"): (15, 50),
    ("LMI objective, 5,000 of 3 by 3", "Clarabel, constraint generation"): (1.5, None),
    ("the same after a 1% change", "Clarabel's own time"): (30, 100),
    ("the same after a 1% change", "Clarabel, constraint generation"): (1.5, None),
    ("least-trace Lyapunov, 1,000 of 4 by 4", "Clarabel's own time"): (10, 50),
    ("least-trace Lyapunov, 1,000 of 4 by 4", "Clarabel, constraint generation"): (1.5, None),
    ("filter tick, 4 agents, 20 states", "NumPy"): (2, 8),
    ("filter tick, 16 agents, 10 states", "NumPy"): (2, 8),
    ("Kalman tick, 16 agents, 10 targets, 5 rounds", "NumPy, batched solves"): (5, 20),
    ("Kalman tick, 16 agents, 10 targets, 5 rounds", "NumPy, elimination by hand"): (5, 20),
    ("sensing step, 4 sensors, 100 landmarks", "NumPy"): (3, 15),
    ("sensing plan, 100 m square", "Clarabel's own time"): (40, 150),
    ("sensing plan, 10 m square", "Clarabel's own time"): (12, 30),
    ("SDE path-step, 100 paths", "NumPy"): (3, None),
    ("SDE path-step, 100 paths", "diffrax"): (4, 10),
    ("SDE path-step, 100 paths", "sdeint"): (50, None),
    ("SDE path-step, 10,000 paths", "NumPy"): (3, None),
    ("SDE path-step, 10,000 paths", "diffrax"): (4, 10),
    ("SDE path-step, 10,000 paths", "sdeint"): (50, None),
    ("SDE on two threads", "one thread"): (0.8, 1.8),
}

# The time of a unit of work at a tenth of the size, over that at the full size.
GROWTH = {
    (work, "a tenth of the size"): (0.2, None)
    for work in (
        "consensus, 100,000 agents, per link",
        "set-up and two solvers, a million agents, per link",
        "project_psd, 100,000 of 3 by 3, each",
        "Polyak step, 100,000 constraints",
        "tracker tick, 100,000 agents, each",
        "online tick, 10,000 variables, each",
        "completion step, a million ratings, each",
        "sensing step, 10,000 landmarks, each",
        "SDE step, 10,000 agents, each",
    )
} | {("subset search, 600 sets, each", "a tenth of the size"): (0.01, None)}

# The time that the machine's arithmetic or memory would allow, over ours.
LIMITS = {
    ("consensus, 100 agents, per link", "arithmetic"): (0.02, None),
    ("consensus, 400,000 agents, per link", "memory"): (0.1, None),
    ("project_psd, 1,000 of 3 by 3, each", "arithmetic"): (0.005, None),
    ("project_psd, 2 million of 2 by 2, each", "memory"): (0.05, None),
    ("Polyak step, 100 constraints", "arithmetic"): (0.005, None),
    ("Polyak step, 200,000 constraints", "memory"): (0.005, None),
    ("tracker tick, 50 agents, each", "arithmetic"): (0.01, None),
    ("tracker tick, a million agents, each", "memory"): (0.01, None),
    ("SDE step, 4 agents, each", "arithmetic"): (0.05, None),
    ("SDE step, 10,000 agents, each", "memory"): (0.05, None),
}

# The time allowed from a new process to its first answer, over the time taken.
FAMILIES = [
    *("consensus", "decentralized", "tracking", "online", "completion"),
    *("lmi", "sensing", "sde", "feasibility"),
]
COLD_STARTS = {
    (f"{family}, {process} process", allowed): (0.5, 1)
    for family in FAMILIES
    for process, allowed in (("first", "10 s"), ("later", "1 s"))
} | {("new process to first tick", "import numpy"): (1 / 3, None)}

# The time on a part's twin on Numba's public interface, over that on the private part. A part that
# stays near 1 in all its rows does not pay, and should go.
PRIVATE_PARTS = {
    ("online, later process", "public compiler"): (1.5, None),
    ("logistic gradient", "public compiler"): (0.8, None),
    ("online, first process", "public memory"): (1, None),
    ("logistic gradient", "public memory"): (0.8, None),
    ("logistic gradient", "public vectors"): (0.8, None),
    ("ensemble", "public vectors"): (2, None),
    ("completion step", "public vectors"): (1.5, None),
    ("ensemble", "public hints"): (0.8, None),
    ("completion step", "public hints"): (0.8, None),
}

SECTIONS = {
    "to the answer": ANSWERS,
    "whole ticks": TICKS,
    "against baselines": BASELINES,
    "growth": GROWTH,
    "against the machine's limits": LIMITS,
    "cold starts": COLD_STARTS,
    "against Numba's public interface": PRIVATE_PARTS,
}
FLOORS = ANSWERS | TICKS | BASELINES | GROWTH | LIMITS | COLD_STARTS | PRIVATE_PARTS
