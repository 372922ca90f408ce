"""Sets of version 1."""

from flockopt._stored import Record
from flockopt._version_1.old import Old


def _ball(old: Old) -> Record:
    return {"center": old._center, "radius": old._radius}


RECORDS = {
    "Affine": lambda old: {"A": old._planes[:, 1:], "b": old._planes[:, 0]},
    "Ball": _ball,
    "Box": lambda old: {"lower": old._bounds[0], "upper": old._bounds[1]},
    "Custom": lambda old: {
        "project": old._project._function,
        "dim": old._dim,
        "args": old._project.args,
    },
    "Halfspace": lambda old: {"a": old._normal[0], "b": old._offset[0]},
    "Intersection": lambda old: {"sets": old._members},
    "L1Ball": _ball,
    "Simplex": lambda old: {"total": old._total},
    "Sublevel": lambda old: {"cost": old._cost, "level": old._level},
}
