"""Conic constraints that are never screened: equalities, simple sets and the rarer cones."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from flockopt import sets
from flockopt.lmi._constraints import CONE
from flockopt_core.arrays import Floats, Ints

# Kinds of constraint. A positive kind is the size of a matrix, and `CONE` is a second-order cone.
ZERO, EXPONENTIAL, POWER = -1, -2, -3

_ROUNDING = 1e-12  # The relative error of the logarithms in a test of membership.


class Cones(NamedTuple):
    """Constraint i asks that `rows[i]` rows of ``-(constant + matrix @ x)`` lie in a cone.

    The matrix may have columns beyond the problem's variables, for auxiliary ones. Each `POWER`
    cone has its exponents in `powers`.
    """

    constant: Floats
    matrix: Any
    kinds: Ints
    rows: Ints
    powers: Sequence[Floats] = ()

    def joined(self, wider: "Cones") -> "Cones":
        """These and then some others, which may have more variables."""
        matrix = self.matrix.copy()
        matrix.resize(len(self.constant), wider.matrix.shape[1])
        return Cones(
            np.r_[self.constant, wider.constant],
            sparse.vstack([matrix, wider.matrix], format="csr"),
            np.r_[self.kinds, wider.kinds],
            np.r_[self.rows, wider.rows],
            [*self.powers, *wider.powers],
        )


def in_rare_cones(
    values: Floats, kinds: Ints, starts: Ints, powers: Sequence[Floats], *, dual: bool
) -> bool:
    """Whether the values of the exponential and power constraints are in their cones, or duals."""
    if kinds.min() > EXPONENTIAL:
        return True
    x, y, z = values[starts[:-1][kinds == EXPONENTIAL] + np.arange(3)[:, None]]
    x, y = (x - y, -x) if dual else (x, y)
    level = y * np.log(z / y)  # The cone is y exp(x / y) <= z, with its boundary at y = 0.
    inner = (y > 0) & (x <= level + _ROUNDING * (abs(level) + y))
    inside = bool((inner | ((y == 0) & (x <= 0) & (z >= 0))).all())
    for first, exponents in zip(starts[:-1][kinds == POWER], powers, strict=True):
        last = first + len(exponents)
        bases = values[first:last] / (exponents if dual else 1.0)
        mean = (1 + _ROUNDING) * np.prod(bases**exponents)
        inside = inside and bases.min() >= 0 and abs(values[last]) <= mean
    return inside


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
            parts.append((CONE, rows, np.r_[record["radius"], centre]))
        else:  # An L1 ball, as |x - centre| <= t with sum(t) <= radius
            t = next(spare)
            parts += [(1, x - t, centre), (1, -x - t, -centre), (1, ones @ t, [record["radius"]])]
    cones = [
        (kind, n) for kind, _, b in parts for n in ([len(b)] if kind == CONE else [1] * len(b))
    ]
    if not cones:
        return None
    matrix = sparse.vstack([sparse.csr_array(A) for _, A, _ in parts], format="csr")
    kinds, counts = np.array(cones).T.copy()
    return Cones(-np.concatenate([b for *_, b in parts]), matrix, kinds, counts)
