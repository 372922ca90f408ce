"""The migration from stored state of version 1. No living code depends on it.

Version 1 is a list of entries (constructor, arguments, state), one for each of the library's
objects, in which state is a dict of private attributes and another entry is {REFERENCE: its index}.
Each module here belongs to a family. Its `RECORDS` maps the name of a class of version 1 to a
function from an `Old` object to the record of version 2, or for a private class to its successor.
"""

import importlib
import pkgutil
from typing import Any

from flockopt._stored.records import library_class, public_name, rebuild
from flockopt._version_1.old import Old

REFERENCE = "flockopt record"
_FAMILIES = {module.name for module in pkgutil.iter_modules(__path__)}
_RENAMED = {"costs._Combination": "costs.Cost", "costs._Padded": "costs.Cost"}
_NODES = {
    "ConsensusNode": "consensus",
    "SolverNode": "decentralized",
    "LMINode": "lmi",
    "SensingNode": "sensing",
}


def read(entries: list[tuple[Any, tuple[Any, ...], Any]]) -> Any:
    made: dict[int, Any] = {}

    def value_of(value: Any) -> Any:
        if type(value) is list or type(value) is tuple:
            return type(value)(map(value_of, value))
        if type(value) is not dict:
            return value
        if value.keys() != {REFERENCE}:
            return {key: value_of(item) for key, item in value.items()}
        if (index := value[REFERENCE]) not in made:
            constructor, arguments, state = entries[index]
            kind = constructor[1] if type(constructor) is tuple else constructor
            made[index] = _migrated(kind, Old(kind, arguments, state, value_of))
        return made[index]

    return value_of({REFERENCE: 0})


def _migrated(kind: str | type, old: Old) -> Any:
    """Today's object for a public class, and otherwise the old one, for its owner to pick from."""
    if kind == "scipy.sparse:csr_array":
        return pkgutil.resolve_name(kind)(*old.arguments)
    base = None if isinstance(kind, str) else library_class(kind)
    module, name = (base.__module__, base.__name__) if base else str(kind).split(":")
    package, family = module.split(".")[:2]
    family = _NODES.get(name, family)
    if package != "flockopt" or family not in _FAMILIES:
        return old
    migrate = importlib.import_module(f"{__name__}.{family}").RECORDS.get(name)
    if migrate is None:
        return old
    record = migrate(old)
    if type(record) is not dict:
        return record
    stored_as = _RENAMED.get(f"{family}.{name}") or public_name(
        getattr(importlib.import_module(f"flockopt.{module.split('.')[1]}"), name)
    )
    new = rebuild(kind if base else stored_as, record)
    for attribute in old.unread():  # What a user had added.
        if (base or not attribute.startswith("_")) and not hasattr(new, attribute):
            vars(new)[attribute] = getattr(old, attribute)
    return new
