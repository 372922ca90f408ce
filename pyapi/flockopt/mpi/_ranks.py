"""Reductions and exchanges of objects among the ranks of a communicator."""

import pickle
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from flockopt._input import checks
from flockopt._running.group import Group
from flockopt.mpi._channel import MPI, OBJECTS, Channel
from flockopt_core.support.arrays import Floats

T = TypeVar("T")
_LARGEST_PART = 2**30  # Bytes. Before version 4, MPI counts them in a 32-bit integer.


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


class Ranks(Group):
    """The ranks of a communicator. It and the networks on it keep this, and so the copy, alive."""

    def __init__(self, comm: Any) -> None:
        channel = Channel(comm, self)
        self.comm, self.wait, self.take_turn = channel.comm, channel.wait, channel.turns.take
        self.rank, self.size, self._began = comm.rank, comm.size, time.perf_counter()

    def __reduce__(self) -> Any:
        raise TypeError("an object that spans MPI ranks cannot be pickled")

    def __deepcopy__(self, memo: object) -> "Ranks":
        return self

    def _reduce(self, values: Floats, operation: Any) -> Floats:
        self.take_turn()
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
        return list(self.all_to_all(dict.fromkeys(range(self.size), value)).values())

    def all_to_all(self, outgoing: dict[int, T]) -> dict[int, T]:
        """Send each object to its rank, and return those that came, in the order of the ranks."""
        self.take_turn()
        packed = {rank: pickle.dumps(value, 5) for rank, value in outgoing.items()}
        sizes, coming = np.zeros((2, self.size), np.int64)
        sizes[list(packed)] = [len(data) for data in packed.values()]
        self.wait([self.comm.Ialltoall(sizes, coming)])
        room = {rank: bytearray(coming[rank]) for rank in np.flatnonzero(coming).tolist()}
        requests = [self.comm.Irecv(part, rank, OBJECTS) for rank, part in _in_parts(room)]
        requests += [self.comm.Isend(part, rank, OBJECTS) for rank, part in _in_parts(packed)]
        self.wait(requests)
        return {rank: pickle.loads(data) for rank, data in room.items()}


def _in_parts(parcels: Mapping[int, Any]) -> Iterator[tuple[int, memoryview]]:
    for rank, data in parcels.items():
        for start in range(0, len(data), _LARGEST_PART):
            yield rank, memoryview(data)[start : start + _LARGEST_PART]


def ranks_of(comm: Any) -> Ranks:
    """The one `Ranks` of a communicator, which keeps it as an attribute."""
    comm = communicator(comm)
    if comm.Get_attr(_KEY) is None:
        comm.Set_attr(_KEY, Ranks(comm))
    return comm.Get_attr(_KEY)


_KEY = MPI.Comm.Create_keyval()
