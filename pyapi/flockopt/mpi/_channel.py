"""A private copy of a communicator, on which no rank waits for one that has gone."""

import atexit
import gc
import os
import sys
import time
import weakref
from contextlib import suppress
from itertools import cycle
from typing import Any

import numpy as np

from flockopt._loading.extras import require
from flockopt.mpi._threads import Turns

MPI = require("mpi4py.MPI", "mpi")

ROWS, OBJECTS, _EXIT = range(3)  # Tags.
_SPINS, _YIELDS = 30, 3000  # Polls before giving the core away, and before sleeping.
_ASK_EVERY = 0.1  # Seconds between questions to the name service.
_GRACE = 2.0  # Seconds for a copy to be completed that a rank did take part in before it left.
_COLLECT_EVERY = 256  # Open channels. MPICH has 2,048 communicators in all.
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))

_OPEN: list["Channel"] = []
_PROCESS = os.getpid()
_has_left = False


def _abort(reason: str) -> None:
    print(f"flockopt: {reason}; ending all ranks.", file=sys.stderr, flush=True)
    sys.stdout.flush()
    time.sleep(0.2)  # The launcher drops what it has not passed on by the time of the abort.
    MPI.COMM_WORLD.Abort(1)


def watch_for_endings() -> None:
    """From now on the other ranks hear of an uncaught exception, an exit or a `Finalize`."""
    report = sys.excepthook

    def report_and_abort(*error: Any) -> None:
        report(*error)
        if MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
            _abort(f"rank {MPI.COMM_WORLD.rank} raised {error[0].__name__}")

    sys.excepthook = report_and_abort
    atexit.register(_leave)
    # The first thing that `Finalize` does is to delete the attributes of this communicator.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=lambda *_: _leave()), True)


def _leave() -> None:
    """Announce the exit on every channel before waiting on any, then wait for the other ranks."""
    global _has_left
    if _has_left or MPI.Is_finalized() or os.getpid() != _PROCESS:
        return
    _has_left = True
    if MPI.COMM_WORLD.size > 1:
        with suppress(MPI.Exception):  # Not every launcher has a name service.
            MPI.Publish_name(_notice(MPI.COMM_WORLD.rank), "left")
    for channel in _OPEN:
        channel.announce_exit()
    while _close_finished():
        time.sleep(1e-3)


def _close_finished() -> int:
    """Free the channels that every rank is done with, and count the others."""
    for channel in _OPEN:
        if channel.owner() is None:
            channel.announce_exit()
    _OPEN[:] = [channel for channel in _OPEN if not channel.close()]
    return len(_OPEN)


def _notice(world_rank: int) -> str:
    return f"flockopt-rank-{world_rank}-has-left"


def _copy_of(comm: Any) -> Any:
    """`comm.Dup()`, which aborts if one of the ranks has left.

    Until it is done there is no way to announce an exit: a message on the user's communicator could
    fall into their own receive. So a rank that leaves posts a notice with the name service.
    """
    copy, request = comm.Idup()
    groups = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    members = MPI.Group.Translate_ranks(groups[0], range(comm.size), groups[1])
    for group in groups:
        group.Free()
    for rank in cycle(members[comm.rank + 1 :] + members[: comm.rank + 1]):
        if _completes(request, _ASK_EVERY):
            break
        try:
            MPI.Lookup_name(_notice(rank))
        except MPI.Exception:
            continue
        if not _completes(request, _GRACE):
            _abort(f"rank {rank} has exited, but rank {MPI.COMM_WORLD.rank} still needs it")
    return copy


def _completes(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(5e-5)
    return True


class Channel:
    """Every wait is counted, and a rank that exits or drops the `owner` tells the others its count.

    One that is waiting with a higher count would wait for ever, and aborts instead. Once all have
    announced their exit, the copy is freed.
    """

    def __init__(self, comm: Any, owner: object) -> None:
        if (count := _close_finished()) and count % _COLLECT_EVERY == 0:
            gc.collect()  # Owners may be held by cycles, and Python does not know of our shortage.
            _close_finished()
        self.comm, self.owner, self._waits = _copy_of(comm), weakref.ref(owner), 0
        self.turns = Turns()
        self._gone: dict[int, int] = {}
        self._exit_requests: list[Any] | None = None
        _OPEN.append(self)

    def wait(self, requests: list[Any]) -> None:
        """All ranks must call this equally often, even with nothing to wait for."""
        self._waits += 1
        polls, self.turns.is_waiting = 0, True
        try:
            while not MPI.Request.Testall(requests):
                polls += 1
                if polls > _YIELDS:
                    self.turns.check()
                    self._receive_exits()
                    time.sleep(5e-5)
                elif polls > _SPINS:  # With more ranks than cores, the sender may need this one.
                    _yield_core()
        finally:
            self.turns.is_waiting = False

    def _receive_exits(self) -> bool:
        """Whether all the others have gone. It aborts if one went too early."""
        status, count = MPI.Status(), np.zeros(1, np.int64)
        while self.comm.Iprobe(tag=_EXIT, status=status):
            self.comm.Recv(count, status.source, _EXIT)
            self._gone[status.source] = count.item()
        for rank, waits in self._gone.items():
            if waits < self._waits:
                _abort(f"rank {rank} has exited, but rank {self.comm.rank} still needs it")
        return len(self._gone) == self.comm.size - 1

    def announce_exit(self) -> None:
        if self._exit_requests is None:
            count = np.array([self._waits], np.int64)
            others = set(range(self.comm.size)) - {self.comm.rank}
            self._exit_requests = [self.comm.Isend(count, rank, _EXIT) for rank in others]

    def close(self) -> bool:
        """Free the copy if all ranks have announced their exit, and tell whether they have."""
        if self._exit_requests is None or not self._receive_exits():
            return False
        if done := MPI.Request.Testall(self._exit_requests):
            self.comm.Free()
        return done
