"""Conic constraints that are never screened: equalities, simple sets and the rarer cones."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from flockopt import sets
from flockopt_core.lmi.cones import SECOND_ORDER, ZERO
from flockopt_core.support.arrays import Floats, Ints


class Cones(NamedTuple):
    """Constraint i asks that `rows[i]` rows of ``-(constant + matrix @ x)`` lie in a cone.

    The matrix may have columns beyond the problem's variables, for auxiliary ones.
    `flockopt_core/lmi/cones.pyx` says what the `kinds` and the `exponents` mean.
    """

    constant: Floats
    matrix: Any
    kinds: Ints
    rows: Ints
    exponents: Floats = np.empty(0)

    def joined(self, wider: "Cones") -> "Cones":
        """These and then some others, which may have more variables."""
        matrix = self.matrix.copy()
        matrix.resize(len(self.constant), wider.matrix.shape[1])
        return Cones(
            np.r_[self.constant, wider.constant],
            sparse.vstack([matrix, wider.matrix], format="csr"),
            np.r_[self.kinds, wider.kinds],
            np.r_[self.rows, wider.rows],
            np.r_[self.exponents, wider.exponents],
        )


def has_cones(convex_set: sets.ConvexSet | None) -> bool:
    """Whether `of_set` can write it."""
    if isinstance(convex_set, sets.Intersection):
        return all(map(has_cones, convex_set._members))
    return not isinstance(convex_set, sets.Custom | sets.Sublevel)


def of_set(convex_set: sets.ConvexSet | None, dim: int) -> Cones | None:
    """A set as cones; None if it is the whole space."""
    if convex_set is None:
        return None
    members = convex_set._members if isinstance(convex_set, sets.Intersection) else [convex_set]
    width = dim * (1 + sum(isinstance(member, sets.L1Ball) for member in members))
    x = sparse.eye_array(dim, width, format="csr")
    spare = (sparse.eye_array(dim, width, k=k, format="csr") for k in range(dim, width, dim))
    ones = np.ones((1, dim))
    parts: list[tuple[int, Any, Any]] = []  # (kind, A, b), for A x <= b or the like
    for member in members:
        record = member._record()
        centre = np.broadcast_to(record.get("center", 0.0), dim)
        if isinstance(member, sets.Box):
            for sign, name in (-1, "lower"), (1, "upper"):
                bound = sign * np.broadcast_to(record[name], dim)
                finite = np.flatnonzero(bound < math.inf)
                parts.append((1, sign * x[finite], bound[finite]))
        elif isinstance(member, sets.Halfspace):
            parts.append((1, record["a"][None] @ x, [record["b"]]))
        elif isinstance(member, sets.Affine):
            parts.append((ZERO, record["A"] @ x, record["b"]))
        elif isinstance(member, sets.Simplex):
            parts += [(1, -x, np.zeros(dim)), (ZERO, ones @ x, [record["total"]])]
        elif isinstance(member, sets.Ball):
            rows = sparse.vstack([sparse.csr_array((1, width)), x])
            parts.append((SECOND_ORDER, rows, np.r_[record["radius"], centre]))
        else:  # An L1 ball, as |x - centre| <= t with sum(t) <= radius
            t = next(spare)
            parts += [(1, x - t, centre), (1, -x - t, -centre), (1, ones @ t, [record["radius"]])]
    cones = []  # (kind, number of rows)
    for kind, _, b in parts:
        cones += [(kind, len(b))] if kind == SECOND_ORDER else [(kind, 1)] * len(b)
    if not cones:
        return None
    matrix = sparse.vstack([sparse.csr_array(A) for _, A, _ in parts], format="csr")
    kinds, counts = np.array(cones).T.copy()
    return Cones(-np.concatenate([b for *_, b in parts]), matrix, kinds, counts)
