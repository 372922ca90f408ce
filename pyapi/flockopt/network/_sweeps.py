"""The base of the methods that work in sweeps over a spanning tree."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from flockopt._running.exclusive import exclusive
from flockopt._stored import Field, Table
from flockopt.network._network import AnyNetwork
from flockopt.network._steppers import Communicating
from flockopt.network._tree import Sweep, Tree
from flockopt_core.support.arrays import Floats


class Progress(NamedTuple):
    """A whole state, which is replaced at a stroke so that Ctrl-C cannot leave half of one."""

    root: Any  # What the root knows, including the outcome of a sweep that is under way.
    held: Floats  # What the agents were sent in the last sweep that is over.
    sent: Floats | None = None  # What is going down in the sweep under way.
    sweep: Sweep | None = None  # The sweep under way.
    elapsed: int = 0  # How many of its rounds are over.
    nit: int = 0
    traffic: tuple[int, int] = (0, 0)  # The messages and bytes before that sweep.
    built: bool = False  # Whether a sweep has paid for building the tree.


def progress_entry(root: Field) -> Field:
    """How a `SweepStepper` stores its progress, given how its method stores `Progress.root`."""
    return Table(
        root=root,
        held="held",
        sent="sent",
        sweep=Table(builds="builds", down="down", up="up").field("sweep", Sweep),
        elapsed="elapsed",
        nit="nit",
        traffic="traffic",
        built="built",
    ).field("_progress", Progress)


class SweepStepper(Communicating):
    """A sum over a tree does not depend on its shape, beyond rounding.

    So a process adds up its agents in one pass as a sweep begins. The rounds then deliver the
    outcome level by level, and count the hops.
    """

    _network: AnyNetwork
    _tree: Tree
    _progress: Progress
    _is_at_rest: Any = False  # Whether the root has nothing more to ask.

    @abstractmethod
    def _sweep(self, root: Any) -> tuple[Floats, int, int, Any]:
        """What goes down, the numbers in a message down and up, and what the root then knows."""

    @property
    def network(self) -> AnyNetwork:
        """The network in use; `update` replaces it."""
        return self._network

    @property
    def nit(self) -> int:
        return self._progress.nit

    def _advice(self) -> str:
        """For a run that reached a limit."""
        return f"A sweep takes {2 * self._tree.depth} rounds on this network."

    def _move_to(self, network: AnyNetwork, tree: Tree, root: Any, held: Floats) -> None:
        """Drop the sweep under way. The next one builds this tree."""
        self._progress = Progress(root, held, nit=self.nit, traffic=self._traffic())
        self._network, self._tree = network, tree

    def _traffic(self) -> tuple[int, int]:
        now = self._progress
        more = self._tree.traffic(now.sweep, now.elapsed) if now.sweep else (0, 0)
        return now.traffic[0] + more[0], now.traffic[1] + more[1]

    @exclusive
    def _advance(self, rounds: int, deadline: float = np.inf) -> None:
        """With a deadline it returns at the end of a sweep, where the root has news."""
        self._run(rounds, once=deadline < np.inf)

    @property
    def _has_news(self) -> bool:
        return self._progress.sweep is None

    def _run(self, rounds: int, once: bool = False) -> None:
        while rounds:
            now = self._progress
            if now.sweep is None and self._is_at_rest:
                self._progress = now._replace(nit=now.nit + (1 if once else rounds))
                return
            if now.sweep is None:
                sent, down, up, root = self._sweep(now.root)
                sweep = Sweep(not now.built, 8 * down, 8 * up)
                now = Progress(root, now.held, sent, sweep, 0, now.nit, now.traffic, now.built)
            assert now.sweep is not None
            assert now.sent is not None
            left = self._tree.rounds(now.sweep) - now.elapsed
            if rounds < left:
                self._progress = now._replace(elapsed=now.elapsed + rounds, nit=now.nit + rounds)
                return
            messages, n_bytes = self._tree.traffic(now.sweep, now.elapsed + left)
            traffic = now.traffic[0] + messages, now.traffic[1] + n_bytes
            rounds = 0 if once else rounds - left
            self._progress = Progress(
                now.root, now.sent, nit=now.nit + left, traffic=traffic, built=True
            )

    def _whole_sweeps_in(self, rounds: int) -> int:
        """How many fit in the next rounds, if each but the very first sends something down."""
        now, tree = self._progress, self._tree
        left = rounds - tree.rounds(Sweep(not now.built, bool(now.nit), True))
        return 0 if now.sweep or left < 0 else 1 + left // max(2 * tree.depth, 1)

    def _count_whole_sweeps(self, sent: Floats, sizes: list[int], root: Any) -> None:
        """Let such sweeps be over. `sent` went down in the last, and so many numbers up in each."""
        now, tree, later = self._progress, self._tree, len(sizes) - 1
        first = Sweep(not now.built, 8 * len(sent) * bool(now.nit), 8 * sizes[0])
        rounds = tree.rounds(first)
        messages, n_bytes = tree.traffic(first, rounds)
        messages += later * 2 * tree.n_links
        n_bytes += 8 * (later * len(sent) + sum(sizes[1:])) * tree.n_links
        nit = now.nit + rounds + later * max(2 * tree.depth, 1)
        traffic = now.traffic[0] + messages, now.traffic[1] + n_bytes
        self._progress = Progress(root, sent, nit=nit, traffic=traffic, built=True)

    def _for_a_test(self) -> Floats:
        now = self._progress
        if now.sweep:
            return super()._for_a_test()
        if now.held.shape == self._shape:
            return now.held
        # As np.broadcast_to, which takes as long as a small sweep.
        held = np.asarray(now.held, order="C")
        return np.ndarray(self._shape, float, held, 0, (0, *held.strides))

    def _read(self, out: Floats) -> Floats:
        now = self._progress
        out[...] = now.held
        if now.sweep is not None and now.sweep.down:
            informed = self._tree.informed(now.sweep, now.elapsed)
            np.copyto(out.T, np.broadcast_to(np.asarray(now.sent), out.shape).T, where=informed)
        return out
