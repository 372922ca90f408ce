"""Networks, neighbourhoods and links of version 1."""

from flockopt._stored.records import Record, as_arrays
from flockopt._stored.version_1.old import Old
from flockopt.network._neighborhood import Neighborhood
from flockopt.network._one_agent import OneAgent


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


def node_record(old: Old) -> Record:
    """The part that all nodes have."""
    messages = {
        "nit": old._nit,
        "sent": list(old._outbox),
        "received": old._inbox,
        "last_used": old._used,
        "never_coming_below": old._gone,
        "dropped": old._dropped,
        "n_rejected": old._rejected,
        "composed": old._composed,
        "announced": old._announced,
        "skipped": old._skipped,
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
