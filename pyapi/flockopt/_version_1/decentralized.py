"""The first-order solvers of version 1, and their node.

Their state was one array of numbered planes. An array that alternated had two, of which the parity
of the round picked the current one. A self-tuned run starts its tuning afresh.
"""

from functools import partial

import numpy as np

from flockopt._stored import Record
from flockopt._version_1.network import in_agents_order, node_record, traffic_record
from flockopt._version_1.old import Old
from flockopt.decentralized._minimize import name_of
from flockopt.network._spectrum import MIN_EFFORT

_STEP, _ADMM_LINKS = 2, 6


def _solver(old: Old, alternating: dict[str, int], constants: dict[str, int]) -> Record:
    wiring, problem, nit, (n, dim) = old._wiring, old._survey, old._nit.item(), old._shape
    planes = {name: first + (nit & 1) for name, first in ({"x": 0} | alternating).items()}
    planes |= constants | {"step": _STEP}
    tuning = {
        "since": nit,
        "due": nit,
        "caution": 1.0,
        "effort": MIN_EFFORT,
        "greatest_slope": 0.0,
        "curvatures": None,
        "steepest_directions": None,
        "updates": (0, 0),
        "checkpoint": None,
        "watch": None,
    }
    return {
        "cost": problem.cost,
        "network": wiring.network,
        "constraint": problem.constraint,
        "regularizer": problem.regularizer,
        "links": wiring.links,
        "parameters": {},
        "nit": nit,
        "traffic": traffic_record(wiring, nit),
        "state": {
            name: in_agents_order(old._state[k], wiring.layout)[:n] for name, k in planes.items()
        },
        "size_at_start": old._start_size,
        "peak_gradients": np.zeros(dim),
        "last_gradients": np.zeros(dim),
        "next_review": nit if old._tuner else old._next_review,
        "tuning": tuning if old._tuner else None,
    }


def _admm(old: Old) -> Record:
    record, n = _solver(old, {}, {"rho": 4, "local_step": 5}), old._shape[0]
    z = old._state[_ADMM_LINKS, n : n + len(old._wiring.layout.senders)]
    record["state"] |= {"z": z, "heard q": z}
    relaxation, local_steps = old._options.tolist()
    options = {"relaxation": relaxation, "local_steps": local_steps, "penalty": old._penalty or 0.0}
    return record | {"parameters": options}


def _gradient_descent(old: Old) -> Record:
    return _solver(old, {}, {}) | {"parameters": {"decay": old._options.item()}}


def _node(old: Old) -> Record:
    solver, method = old._solver._record(), name_of(type(old._solver))
    del solver["network"]
    return node_record(old) | {"method": method, "solver": solver, "next_cost": old._next_cost}


_tracking = partial(_solver, alternating={"y": 3, "g": 5}, constants={})
RECORDS = {
    "ADMM": _admm,
    "DualAveraging": partial(_solver, alternating={"z": 3}, constants={"centre": 6}),
    "GradientDescent": _gradient_descent,
    "GradientTracking": _tracking,
    "NIDS": partial(_solver, alternating={"dual": 3}, constants={}),
    "PushPull": _tracking,
    "SolverNode": _node,
}
