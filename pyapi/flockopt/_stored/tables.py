"""A table says which field of an object each key of its record holds.

The keys are the stored format, and never change. The fields are ours, and may be renamed at will.
Saving and restoring both follow from the table:

>>> class Counter:
...     TABLE = Table(limit=Given("_most"), count="_n")
...
...     def __init__(self, limit):
...         self._most, self._n = limit, 0
>>> Counter.TABLE.save(Counter(5))
{'limit': 5, 'count': 0}
>>> record = {"limit": 5, "count": 3}
>>> counter = Counter(**Counter.TABLE.given(record))
>>> Counter.TABLE.load(counter, record)
>>> vars(counter)
{'_most': 5, '_n': 3}
"""

import copy
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

Record = dict[str, Any]
# An attribute, which may be dotted, or a function of the owner.
Source = str | Callable[[Any], Any]
Conversion = Callable[[Any], Any]


def _unchanged(value: Any) -> Any:
    return value


class Entry:
    """What one key holds. `save` and `load` convert any value but None, to the record and back.

    If it is `optional`, records of an earlier release may lack the key. With `when`, only the
    records of some objects have it.
    """

    def __init__(
        self,
        source: Source,
        save: Conversion = _unchanged,
        load: Conversion = _unchanged,
        *,
        optional: bool = False,
        when: Callable[[Any], Any] | None = None,
    ) -> None:
        self.source, self._save, self._load = source, save, load
        self.optional, self.when = optional or when is not None, when
        self.owner_in: Conversion = _unchanged  # See `Table.within`.
        self.get = attrgetter(source) if isinstance(source, str) else source

    def save(self, owner: Any) -> Any:
        value = self.get(owner)
        return None if value is None else self._save(value)

    def read(self, stored: Any) -> Any:
        return None if stored is None else self._load(stored)

    def load(self, owner: Any, stored: Any) -> None:
        raise NotImplementedError


class Field(Entry):
    """An attribute, or a property, that is assigned. In a table, a plain string stands for this."""

    def load(self, owner: Any, stored: Any) -> None:
        *parents, name = str(self.source).split(".")
        for parent in parents:
            owner = getattr(owner, parent)
        setattr(owner, name, self.read(stored))


class Given(Entry):
    """An argument of the constructor, or of whatever else sets the object up.

    If a record lacks the key, the argument's default applies.
    """


class Filled(Entry):
    """An array, or a view of one, whose memory a kernel holds. It is filled, not replaced."""

    def save(self, owner: Any) -> Any:
        value = self.get(owner)
        return None if value is None else self._save(np.array(value))

    def load(self, owner: Any, stored: Any) -> None:
        if stored is not None:
            self.get(owner)[...] = self.read(stored)


class Computed(Entry):
    """A value that `source` works out from the owner, and that `put` takes back into it."""

    def __init__(self, source: Source, put: Callable[[Any, Any], None], **options: Any) -> None:
        super().__init__(source, **options)
        self._put = put

    def load(self, owner: Any, stored: Any) -> None:
        if stored is not None:
            self._put(owner, stored)


class Part(Entry):
    """An object with a table of its own, which the set-up has made. It may be None."""

    def __init__(self, source: Source, table: "Table", **options: Any) -> None:
        super().__init__(source, table.save, **options)
        self._table = table

    def load(self, owner: Any, stored: Any) -> None:
        if stored is not None and (part := self.get(owner)) is not None:
            self._table.load(part, stored)


class Table:
    """Entries by key, loaded in this order. A table as an entry groups keys of the same owner."""

    def __init__(self, **entries: "str | Entry | Table") -> None:
        self._entries: dict[str, Entry] = {}
        for key, entry in entries.items():
            if isinstance(entry, str):
                entry = Field(entry)
            self._entries[key] = Part(_unchanged, entry) if isinstance(entry, Table) else entry

    def __or__(self, other: "Table") -> "Table":
        return Table(**(self._entries | other._entries))

    def within(self, source: str) -> "Table":
        """The same keys, for an object that keeps their owner in an attribute."""
        return self._changed(owner_in=attrgetter(source))

    def optional(self) -> "Table":
        """The same keys, of which a record that was migrated from version 1 may lack any."""
        return self._changed(optional=True)

    def _changed(self, **attributes: Any) -> "Table":
        entries = {key: copy.copy(entry) for key, entry in self._entries.items()}
        for entry in entries.values():
            vars(entry).update(attributes)
        return Table(**entries)

    def save(self, owner: Any) -> Record:
        return {
            key: entry.save(entry.owner_in(owner))
            for key, entry in self._entries.items()
            if entry.when is None or entry.when(entry.owner_in(owner))
        }

    def given(self, record: Record) -> Record:
        """The arguments with which to set the object up, under the names of their keys."""
        return {
            key: entry.read(record[key])
            for key, entry in self._entries.items()
            if isinstance(entry, Given) and key in record
        }

    def load(self, owner: Any, record: Record) -> None:
        """Everything else, into an object that has been set up."""
        for key, entry in self._entries.items():
            if not isinstance(entry, Given) and (key in record or not entry.optional):
                entry.load(entry.owner_in(owner), record[key])

    def build(self, kind: Callable[..., Any], record: Record) -> Any:
        """An object, such as a named tuple, whose constructor takes the fields."""
        entries = {key: it for key, it in self._entries.items() if key in record or not it.optional}
        return kind(
            **{str(entry.source): entry.read(record[key]) for key, entry in entries.items()}
        )

    def field(self, source: str, kind: Callable[..., Any]) -> Field:
        """The entry of an attribute that holds such an object, with this table."""
        return Field(source, self.save, lambda record: self.build(kind, record))
