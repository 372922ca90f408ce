"""Methods on lists of sets, of version 1."""

from flockopt._stored import Record
from flockopt._version_1.old import Old
from flockopt.feasibility._encoded import EncodedSets


def _search(old: Old) -> Record:
    arena = old._arena
    tol, spread, centre, margins = arena.found
    # Roles and margins were kept in the kernels' order, which encoding the sets finds again.
    encoded = EncodedSets(arena.sets, arena.dim, None, tol, arena.units)
    encoded.roles, encoded.family.spread = arena.roles, spread
    encoded.family.centre[:], encoded.family.margins[:] = centre, margins
    return EncodedSets.TABLE.save(encoded) | {
        "x": old._x * arena.units,
        "nit": old._nit,
        "key": old._key,
        "best_count": old._size if old._ready else None,
    }


def _steered(old: Old) -> Record:
    state, (dim,) = old._state, old._shape
    return {
        "sets": old._sets,
        "decay": old._decay or None,
        "x": state[:dim],
        "rounding_error": state[dim:-2],
        "sigma": float(state[-2]),
        "nit": int(state[-1]),
    }


RECORDS = {
    "EvolvingProblem": lambda old: {"solver": old._solver, "best": old._best},
    "SteeredProjections": _steered,
    "SubsetSearch": _search,
}
