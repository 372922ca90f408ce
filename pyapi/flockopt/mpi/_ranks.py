"""Messages between ranks that never wait for one that has gone."""

import atexit
import os
import pickle
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._loading.extras import require
from flockopt._running.group import Group
from flockopt_core.arrays import Floats

MPI = require("mpi4py.MPI", "mpi")

T = TypeVar("T")

ROWS, _OBJECTS, _FAREWELL = range(3)  # Tags.
_SPINS, _YIELDS = 30, 3000  # Polls before giving the core away, and before sleeping.
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))


def _abort(reason: str) -> None:
    print(f"flockopt: {reason}; ending all ranks.", file=sys.stderr, flush=True)
    sys.stdout.flush()
    time.sleep(0.2)  # The launcher drops what it has not passed on by the time of the abort.
    MPI.COMM_WORLD.Abort(1)


def abort_on_errors() -> None:
    report = sys.excepthook

    def report_and_abort(*error: Any) -> None:
        report(*error)
        if MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.size > 1:
            _abort(f"rank {MPI.COMM_WORLD.rank} raised {error[0].__name__}")

    sys.excepthook = report_and_abort


def communicator(comm: Any) -> Any:
    if comm is None:
        return MPI.COMM_WORLD
    return checks.instance("comm", comm, MPI.Intracomm, "an mpi4py communicator")


def share(count: int, comm: Any = None) -> range:
    """This rank's run of `count` things that are dealt out evenly.

    Examples
    --------
    >>> share(10)  # On one rank.
    range(0, 10)
    """
    count, comm = checks.count("count", count), communicator(comm)
    return range(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


_EVERY_GROUP: list["Ranks"] = []
_PROCESS = os.getpid()


@atexit.register
def _leave() -> None:
    """Say farewell on every communicator before waiting on any, then take in all the others'."""
    if not _EVERY_GROUP or MPI.Is_finalized() or os.getpid() != _PROCESS:
        return
    sent = [request for ranks in _EVERY_GROUP for request in ranks.say_farewell()]
    while not all(ranks.hear_farewells() for ranks in _EVERY_GROUP):
        time.sleep(1e-3)
    MPI.Request.Waitall(sent)


class Ranks(Group):
    """The ranks of a communicator, on a private copy of it.

    Every wait is counted, and a rank that exits tells the others its count. One that is waiting
    with a higher count would wait for ever, and aborts instead.
    """

    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.size = comm.Dup(), comm.rank, comm.size
        self._waits, self._began = 0, time.perf_counter()
        self._gone: dict[int, int] = {}
        _EVERY_GROUP.append(self)

    def __reduce__(self) -> Any:
        raise TypeError("an object that spans MPI ranks cannot be pickled")

    def __deepcopy__(self, memo: object) -> "Ranks":
        return self

    def wait(self, requests: list[Any]) -> None:
        """All ranks must call this equally often, even with nothing to wait for."""
        self._waits += 1
        polls = 0
        while not MPI.Request.Testall(requests):
            polls += 1
            if polls > _YIELDS:
                self.hear_farewells()
                time.sleep(5e-5)
            elif polls > _SPINS:  # With more ranks than cores, the sender may need this one.
                _give_way()

    def hear_farewells(self) -> bool:
        """Whether all the others have exited. It aborts if one did so too early."""
        status, count = MPI.Status(), np.zeros(1, np.int64)
        while self.comm.Iprobe(tag=_FAREWELL, status=status):
            self.comm.Recv(count, status.source, _FAREWELL)
            self._gone[status.source] = count.item()
        for rank, waits in self._gone.items():
            if waits < self._waits:
                _abort(f"rank {rank} has exited, but rank {self.rank} still needs it")
        return len(self._gone) == self.size - 1

    def say_farewell(self) -> list[Any]:
        count, others = np.array([self._waits], np.int64), set(range(self.size)) - {self.rank}
        return [self.comm.Isend(count, rank, _FAREWELL) for rank in others]

    def _reduce(self, values: Floats, operation: Any) -> Floats:
        result = np.empty(values.shape)
        self.wait([self.comm.Iallreduce(values.ravel(), result.reshape(-1), operation)])
        return result

    def total(self, values: ArrayLike) -> Floats:
        return self._reduce(np.asarray(values, float), MPI.SUM)

    def greatest(self, values: ArrayLike) -> Floats:
        # What MPI makes of NaN may differ from rank to rank.
        given = np.asarray(values, float)
        return self._reduce(np.where(np.isnan(given), np.inf, given), MPI.MAX)

    def greatest_number(self, value: float) -> float:
        return float(self.greatest(value))

    def mean(self, rows: Floats) -> Floats:
        sums = self.total(np.append(rows.sum(axis=0), len(rows)))
        return (sums[:-1] / sums[-1]).reshape(rows.shape[1:])[()]

    def clock(self) -> float:
        return float(self.greatest(time.perf_counter() - self._began))

    def all_or_none(self, work: Callable[..., T], *arguments: object) -> T:
        try:
            result = work(*arguments)
        except Exception:
            self.greatest(self.rank + 1)
            raise
        if failed := int(self.greatest(0)):
            raise RuntimeError(f"rank {failed - 1} raised an error; see its message")
        return result

    def gather(self, value: T) -> list[T]:
        return list(self.deal(dict.fromkeys(range(self.size), value)).values())

    def deal(self, parcels: dict[int, T]) -> dict[int, T]:
        """Send each parcel to its rank, and return those that came, in the order of the ranks."""
        packed = {rank: pickle.dumps(parcel, 5) for rank, parcel in parcels.items()}
        sizes, coming = np.zeros((2, self.size), np.int64)
        sizes[list(packed)] = [len(data) for data in packed.values()]
        self.wait([self.comm.Ialltoall(sizes, coming)])
        room = {rank: bytearray(coming[rank]) for rank in np.flatnonzero(coming).tolist()}
        requests = [self.comm.Irecv(data, rank, _OBJECTS) for rank, data in room.items()]
        self.wait(requests + [self.comm.Isend(data, r, _OBJECTS) for r, data in packed.items()])
        return {rank: pickle.loads(data) for rank, data in room.items()}


def ranks_of(comm: Any) -> Ranks:
    """The one `Ranks` of a communicator, which keeps it as an attribute."""
    comm = communicator(comm)
    if comm.Get_attr(_KEY) is None:
        comm.Set_attr(_KEY, Ranks(comm))
    return comm.Get_attr(_KEY)


_KEY = MPI.Comm.Create_keyval()
