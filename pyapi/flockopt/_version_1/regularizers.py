"""Regularisers of version 1."""

RECORDS = {
    "Custom": lambda old: {
        "prox": old._prox._function,
        "dim": old._dim,
        "value": old._value._function if old._has_value else None,
        "args": old._prox.args,
    },
    "ElasticNet": lambda old: {"l1": old._l1, "l2": old._l2},
    "L1": lambda old: {"weight": old._l1},
    "NuclearNorm": lambda old: {"weight": old._weight, "shape": (old._rows, old._columns)},
    "SquaredL2": lambda old: {"weight": old._l2},
}
