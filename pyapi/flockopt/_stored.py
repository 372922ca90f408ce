"""Copies and pickles, through a versioned state.

An object is stored as a list of records, one for itself and one for each of the library's objects
that it holds. A record is (constructor, arguments, state), in which the constructor is a name and
another record is {REFERENCE: its index}. A pickle therefore needs nothing of the library but
`restore`. Whoever renames a class or changes what it keeps raises `VERSION`, and adds a function to
`MIGRATIONS` that rewrites the records of the version before.
"""

import copy
import copyreg
import pkgutil
import sys
from collections.abc import Callable
from enum import Enum
from typing import Any, Self

from flockopt._exclusive import LOCK

VERSION = 1
REFERENCE = "flockopt record"

Record = tuple[Any, tuple[Any, ...], Any]
MIGRATIONS: dict[int, Callable[[list[Record]], list[Record]]] = {}


class Stored:
    """The base of every public class that has state. A copy of either kind is a deep one."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return restore, (VERSION, _Writer(self).records)

    def __copy__(self) -> Self:
        return copy.deepcopy(self)


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("flockopt", "flockopt_core")


def _name(kind: Any) -> Any:
    """A user's subclass stays a class, for pickle to find."""
    return f"{kind.__module__}:{kind.__qualname__}" if _is_ours(kind) else kind


class _Writer:
    def __init__(self, root: object) -> None:
        self.records: list[Record] = []
        self._seen: dict[int, tuple[int, object]] = {}
        self._write(root)

    def _write(self, value: Any) -> Any:
        kind = type(value)
        if kind is list or kind is tuple:
            return kind(map(self._write, value))
        if kind is dict:
            return {key: self._write(item) for key, item in value.items()}
        sparse = sys.modules.get("scipy.sparse")
        is_sparse = sparse is not None and kind is sparse.csr_array
        if not (is_sparse or isinstance(value, Stored) or _is_ours(kind)):
            return value
        if id(value) not in self._seen:
            index = len(self.records)
            self._seen[id(value)] = index, value  # Holding it keeps its id from being reused.
            self.records.append((None, (), None))
            constructor, arguments, state = _taken_apart(value, is_sparse)
            self.records[index] = constructor, self._write(arguments), self._write(state)
        return {REFERENCE: self._seen[id(value)][0]}


def _taken_apart(value: Any, is_sparse: bool) -> Record:
    if is_sparse:  # SciPy does not promise that its own pickles last.
        parts = value.data, value.indices, value.indptr
        return "scipy.sparse:csr_array", (parts, value.shape), None
    if isinstance(value, Enum):
        return _name(type(value)), (value.value,), None
    reduced: Any = object.__reduce_ex__(value, 2)
    constructor, arguments, state = reduced[0], reduced[1], reduced[2] if reduced[2:] else None
    if isinstance(state, dict):
        state = {name: item for name, item in state.items() if name != LOCK}
    if constructor is copyreg.__newobj__:  # type: ignore[attr-defined]
        return ("new", _name(arguments[0])), arguments[1:], state
    return _name(constructor), arguments, state


def restore(version: int, records: list[Record]) -> Any:
    """Pickles name this function, so it must stay here under this name."""
    if version > VERSION:
        raise ValueError(
            f"this object was stored in format {version}, and this flockopt reads up to {VERSION}: "
            "upgrade flockopt"
        )
    for older in range(version, VERSION):
        records = MIGRATIONS[older](records)
    made: dict[int, Any] = {}

    def find(name: Any) -> Any:
        return pkgutil.resolve_name(name) if isinstance(name, str) else name

    def read(value: Any) -> Any:
        if type(value) is list or type(value) is tuple:
            return type(value)(map(read, value))
        if type(value) is not dict:
            return value
        if value.keys() != {REFERENCE}:
            return {key: read(item) for key, item in value.items()}
        if (index := value[REFERENCE]) not in made:
            constructor, arguments, state = records[index]
            if type(constructor) is tuple:
                kind = find(constructor[1])
                made[index] = new = kind.__new__(kind, *read(arguments))
            else:
                made[index] = new = find(constructor)(*read(arguments))
            if state is not None:
                getattr(new, "__setstate__", lambda given: vars(new).update(given))(read(state))
        return made[index]

    return read({REFERENCE: 0})
