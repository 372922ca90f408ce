"""One thread at a time in an object, so that no kernel meets arrays of two different sizes."""

from collections.abc import Callable
from functools import wraps
from threading import RLock
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

LOCK = "_lock"


def exclusive(method: F) -> F:
    """Make a method wait until no other thread is in such a method of the same object."""

    @wraps(method)
    def locked(self: Any, *args: Any, **kwargs: Any) -> Any:
        with getattr(self, LOCK, None) or vars(self).setdefault(LOCK, RLock()):
            return method(self, *args, **kwargs)

    return cast(F, locked)
