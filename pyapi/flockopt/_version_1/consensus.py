"""Consensus of version 1, and its node."""

import math

import numpy as np

from flockopt._stored import Record
from flockopt._version_1.network import in_agents_order, node_record, traffic_record
from flockopt._version_1.old import Old


def _consensus(old: Old) -> Record:
    wiring, (buffers, nit, recurrence) = old._wiring, old._rounds.state
    planes = [in_agents_order(plane, wiring.layout) for plane in buffers]
    state = {"estimates": planes[nit & 1], "peak_values": np.asarray(old._peak)}
    if old._method == "robust":
        state |= {"offered": planes[3:5], "taken": planes[5:7], "last_offer": planes[7:]}
    if old._method == "chebyshev":
        due = getattr(old, "_next_review", math.inf)
        state["previous_estimates"], state["recurrence"] = planes[1 - (nit & 1)], recurrence
        state["spectrum"] = {"effort": old._effort, "gap": old._gap, "due": due}
    return {
        "values": old._inputs.reshape(old._shape),
        "network": wiring.network,
        "method": old._method,
        "links": wiring.links,
        "allow_disconnected": old._allow_disconnected,
        "workers": old._workers,
        "key": old._key,
        "nit": nit,
        "traffic": traffic_record(wiring, nit),
        "state": state,
    }


def _node(old: Old) -> Record:
    consensus = old._consensus._record()
    del consensus["network"]
    return node_record(old) | {"consensus": consensus, "next_value": old._next_value}


RECORDS = {"Consensus": _consensus, "ConsensusNode": _node}
