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
    ("project_psd, 2 by 2", "NumPy eigh"): (20, 50),
    ("project_psd, 3 by 3", "NumPy eigh"): (4, 8),
    ("project_psd, 10 by 10", "NumPy eigh"): (1, None),
    ("project_psd, 50 by 50", "NumPy eigh"): (1, None),
    ("Lyapunov, 1,000 of 4 by 4", "Clarabel's own time"): (50, 500),
    ("Lyapunov, 1,000 of 4 by 4", "SCS's own time"): (5, None),
    ("Lyapunov, 1,000 of 10 by 10", "Clarabel's own time"): (50, 500),
    ("Lyapunov, 1,000 of 10 by 10", "SCS's own time"): (5, None),
    ("LMI feasibility, 5,000 of 3 by 3", "Clarabel's own time"): (5, None),
    ("LMI objective, 5,000 of 3 by 3", "Clarabel's own time"): (0.5, None),
    ("LMI objective, 20 of 3 by 3", "Clarabel's own time"): (0.002, None),
    ("sensing plan, 100 m square", "Clarabel's own time"): (40, 150),
    ("sensing plan, 10 m square", "Clarabel's own time"): (8, 30),
    ("16 sensors, 10,000 landmarks, each", "1,000 landmarks"): (0.4, 1),
}
