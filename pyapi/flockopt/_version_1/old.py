"""A stand-in for an object of version 1."""

from collections.abc import Callable
from typing import Any


class Old:
    """It has the old object's attributes. Those that were public objects are migrated on use.

    `arguments` are what its constructor took, and `state` is for a state that was not a dict.
    """

    def __init__(
        self, kind: Any, arguments: tuple[Any, ...], state: Any, value_of: Callable[[Any], Any]
    ) -> None:
        self.class_name = kind.rpartition(":")[2] if isinstance(kind, str) else kind.__name__
        self.__arguments, self.__state, self.__value_of = arguments, state, value_of
        self.__read: set[str] = set()

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.__value_of(self.__arguments)

    @property
    def state(self) -> Any:
        return self.__value_of(self.__state)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_Old__") or type(self.__state) is not dict or name not in self.__state:
            raise AttributeError(name)
        self.__read.add(name)
        return self.__value_of(self.__state[name])

    def unread(self) -> list[str]:
        return [name for name in self.__state or () if name not in self.__read]
