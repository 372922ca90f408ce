"""(work, baseline): (floor, goal), as ratios of the baseline's time to ours.

`make bench` fails below a floor. Floors sit well under the usual figures, to survive a noisy
machine.
"""

FLOORS = {
    ("consensus round, 100 agents", "SciPy CSR"): (5, 10),
    ("consensus round, 100 agents", "NumPy dense"): (2, None),
    ("consensus round, 100 agents", "tvopt"): (1000, None),
    ("consensus round, one a call", "SciPy CSR"): (0.7, None),
    ("consensus round, 100,000 agents", "SciPy CSR"): (1, 2),
    ("the same on two threads", "SciPy CSR, one thread"): (1, 3.5),
    ("average to 1e-9, 100 agents", "NumPy dense, Chebyshev"): (0.5, None),
    ("gradient-tracking round", "NumPy dense"): (2.4, 6),
    ("gradient-tracking round", "tvopt"): (350, None),
    ("jitted cost, in place", "built-in cost"): (0.4, 1 / 1.5),
    ("jitted cost, returning a tuple", "built-in cost"): (0.4, 1 / 1.5),
    ("jitted cost, returning an array", "built-in cost"): (0.1, 1 / 1.5),
    ("a million agents, per edge", "100,000 agents"): (0.4, 1),
    ("tracker tick, 50 agents, 10 targets", "Clarabel's own time"): (300, 1000),
    ("tracker tick, 50 agents, 10 targets", "NumPy and SciPy"): (10, None),
    ("tick of 100,000 agents, per agent", "1,000 agents"): (0.4, 1),
    ("new process to first tick", "import numpy"): (1 / 3, None),
}
