"""Matrix completion of version 1."""

from flockopt._stored import Record
from flockopt._version_1.old import Old
from flockopt.completion._fit import Fit


def _model(old: Old) -> Record:
    return {
        "rank": old._rank,
        "penalty": old._penalty,
        "biases": old._biases,
        "clip": old._clip,
        "key": old._key,
        "nit": old._nit,
        "converged": old._converged,
        "users": old._users.ids,
        "items": old._items.ids,
        "ratings": dict(zip(("starts", "items", "values"), old._ratings.arguments, strict=True)),
        "fit": Fit(*old._fit.arguments).trimmed(old._rank) if old._nit else None,
    }


RECORDS = {"MatrixCompletion": _model}
