"""Refusing threads that share a communicator.

MPI pairs messages by their order. Two threads may take turns differently on each rank, and one's
messages would then reach the other. Handing a stepper from thread to thread is safe.
"""

import threading
import weakref
from typing import Any

from flockopt._running.exclusive import ON_ENTRY

_ADVICE = (
    "two threads are using one MPI communicator, so their messages could be mixed up; give each "
    "thread's network its own, with comm=MPI.COMM_WORLD.Dup()"
)


class _ThisThread(threading.local):
    stepper: "weakref.ref[Any] | None" = None  # The last that it called.


_this_thread = _ThisThread()


def _note(stepper: Any) -> None:
    _this_thread.stepper = weakref.ref(stepper)


ON_ENTRY.append(_note)


class Turns:
    """Who has used one communicator. Once it has refused a thread, it refuses all."""

    def __init__(self) -> None:
        self.is_waiting = False  # Whether a thread is waiting for messages on it.
        self._is_mixed_up = False
        self._thread: threading.Thread | None = None
        self._stepper: weakref.ref[Any] | None = None
        # The steppers that another thread's stepper has followed, with that thread.
        self._overtaken: weakref.WeakKeyDictionary[Any, threading.Thread]
        self._overtaken = weakref.WeakKeyDictionary()

    def take(self) -> None:
        """Call this before sending or receiving."""
        thread, stepper = threading.current_thread(), _this_thread.stepper
        if thread is not self._thread:
            own, other = stepper and stepper(), self._stepper and self._stepper()
            rival = None if own is None else self._overtaken.pop(own, None)
            if self.is_waiting or (rival and rival is not thread and rival.is_alive()):
                self._is_mixed_up = True
            if other is not None and own is not None and other is not own:
                self._overtaken[other] = thread
        self.check()
        self._thread, self._stepper = thread, stepper

    def check(self) -> None:
        if self._is_mixed_up:
            raise RuntimeError(_ADVICE)
