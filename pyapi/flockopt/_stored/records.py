"""What a class does in order to be stored."""

import contextlib
import copy
import dataclasses
import functools
import sys
from typing import TYPE_CHECKING, Any, ClassVar

from flockopt._input import labels
from flockopt._running.exclusive import LOCK
from flockopt._stored.tables import Record, Table

if TYPE_CHECKING:
    from typing_extensions import Self

VERSION = 3


class Stored:
    """The base of every public class that has state. A copy of either kind is a deep one."""

    _table: ClassVar[Table]
    _restored_as: ClassVar[type]  # On a public base: the private subclass that goes by its name.
    _axes = labels.NONE  # The labels of its data, if that had any. They are stored with the record.

    def _record(self) -> Record:
        if not hasattr(self, "_table"):
            raise TypeError(f"{type(self).__name__} cannot be stored")
        return self._table.save(self)

    def _restore(self, *args: Any, **record: Any) -> None:
        """Fill an empty object. A subclass extends this to rebuild what follows from its fields."""
        if given := self._table.given(record):
            self._construct(**given)
        self._table.load(self, record)

    def _construct(self, *args: Any, **given: Any) -> None:
        """Set an empty object up from its `Given` keys, by default through its constructor."""
        library_class(type(self)).__init__(self, **given)  # type: ignore[misc]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        kind = type(self)
        with vars(self).get(LOCK) or contextlib.nullcontext():
            record = self._record()
        if self._axes:
            record["axis_labels"] = self._axes.record()
        ours = kind is library_class(kind)
        content = public_name(kind) if ours else kind, record
        # What a user has added goes along: any attribute of a subclass, or else a public one.
        rebuilt = record if ours else vars(rebuild(*copy.deepcopy(content)))
        attributes = vars(self) if ours else getattr(self, "__getstate__", self.__dict__.copy)()
        added = {
            name: value
            for name, value in attributes.items()
            if name not in rebuilt and name != LOCK and not hasattr(library_class(kind), name)
            if not (ours and name.startswith("_"))
        }
        return sys.modules["flockopt._stored"].restore, (VERSION, content), added or None

    def __copy__(self) -> "Self":
        return copy.deepcopy(self)


class StoredResult(Stored):
    """A frozen dataclass, whose record is its fields. A status is stored as its number."""

    def _record(self) -> Record:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        record = {field.name.lstrip("_"): getattr(self, field.name) for field in fields}
        return record | ({"status": int(record["status"])} if "status" in record else {})

    def _restore(self, **record: Any) -> None:
        if "status" in record:
            record["status"] = find("Status")(record["status"])
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            vars(self)[field.name] = record.get(field.name.lstrip("_"), field.default)


def library_class(kind: type) -> type:
    """The class itself, or for a user's subclass the nearest base that is ours."""
    return next(base for base in kind.__mro__ if base.__module__.startswith("flockopt."))


def public_name(kind: type) -> str:
    """Such as "Network" or "costs.Huber". A private class goes by its nearest public base."""
    kind = next(base for base in kind.__mro__ if not base.__name__.startswith("_"))
    if kind.__name__ in sys.modules["flockopt"].__all__:
        return kind.__name__
    return f"{kind.__module__.split('.')[1]}.{kind.__name__}"


def find(name: str) -> Any:
    return functools.reduce(getattr, name.split("."), sys.modules["flockopt"])


def rebuild(kind: str | type, record: Record) -> Any:
    found: Any = find(kind) if isinstance(kind, str) else kind
    made = vars(found).get("_restored_as", found)
    new = made.__new__(made)
    new._restore(**{key: value for key, value in record.items() if key != "axis_labels"})
    if "axis_labels" in record:
        object.__setattr__(new, "_axes", labels.Axes.restored(record["axis_labels"]))  # If frozen.
    return new


def as_arrays(matrix: Any) -> Record:
    """A CSR matrix for a record, since SciPy does not promise that its own pickles last."""
    return {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}


def from_arrays(arrays: Record) -> Any:
    from scipy import sparse

    return sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), arrays["shape"])


def stored_matrix(matrix: Any) -> Any:
    """An array or a number as it is, and a sparse matrix `as_arrays`."""
    return as_arrays(matrix) if hasattr(matrix, "indptr") else matrix


def restored_matrix(stored: Any) -> Any:
    return from_arrays(stored) if isinstance(stored, dict) else stored
