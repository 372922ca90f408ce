"""One thread at a time in an object, so that no kernel meets arrays of two different sizes."""

import os
from collections.abc import Callable
from functools import wraps
from threading import Lock, RLock
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

LOCK = "_lock"
ON_ENTRY: list[Callable[[Any], None]] = []  # Each is called with the object, before its lock.


def enter(owner: Any) -> None:
    """A method that takes the lock by itself, to save a call, calls this first if `ON_ENTRY`."""
    for check in ON_ENTRY:
        check(owner)


def exclusive(method: F) -> F:
    """Make a method wait until no other thread is in such a method of the same object."""

    @wraps(method)
    def locked(self: Any, *args: Any, **kwargs: Any) -> Any:
        if ON_ENTRY:
            enter(self)
        with getattr(self, LOCK, None) or vars(self).setdefault(LOCK, RLock()):
            return method(self, *args, **kwargs)

    return cast(F, locked)


class _AfterFork:
    """A child has only the thread that forked. A lock that another one held is never released."""

    def __init__(self) -> None:
        self.process, self.checking = os.getpid(), Lock()

    def __call__(self, owner: Any) -> None:
        if getattr(owner, "_checked_in", None) == self.process:
            return
        with self.checking:
            lock = getattr(owner, LOCK, None)
            if lock is not None and getattr(owner, "_checked_in", None) != self.process:
                if not lock.acquire(blocking=False):
                    raise RuntimeError(
                        f"this process was forked while another thread was in a call on this "
                        f"{type(owner).__name__}, so its copy is incomplete; fork between calls, "
                        "or send it a pickle"
                    )
                lock.release()
            owner._checked_in = self.process


def _begin_as_child() -> None:
    ON_ENTRY[:] = [check for check in ON_ENTRY if not isinstance(check, _AfterFork)]
    ON_ENTRY.append(_AfterFork())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_begin_as_child)
