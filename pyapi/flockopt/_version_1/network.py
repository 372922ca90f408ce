"""Networks, neighbourhoods and links of version 1."""

import numpy as np

from flockopt._stored.records import Record, as_arrays
from flockopt._version_1.old import Old
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent
from flockopt_core.support.arrays import Floats


def _network(old: Old) -> Record:
    return {
        "adjacency": as_arrays(old._adjacency),
        "directed": old._directed,
        "labels": old._labels,
        "positions": old._positions,
        "weights": old._rule or as_arrays(old._mixing.weights),
    }


def _links(old: Old) -> Record:
    faults = dict(old._faults)
    faults["quantization"] = faults.pop("quantum")
    return faults | {"schedule": old._schedule, "key": old._key}


def _one_agent(old: Old) -> OneAgent:
    row = old._mixing
    weights = dict(zip(row.ids[row.weights.indices].tolist(), row.weights.data, strict=True))
    neighborhood = Neighborhood(int(row.ids[0]), weights, row.n_total)
    return OneAgent(neighborhood, everyone=len(row.ids) > len(weights))


def in_agents_order(plane: Floats, layout: Old) -> Floats:
    """A large network's own rows were renumbered."""
    n, row_of = layout.n_own, layout.row_of
    return plane if row_of is None else np.vstack([plane[:n][row_of], plane[n:]])


def traffic_record(wiring: Old, nit: int) -> Record:
    messages = wiring._per_round * (nit - wiring._since)
    sent, in_flight = (messages, messages * wiring._bytes), {}
    if wiring.channel is not None:
        arrivals, last_heard, totals, history = wiring.channel.state
        sent = totals.tolist()
        if wiring.links is not None:
            in_flight = {"arrivals": arrivals, "last_heard": last_heard, "messages": history}
    n_messages, n_bytes = (a + b for a, b in zip(wiring._before, sent, strict=True))
    return {"n_messages": n_messages, "n_bytes": n_bytes, "in_flight": in_flight}


def node_record(old: Old) -> Record:
    """The part that all nodes have."""
    neighbors = {
        j: {
            "frames": old._inbox.get(j, {}),
            "used": old._used.get(j, -1),
            "gone": old._gone.get(j, 0),
            "dropped": j in old._dropped,
            "life": 0,
            "met": j in old._used or j in old._inbox,
        }
        for j in {*old._neighborhood.neighbors, *old._dropped}
    }
    # It did not note whom it had skipped: take the neighbour that is furthest behind.
    skipped = min(neighbors, key=lambda j: neighbors[j]["used"]) if old._skipped else None
    rounds = {"nit": old._nit, "composed": old._composed, "announced": old._announced}
    messages = {
        "radio": {"life": 0, "n_rejected": old._rejected},
        "rounds": rounds | {"skipped": skipped},
        "sent": list(old._outbox),
        "neighbors": neighbors,
        "links": {},
        "in_use": old._neighborhood,
    }
    backlog = old._outbox.maxlen - 1
    return {"neighborhood": old._neighborhood, "backlog": backlog, "messages": messages}


RECORDS = {
    "OneAgent": _one_agent,
    "Network": _network,
    "Links": _links,
    "Neighborhood": lambda old: {
        "agent": old._agent,
        "weights": old._weights,
        "n_agents": old._n_agents,
    },
}
