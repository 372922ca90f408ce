"""Copies and pickles, through a versioned record.

A public class is stored as its public name and a record: its problem, its settings and its
mathematical state, under words that a user would recognise. A record holds plain values, arrays,
the user's own functions and other stored objects. Everything else is rebuilt, so a pickle names
nothing private but `restore`. Each class declares the keys of its record in a `Table`.

Whoever changes the keys or the meaning of a record raises `VERSION` and migrates the older ones, as
`flockopt._version_1` does. A new key that is `optional`, or `Given` with a default, needs neither.
"""

import importlib
from typing import Any

from flockopt._stored.labelled import Labelled
from flockopt._stored.records import (
    VERSION,
    Stored,
    StoredResult,
    as_arrays,
    from_arrays,
    rebuild,
    restored_matrix,
    stored_matrix,
)
from flockopt._stored.tables import Computed, Field, Filled, Given, Part, Record, Table

__all__ = [
    "VERSION",
    "Computed",
    "Field",
    "Filled",
    "Given",
    "Labelled",
    "Part",
    "Record",
    "Stored",
    "StoredResult",
    "Table",
    "as_arrays",
    "from_arrays",
    "rebuild",
    "restore",
    "restored_matrix",
    "stored_matrix",
]


def restore(version: int, content: Any) -> Any:
    """Pickles name this function, so it must stay here under this name."""
    if version > VERSION:
        raise ValueError(
            f"this object was stored in format {version}, and this flockopt reads up to {VERSION}: "
            "upgrade flockopt"
        )
    if version == 1:  # Like `rebuild`, this finds what it needs above us by name, and on use.
        return importlib.import_module("flockopt._version_1").read(content)
    return rebuild(*content)
