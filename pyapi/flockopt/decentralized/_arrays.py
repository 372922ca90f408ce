"""A first-order method's named arrays, laid out for one network, and the rounds that use them."""

import weakref
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from flockopt._input.callbacks import is_jitted
from flockopt._problem.faults import raise_unless_diverged
from flockopt._stored import Record
from flockopt.decentralized._declaration import Declaration, tuple_types
from flockopt.network._layout import LinkLayout
from flockopt.network._wiring import Wiring
from flockopt_core.decentralized.rounds import Rounds
from flockopt_core.support.arrays import Floats, Ints
from flockopt_core.support.outcomes import Outcome


class Arrays:
    """A round reads one copy of the state and writes the other, so that a failed one does no harm.

    `views[parity]` maps each name to the block's own rows of it, in the order of the layout, for
    the rounds of that parity. `heard` has what the neighbours sent.
    """

    def __init__(
        self,
        declaration: Declaration,
        parameters: Mapping[str, float],
        wiring: Wiring,
        dim: int,
        tracking: tuple[str, ...],
    ) -> None:
        names, layout = declaration.names, wiring.layout
        self.names, self.layout = names, layout
        self._halves, self._parameters = declaration.halves, parameters
        self.link_starts = getattr(layout, "link_starts", np.zeros(1, np.int64))
        n, n_links = layout.n_own, int(self.link_starts[-1])

        self.views: tuple[dict[str, Floats], dict[str, Floats]] = {}, {}
        planes: dict[str, list[Floats]] = {}
        for name in names.arrays:
            sent, per_link = name in names.sent, name in names.per_link
            rows = layout.n_rows if sent else n_links if per_link else n
            copies = [np.zeros((rows, dim)) for _ in range(1 + (name in names.state))]
            planes[name] = [copies[0], copies[-1]]
            for views, plane in zip(self.views, planes[name], strict=True):
                views[name] = plane[rows - n_links :] if per_link else plane[:n]
        self.heard = {
            name: planes[name][0][n : n + n_links] if names.mailboxes else np.zeros((n, dim))
            for name in names.sent
        }
        scaled = not wiring.mixing.row_stochastic
        self.rounds = Rounds(
            layout.block,
            wiring.channel,
            layout.order,
            [(self.views[0][name], self.views[1][name]) for name in names.state],
            ([planes[name][0] for name in names.sent], [planes[name][1] for name in names.sent]),
            [
                layout.averaging_block if scaled and name in names.pulled else layout.block
                for name in names.sent
                if not names.mailboxes
            ],
            list(self.heard.values()),
            self.link_starts,
            [name in names.per_link for name in names.state],
            [names.state.index(name) for name in tracking],
        )
        self._connect_halves()

    def _connect_halves(self) -> None:
        """Give the rounds each half: compiled with a table of its arguments, or as Python."""
        halves = self._halves
        numbers = {name: np.array(value) for name, value in self._parameters.items()}
        memory = self.rounds.memory
        numbers |= {"nit": memory[:1].reshape(()), "context": np.array(memory.ctypes.data)}
        addresses, tables = [0, 0], [[memory, memory], [memory, memory]]
        for k, half in enumerate(halves):
            if is_jitted(half):
                both = [self._arguments(k, parity, numbers) for parity in (0, 1)]
                addresses[k], tables[k] = _compiled(half, both)
        self._numbers = numbers  # The tables point into them.
        calls = [half and partial(_call, weakref.ref(self), k) for k, half in enumerate(halves)]
        self.rounds.use_halves(addresses, tables, calls)

    def _arguments(self, half: int, parity: int, numbers: dict[str, Any]) -> tuple[Any, ...]:
        agents, heard = tuple_types(self.names)
        now, new = (
            agents(**self.views[k], **numbers, link_starts=self.link_starts)
            for k in (parity, 1 - parity)
        )
        return (now, heard(**self.heard), new) if half else (now, new)

    def _python_arguments(self, half: int) -> tuple[Any, ...]:
        rounds = self.rounds
        numbers = {**self._parameters, "nit": rounds.nit, "context": rounds}
        return self._arguments(half, rounds.nit & 1, numbers)

    def start(self, function: Callable[[Any], None]) -> None:
        """Let a method fill its arrays."""
        self.rounds.clear_fault()
        function(self._python_arguments(0)[0])
        raise_unless_diverged(self.rounds.clear_fault())

    def raise_if_misused(self, fault: int, method: str) -> None:
        """Raise for a fault that lies in the method's own code."""
        if fault == Outcome.WRONG_SHAPE:
            raise ValueError(
                f"{method} must give `gradient` and `prox` arrays shaped like x, "
                "and `gradient` two different ones"
            )
        if fault in (Outcome.SEND_RAISED, Outcome.RECEIVE_RAISED):
            self.rounds.clear_fault()
            self.call(fault - Outcome.SEND_RAISED)  # Through Python, the exception can reach us.
            raise RuntimeError(f"{method} raised an error when compiled, but not as Python")

    def call(self, half: int) -> None:
        """Run a half as Python, even if it is jitted."""
        function = self._halves[half]
        with np.errstate(over="ignore", invalid="ignore"):  # The rounds check what comes of it.
            getattr(function, "py_func", function)(*self._python_arguments(half))

    @property
    def now(self) -> dict[str, Floats]:
        """The arrays that the next round reads."""
        return self.views[self.rounds.nit & 1]

    @property
    def _lasting(self) -> dict[str, Floats]:
        """All that a later round depends on."""
        names, now = self.names, self.now
        arrays = {name: now[name] for name in names.state + names.constants}
        return arrays | {
            f"heard {name}": self.heard[name] for name in names.sent if names.mailboxes
        }

    def _is_per_link(self, name: str) -> bool:
        return name.rpartition(" ")[2] in self.names.per_link

    @property
    def snapshot(self) -> Record:
        """Copies of the lasting arrays by their declared names, in the agents' own order."""
        return {
            name: array.copy() if self._is_per_link(name) else self.layout.to_agents(array)
            for name, array in self._lasting.items()
        }

    @snapshot.setter
    def snapshot(self, record: Record) -> None:
        for name, array in self._lasting.items():
            given = record[name]
            array[:] = given if self._is_per_link(name) else self.layout.to_rows(given)

    def carry_over(self, old: "Arrays", origins: Ints, split: bool) -> Ints:
        """Take over the round and the state of `old`, where agent i was origins[i].

        Returns the links that are new.
        """
        self.rounds.nit = old.rounds.nit
        was, record = self.layout.to_rows(origins), old.snapshot
        links = self._links_in(old, origins, split) if self.names.mailboxes else was[:0]
        for name, array in self._lasting.items():
            sources = links if self._is_per_link(name) else was
            known = np.flatnonzero(sources >= 0)
            array[known, : record[name].shape[1]] = record[name][sources[known]]
        return np.flatnonzero(links < 0)

    def _links_in(self, old: "Arrays", origins: Ints, split: bool) -> Ints:
        """Each link's number in `old`, or -1."""
        before, after = old.layout, self.layout
        assert isinstance(before, LinkLayout)
        assert isinstance(after, LinkLayout)
        senders = after.senders if split else origins[after.senders]
        receivers, found = origins[after.receivers], np.full(len(after.senders), -1)
        shape = before.n_own, max(before.ids.max(), senders.max(initial=0)) + 1
        numbers = np.arange(len(before.senders)) + 1
        table = sparse.csr_array((numbers, (before.receivers, before.senders)), shape)
        if len(known := np.flatnonzero((senders >= 0) & (receivers >= 0))):
            found[known] = np.asarray(table[receivers[known], senders[known]]) - 1
        return found


def _call(arrays: Any, half: int) -> None:
    arrays().call(half)  # By a weak reference, so that the arrays are freed without the collector.


def _compiled(half: Any, by_parity: list[tuple[Any, ...]]) -> tuple[int, list[Ints]]:
    from numba import NumbaError

    from flockopt_core.decentralized.halves import compiled
    from flockopt_core.jit.arguments import pack

    try:
        address = compiled(half, by_parity[0])
    except NumbaError as error:
        raise TypeError(f"Numba could not compile {half.__qualname__}; see above") from error
    return address, [np.array(list(pack(arguments, [])), np.int64) for arguments in by_parity]
