"""One thread at a time in an object, so that no kernel meets arrays of two different sizes."""

from collections.abc import Callable
from functools import wraps
from threading import RLock
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

LOCK = "_lock"


def lock_of(owner: Any) -> Any:
    """For a call in a tick, which the decorator would slow by a third of a microsecond."""
    try:
        return owner._lock
    except AttributeError:
        return vars(owner).setdefault(LOCK, RLock())


def exclusive(method: F) -> F:
    """Make a method wait until no other thread is in such a method of the same object."""

    @wraps(method)
    def locked(self: Any, *args: Any, **kwargs: Any) -> Any:
        with self.__dict__.get(LOCK) or lock_of(self):
            return method(self, *args, **kwargs)

    return cast(F, locked)
