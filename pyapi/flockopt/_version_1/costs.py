"""Costs of version 1."""

from flockopt._stored import Record
from flockopt._version_1.old import Old


def _rows(old: Old) -> Record:
    return {"rows": old._rows.matrix, "counts": old._rows.counts, "targets": old._b}


def _combination(old: Old) -> Record:
    names = "cost", "first_agent", "factor"
    terms = [dict(zip(names, term.arguments, strict=True)) for term in old._parts]
    return {"terms": terms, "n_agents": old._n_agents, "dim": old._dim}


def _padded(old: Old) -> Record:
    term = {"cost": old._inner, "first_agent": 0, "factor": 1.0}
    return {"terms": [term], "n_agents": old._n_agents, "dim": old._dim}


def _custom(old: Old) -> Record:
    return {
        "gradient": old._gradient._function,
        "n_agents": old._n_agents,
        "dim": old._dim,
        "value": old._value and old._value._function,
        "args": old._gradient.args,
        "inplace": old._gradient._inplace,
        "agents": old._numbers,
    }


RECORDS = {
    "Custom": _custom,
    "Huber": lambda old: {
        "readings": old._rows.matrix,
        "counts": old._rows.counts,
        "delta": old._delta,
    },
    "LeastSquares": _rows,
    "Linear": lambda old: {"c": old._c},
    "LogSumExp": lambda old: {
        "rows": old._rows.matrix,
        "counts": old._rows.counts,
        "offsets": old._b,
    },
    "Logistic": lambda old: _rows(old) | {"l2": old._l2},
    "Quadratic": lambda old: {"H": old._H, "b": old._b},
    "_Combination": _combination,
    "_Padded": _padded,
}
