"""Obstacles and a workspace, checked and put as the kernel takes them."""

from collections.abc import Iterable

import numpy as np

from flockopt._input import checks, labels
from flockopt.sets import Ball, Box, ConvexSet, Halfspace
from flockopt.sets._set import Projector, as_set, encoded, in_columns
from flockopt_core.collisions.guard import Guard
from flockopt_core.sets.projections import Kind
from flockopt_core.support.arrays import Floats

_SHAPES = "a Ball, a Box or a Halfspace from flockopt.sets"


class Walls:
    """What agents in `dim` dimensions must keep out of, and within.

    The coordinates are in the order of `columns`, or else of the first set that has labels.
    """

    def __init__(
        self,
        obstacles: Iterable[ConvexSet],
        workspace: ConvexSet | None,
        dim: int,
        columns: labels.Labels = None,
    ):
        given = checks.items("obstacles", obstacles, f"a list, each item {_SHAPES}")
        self.columns = labels.first([columns, *map(labels.columns_of, [workspace, *given])])
        given = [in_columns(f"obstacles[{k}]", it, self.columns) for k, it in enumerate(given)]
        workspace = in_columns("workspace", workspace, self.columns)
        self._obstacles = [_obstacle(f"obstacles[{k}]", item, dim) for k, item in enumerate(given)]
        self.obstacles, self.workspace = tuple(given), workspace
        self._edges: list[Floats] = []
        self._projector, self._curved = None, False
        if workspace is not None:
            pieces = _of_dim("workspace", as_set("workspace", workspace), dim)._pieces(dim)
            self._edges = [edge for piece in pieces for edge in _edges(piece, dim)]
            self._projector = Projector(workspace, dim)
            self._projector(nearest := np.zeros(dim))  # An empty set raises here, and not in a run.
            checks.coordinates("workspace", nearest, (dim,))
            # Outside a corner that is not square, an agent can recede without crossing a plane.
            self._curved = len(pieces) > 1 or pieces[0][0] not in (Kind.BOX, Kind.HALFSPACE)

    def install(self, guard: Guard) -> None:
        """The guard then points into this object, which must outlive its use."""
        onto = self._projector
        spec, scratch = (None, None) if onto is None else (onto.spec, onto.work)
        guard.set_walls(self._obstacles, self._edges, self._curved, spec, scratch)


def _of_dim(name: str, given: ConvexSet, dim: int) -> ConvexSet:
    if given.dim not in (None, dim):
        raise ValueError(f"{name} has dim {given.dim}, but the agents have {dim}")
    return given


def _obstacle(name: str, value: object, dim: int) -> Floats:
    if not isinstance(value, Ball | Box | Halfspace):
        raise TypeError(f"{name} must be {_SHAPES}, got {checks.describe(value)}")
    spec = _of_dim(name, value, dim)._encode(dim)
    finite = spec[2:][np.isfinite(spec[2:])]
    if not finite.size:
        raise ValueError(f"{name} must leave some room, got a box with no finite bound")
    checks.coordinates(name, finite, finite.shape)
    return spec


def _edges(piece: Floats, dim: int) -> list[Floats]:
    """The half-spaces or the ball that a piece of the workspace is made of, if it is."""
    if piece[0] != Kind.BOX:
        return [piece] if piece[0] in (Kind.BALL, Kind.HALFSPACE) else []
    normals = np.vstack([-np.eye(dim), np.eye(dim)])
    faces = zip(piece[2:] * normals.sum(axis=1), normals, strict=True)
    return [encoded(Kind.HALFSPACE, face) for face in faces if face[0] < np.inf]
