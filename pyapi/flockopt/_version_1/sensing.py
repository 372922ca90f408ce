"""Sensors, filters, teams and their nodes of version 1."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from flockopt._stored import Record
from flockopt._version_1.network import node_record
from flockopt._version_1.old import Old
from flockopt.network import Network
from flockopt.sets import Box

_PLANNERS = {
    "Distributed": "distributed",
    "RandomProjections": "random_projections",
    "Centralized": "centralized",
}


def _limit(value: float) -> float | None:
    return value if value < math.inf else None


def _discard(old: Old, *names: str) -> None:
    """What is rebuilt, and so must not be taken for the attributes of a user's subclass."""
    for name in names:
        getattr(old, name, None)


def _radial(old: Old, *names: str) -> Record:
    return dict(zip(names, old._parameters, strict=False)) | {"max_range": _limit(old._max_range)}


def _custom(old: Old) -> Record:
    return old._functions | {"args": old._args, "max_range": _limit(old._max_range)}


def _filter(old: Old) -> Record:
    (n, m, p), rounds = old._shape, old._rounds
    (buffers, nit, _), (indptr, indices, data, width) = rounds.state, rounds.arguments[0].arguments
    beliefs = buffers[nit % 2, :n].reshape(n, m, -1)
    shares = {"nit": nit, "matrices": beliefs[..., old._unpack], "vectors": beliefs[..., -p:]}
    _discard(old, "_n_total")
    if width > n:  # A node's, which holds one row of the weights. Only its shares are wanted.
        indptr, indices, data = [0, 1], [0], [1.0]
    weights = sparse.csr_array((data, indices, indptr), shape=(n, n))
    return {
        "n_states": m,
        "dim": p,
        "network": Network(weights.T, weights=weights),
        "allow_disconnected": old._allow_disconnected,
        "shares": shares,
    }


def _shares(old: Old) -> Any:
    return old._fusion._record()["shares"]


def _team(old: Old) -> Record:
    search, planner, projections = old._search, old._planner, None
    if planner.class_name == "RandomProjections":
        copies, _, nit = planner._copies.state
        projections = {"nit": nit, "copies": copies[nit % 2]}
    return {
        "positions": old._positions,
        "n_landmarks": old._shape[1],
        "tau": old._tau,
        "max_step": old._max_step,
        "sensor": old._sensor,
        "planner": _PLANNERS[planner.class_name],
        "radio_range": _limit(old._radio.reach),
        "workspace": search and Box(*search._workspace),
        "rounds": old._rounds,
        "key": old._key,
        "nit": old._nit,
        "shares": _shares(old),
        "search": search and {"lost": search._lost, "unvisited": search._unvisited},
        "projections": projections,
    }


def _node(old: Old) -> Record:
    sensor, tau, max_step, (_, p), rounds = old._settings.arguments
    turn, move, tracked, plan = (
        old._nit % old._cycle - old._fusing,
        old._move[0],
        old._tracked,
        None,
    )
    if turn > 0 or (turn == 0 and old._composed):
        plan = {
            "tracked": tracked[turn % 2, 0].reshape(-1, p, p),
            "move_in_steps": move / max_step,
            "squared_subgradients": old._squares[0] * max_step**2,
        }
    _discard(old, "_network", "_terms", "_squares", "_subject")
    return node_record(old) | {
        "position": old._here[0],
        "n_landmarks": len(tau),
        "tau": tau,
        "max_step": max_step,
        "sensor": sensor,
        "radio_range": _limit(old._reach),
        "rounds": rounds,
        "key": old._key,
        "move": move,
        "seen": old._seen[0] if old._steps else np.zeros(len(tau), bool),
        "steps": old._steps,
        "positions": np.where(old._places[:, :1] != 0, old._places[:, 1:], np.nan),
        "shares": _shares(old),
        "plan": plan,
    }


RECORDS = {
    "FalloffSensor": lambda old: _radial(old, "quality", "falloff", "anisotropy"),
    "RangeBearingSensor": lambda old: _radial(old, "range_sd", "bearing_sd"),
    "CustomSensor": _custom,
    "InformationFilter": _filter,
    "Team": _team,
    "SensingNode": _node,
}
